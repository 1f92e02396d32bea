"""The five inputs of the method `event_rate`, each with the sentence that explains it in an answer.

Lows cluster, and one bad sensor day can hold many. So each day counts once, by how near its lowest sustained glucose
came to the threshold. A constant with no reason beside it is a tuned value.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from app.glucose import episodes
from app.glucose.history import Array, History
from app.glucose.sampling import SLOW_SENSOR_S, durations_s
from app.glucose.units import DAY_S, LOW_MG_DL, MINUTE_S
from app.models.hypo_risk.outcome import Outcome, count_lows, lows_text, week_before
from app.models.inputs import Input, Layout
from app.models.logistic import sigmoid


class Group(Enum):
    PATIENT = auto()
    DEVICE = auto()


# An answer has a factor for each input, under the same name.
INPUTS = Layout(
    Input(
        "lows_this_week", Group.PATIENT, "The log of the share of days with a low or a near miss, over about a week."
    ),
    Input("days_with_lows", Group.PATIENT, "The same over about two months."),
    Input("usual_daily_low", Group.PATIENT, "The threshold less the usual daily low, in standard deviations of it."),
    Input("time_below_70", Group.PATIENT, "The log of the share of time under 70 mg/dL, over about a week."),
    Input("slow_sensor", Group.DEVICE, "1 on a 15-minute sensor, and 0 on a faster one."),
)

_WEEK_DAYS = 7
_RECENT_HALF_LIFE_DAYS = 7
_EARLIER_HALF_LIFE_DAYS = 60
_USUAL_HALF_LIFE_DAYS = 30

_HALF_COUNT_MG_DL = 2  # a day whose lowest was this far above the threshold counts as half a day with a low
_FADE_MG_DL = 4.0  # how softly a near miss fades
# Every rate starts from two days at a typical rate, so that a short history gives no extreme one.
_PRIOR_DAYS = 2
_PRIOR_DAYS_WITH_LOWS = 0.3

_MAX_DAILY_LOW_MG_DL = 130.0  # a day that stays above this is nowhere near a low, however high it stays
_ADDED_LOG_VARIANCE = 0.003  # keeps the deviation above zero when all daily lows are alike
_MIN_MARGIN_SD = -4
_ADDED_SHARE_BELOW_70 = 0.003  # keeps the log finite for someone who is never under 70

# These shape only the sentences.
_ROUNDING_MG_DL = 0.5  # a reading is under the threshold if it is so to the whole mg/dL
_NEAR_MISS_MG_DL = 8  # above the threshold
_NEAR_MAX_DAILY_LOW_MG_DL = 0.9 * _MAX_DAILY_LOW_MG_DL  # from here on, the usual low is known only as a lower bound


class Measure(NamedTuple):
    """One input at one moment."""

    model_input: float
    text: str
    shown_value: float  # the plain figure behind the sentence


class _Readings(NamedTuple):
    """What the inputs need to know of each reading."""

    duration_s: Array
    age_days: Array

    @property
    def this_week(self) -> Array:
        return self.age_days < _WEEK_DAYS


class _Days(NamedTuple):
    """The spans of 24 hours that end at the moment, newest first."""

    worn: Array  # the share of each that readings cover
    lowest_mg_dl: Array  # the lowest level that glucose stayed under for as long as a low takes; infinite if unknown

    def recency(self, half_life_days: float) -> Array:
        return _recency(np.arange(len(self.worn)), half_life_days)


def measure(history: History, at_s: float, outcome: Outcome) -> dict[str, Measure]:
    """Each of INPUTS by name, from a history that ends at the moment."""
    readings = _Readings(duration_s=durations_s(history.time_s), age_days=(at_s - history.time_s) / DAY_S)
    days = _days(history, readings, outcome)
    return {
        "lows_this_week": _lows_this_week(week_before(history, at_s), days, outcome),
        "days_with_lows": _days_with_lows(days, outcome),
        "usual_daily_low": _usual_daily_low(days, outcome),
        "time_below_70": _time_below_70(history, readings),
        "slow_sensor": _slow_sensor(readings),
    }


def input_row(measures: dict[str, Measure]) -> Array:
    """The (INPUTS,) numbers that the model is given."""
    row: Array = INPUTS.table({name: [each.model_input] for name, each in measures.items()})[0]
    return row


def _lows_this_week(week: History, days: _Days, outcome: Outcome) -> Measure:
    lows = count_lows(week, outcome)
    lowest_mg_dl = days.lowest_mg_dl[:_WEEK_DAYS]
    had_no_low = lowest_mg_dl >= outcome.low_mg_dl - _ROUNDING_MG_DL
    came_near = lowest_mg_dl < outcome.low_mg_dl + _NEAR_MISS_MG_DL
    near_misses = int((had_no_low & came_near).sum())
    text = f"{lows_text(lows, outcome)} this week"
    if near_misses:
        text += f", and a near miss on {near_misses} of its days"
    return Measure(_log_rate(days, outcome, _RECENT_HALF_LIFE_DAYS), text, lows)


def _days_with_lows(days: _Days, outcome: Outcome) -> Measure:
    low_days = int((days.lowest_mg_dl < outcome.low_mg_dl - _ROUNDING_MG_DL).sum())
    worn_days = max(round(days.worn.sum()), low_days)  # days that were worn in part may add up to fewer
    text = f"A low under {outcome.low_mg_dl:g} mg/dL on {low_days} of the last {worn_days} days worn"
    return Measure(_log_rate(days, outcome, _EARLIER_HALF_LIFE_DAYS), text, low_days)


def _usual_daily_low(days: _Days, outcome: Outcome) -> Measure:
    """The mean and the deviation are those of the log of each well-worn day's lowest glucose."""
    well_worn = days.worn > days.worn.max() / 2
    weights = np.where(well_worn, days.recency(_USUAL_HALF_LIFE_DAYS), 0.0)
    log_lowest = np.log(np.minimum(days.lowest_mg_dl, _MAX_DAILY_LOW_MG_DL))
    log_usual = np.average(log_lowest, weights=weights)
    log_variance = np.average((log_lowest - log_usual) ** 2, weights=weights)
    margin_sd = (np.log(outcome.low_mg_dl) - log_usual) / np.sqrt(log_variance + _ADDED_LOG_VARIANCE)

    usual_mg_dl = float(np.exp(log_usual))
    verb = "goes down to about" if usual_mg_dl < _NEAR_MAX_DAILY_LOW_MG_DL else "stays above about"
    text = f"On a usual day glucose {verb} {usual_mg_dl:.0f} mg/dL"
    return Measure(max(margin_sd, _MIN_MARGIN_SD), text, round(usual_mg_dl))


def _time_below_70(history: History, readings: _Readings) -> Measure:
    is_below = history.glucose_mg_dl.round() < LOW_MG_DL
    weights = readings.duration_s * _recency(readings.age_days, _RECENT_HALF_LIFE_DAYS)
    recent_share = np.average(is_below, weights=weights)

    this_week = readings.this_week
    week_share = float(np.average(is_below[this_week], weights=readings.duration_s[this_week]))
    text = f"{week_share:.1%} of this week under 70 mg/dL"
    return Measure(np.log(recent_share + _ADDED_SHARE_BELOW_70), text, round(week_share, 4))


def _slow_sensor(readings: _Readings) -> Measure:
    is_slow = np.median(readings.duration_s[readings.this_week]) > SLOW_SENSOR_S
    pace = "every 15 minutes" if is_slow else "every 5 minutes or less"
    return Measure(float(is_slow), f"The sensor reads {pace}", float(is_slow))


def _log_rate(days: _Days, outcome: Outcome, half_life_days: float) -> float:
    """The log of the share of worn days that had a low, where a near miss counts in part and old days count less."""
    nearness = sigmoid((outcome.low_mg_dl + _HALF_COUNT_MG_DL - days.lowest_mg_dl) / _FADE_MG_DL)
    weights = days.recency(half_life_days)
    days_with_lows = weights @ nearness + _PRIOR_DAYS_WITH_LOWS
    days_worn = weights @ days.worn + _PRIOR_DAYS
    return float(np.log(days_with_lows / days_worn))


def _recency(age_days: Array, half_life_days: float) -> Array:
    return 0.5 ** (age_days / half_life_days)


def _days(history: History, readings: _Readings, outcome: Outcome) -> _Days:
    day = readings.age_days.astype(int)
    worn = np.bincount(day, weights=readings.duration_s) / DAY_S
    span_s = outcome.event_min * MINUTE_S
    sustained_mg_dl = episodes.sustained_levels(history.time_s, history.glucose_mg_dl, span_s)
    lowest_mg_dl = np.full(len(worn), np.inf)
    np.minimum.at(lowest_mg_dl, day, sustained_mg_dl)
    return _Days(worn, lowest_mg_dl)
