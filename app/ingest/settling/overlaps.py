"""Refuse an upload in which two files, sheets or lists give different traces for the same time.

Two exports of one sensor agree where they overlap, and two sensors on one person nearly do. Traces that do not are
of two people, whom nothing else in the upload may name.
"""

import numpy as np

from app.glucose.history import Array
from app.glucose.units import MINUTE_S
from app.ingest.accounting.people import several_people

_MAX_APART_S = 7.5 * MINUTE_S  # half of the longest step between readings
_MIN_PAIRS = 3  # two tables that only meet end to end have one
# Two sensors on one person differ by about a tenth, and rise and fall together. The limits are chosen, not fitted.
_MAX_RELATIVE_DIFFERENCE = 0.25
_MIN_PAIRS_FOR_CORRELATION = 96
_MIN_CORRELATION = 0.4
_MAX_COPY_DIFFERENCE = 0.05
_MAX_SOURCES = 1 << 31


def check_one_person(time_s: Array, glucose_mg_dl: Array, source: Array) -> None:
    """`source` has the number of each reading's table. Readings that are neighbours in time are compared."""
    if not len(source) or source[0] == source[-1]:
        return
    by_time = np.argsort(time_s, kind="stable")
    meetings = np.flatnonzero(np.diff(source[by_time]))
    one, other = by_time[meetings], by_time[meetings + 1]
    is_near = time_s[other] - time_s[one] <= _MAX_APART_S
    # Sources are numbered in the order of the rows, so this puts each source always on the same side.
    first, second = np.minimum(one, other)[is_near], np.maximum(one, other)[is_near]

    pair = source[first].astype(np.int64) * _MAX_SOURCES + source[second]
    by_pair = np.argsort(pair, kind="stable")
    for rows in np.split(by_pair, np.flatnonzero(np.diff(pair[by_pair])) + 1):
        if len(rows) >= _MIN_PAIRS and _disagree(glucose_mg_dl[first[rows]], glucose_mg_dl[second[rows]]):
            raise several_people(
                "Two files, sheets or lists give different glucose for the same time, as two people would. If they "
                "are one person's, on clocks that differ, send them one at a time."
            )


def _disagree(one_mg_dl: Array, other_mg_dl: Array) -> bool:
    difference = np.median(np.abs(one_mg_dl - other_mg_dl) / ((one_mg_dl + other_mg_dl) / 2))
    if difference > _MAX_RELATIVE_DIFFERENCE:
        return True
    can_correlate = len(one_mg_dl) >= _MIN_PAIRS_FOR_CORRELATION and one_mg_dl.std() > 0 and other_mg_dl.std() > 0
    if difference <= _MAX_COPY_DIFFERENCE or not can_correlate:
        return False
    return bool(np.corrcoef(one_mg_dl, other_mg_dl)[0, 1] < _MIN_CORRELATION)
