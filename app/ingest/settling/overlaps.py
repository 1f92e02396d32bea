"""Refuse an upload in which two files, sheets or lists give different traces for the same time.

Two exports of one sensor agree where they overlap, and two sensors on one person nearly do. Traces that do not are
of two people, whom nothing else in the upload may name.
"""

import numpy as np

from app.glucose.history import Array
from app.glucose.units import MINUTE_S
from app.ingest.accounting.people import several_people
from app.ingest.settling.draft import Source

_MAX_APART_S = 7.5 * MINUTE_S  # half of the longest step between readings
_MIN_PAIRS = 3  # two tables that only meet end to end have one
_MAX_SOURCES = 1 << 31

# Relative differences. The limits are chosen, and not fitted.
_MAX_ONE_SENSOR_DIFFERENCE = 0.08  # between its history and its scans, a few minutes apart
_MAX_TWO_SENSORS_DIFFERENCE = 0.25
# Two sensors on one person also rise and fall together.
_MIN_PAIRS_FOR_CORRELATION = 96
_MIN_CORRELATION = 0.4


def check_one_person(time_s: Array, glucose_mg_dl: Array, source: Array, sources: list[Source]) -> None:
    """`source` has each reading's position in `sources`. Readings that are neighbours in time are compared."""
    by_time = np.argsort(time_s, kind="stable")
    meetings = np.flatnonzero(np.diff(source[by_time]))
    one, other = by_time[meetings], by_time[meetings + 1]
    is_near = time_s[other] - time_s[one] <= _MAX_APART_S
    # Sources are numbered in the order of the rows, so this puts each source always on the same side.
    first, second = np.minimum(one, other)[is_near], np.maximum(one, other)[is_near]

    pair = source[first].astype(np.int64) * _MAX_SOURCES + source[second]
    by_pair = np.argsort(pair, kind="stable")
    for rows in np.split(by_pair, np.flatnonzero(np.diff(pair[by_pair])) + 1):
        if len(rows) < _MIN_PAIRS:
            continue
        two_sensors = _may_be_two_sensors(sources[source[first[rows[0]]]], sources[source[second[rows[0]]]])
        if _disagree(glucose_mg_dl[first[rows]], glucose_mg_dl[second[rows]], may_be_two_sensors=two_sensors):
            raise several_people(
                "Two files, sheets or lists give different glucose for the same time, as two people would. If they "
                "are one person's, from two sensors or clocks, send them one at a time."
            )


def _may_be_two_sensors(one: Source, other: Source) -> bool:
    """Two tables of one format that name nobody are more likely a study's."""
    return one.format != other.format or (one.names_person and other.names_person)


def _disagree(one_mg_dl: Array, other_mg_dl: Array, *, may_be_two_sensors: bool) -> bool:
    difference = np.median(np.abs(one_mg_dl - other_mg_dl) / ((one_mg_dl + other_mg_dl) / 2))
    if difference <= _MAX_ONE_SENSOR_DIFFERENCE:
        return False
    if difference > _MAX_TWO_SENSORS_DIFFERENCE or not may_be_two_sensors:
        return True
    can_correlate = len(one_mg_dl) >= _MIN_PAIRS_FOR_CORRELATION and one_mg_dl.std() > 0 and other_mg_dl.std() > 0
    return can_correlate and bool(np.corrcoef(one_mg_dl, other_mg_dl)[0, 1] < _MIN_CORRELATION)
