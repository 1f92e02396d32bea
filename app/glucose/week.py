"""The few consensus measures of the last seven days by which a clinic sorts its patients."""

from typing import NamedTuple

from app.glucose import consensus
from app.glucose.consensus import Ranges
from app.glucose.history import History
from app.glucose.sampling import durations_s, wear
from app.glucose.units import DAY_S, WEEK_S

_MIN_COMPARED_S = DAY_S  # fewer readings than this tell more of the time of day than of the week


class WeekFigures(NamedTuple):
    mean_mg_dl: float
    wear: float
    ranges: Ranges
    previous_in_range: float | None  # of the seven days before; None with under a day of readings in them


def figures(history: History, end_s: float) -> WeekFigures | None:
    """Of the seven days up to a moment. None without a reading in them."""
    start_s = end_s - WEEK_S
    week = history.between(start_s, end_s)
    if not len(week):
        return None
    weights_s = durations_s(week.time_s)
    return WeekFigures(
        mean_mg_dl=consensus.average(week.glucose_mg_dl, weights_s),
        wear=wear(week.time_s, start_s, end_s),
        ranges=consensus.time_in_ranges(week.glucose_mg_dl, weights_s),
        previous_in_range=_in_range(history.between(start_s - WEEK_S, start_s)),
    )


def _in_range(week: History) -> float | None:
    weights_s = durations_s(week.time_s)
    if weights_s.sum() < _MIN_COMPARED_S:
        return None
    return consensus.time_in_ranges(week.glucose_mg_dl, weights_s).in_range
