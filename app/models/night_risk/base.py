"""The interface of the night's methods. A method gives log odds, and the rules that no fit may change are here."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from app.errors import Notice
from app.glucose.history import History
from app.glucose.units import DAY_S, Unit
from app.models.base import NOT_TYPE_1, Model
from app.models.forecast import warnings
from app.models.forecast.base import Case
from app.models.forecast.picture import Picture, picture_of
from app.models.logistic import sigmoid
from app.models.night_risk import factors
from app.models.night_risk.factors import NightRiskFactor
from app.models.night_risk.inputs import FactorGroup, Situation, log_odds, situation_at
from app.models.night_risk.outcome import is_bedtime, is_low, lows_of
from app.models.night_risk.past import CONTEXT_S
from app.models.readiness import ready_moment

# No night is safe for sure, and no low is certain while a later reading may yet cut it short.
_MIN_PROBABILITY, _MAX_PROBABILITY = 0.01, 0.99
_MIN_PROBABILITY_WHEN_LOW = 0.5  # most first readings under 70 go on to a low, and the night is still to come
_FORECAST_WEIGHT = 0.1  # of the two-hour chance beside the fit, in log odds
_NIGHT_OVER_TWO_HOURS = 1.0  # how far the log odds of a low in the whole night are above those of one in two hours
_CHANCE_RANGE = (0.02, 0.99)  # a calm two hours say little of the five that follow
# Where a low would surely come if nobody acted, at least this share of real nights still had one.
_UNPREVENTED_SHARE = 0.2
_LIKELY = 0.5
_MIN_CAUSING_FALL_MG_DL = 30.0  # of the insulin beyond the food, for it to be named as the cause of a low
_MIN_OWN_NIGHTS = 7  # with fewer, the answer warns

_NOT_BEDTIME = Notice(
    "not_bedtime",
    "This is meant for bedtime, from 20:00 to 02:00 in the patient's time zone. It covers the next seven hours, "
    "which at this hour may hold meals, doses and exercise that it cannot know of.",
)
_SHORT_RECORD = Notice(
    "short_record",
    "Fewer than seven earlier nights are on record, so this rests largely on other people's nights. "
    "The patient's own risk may be much higher or lower.",
)


class NightScore(NamedTuple):
    """What a method makes of one moment."""

    log_odds: float
    effects: dict[FactorGroup, float]  # on the log odds, against a typical night


class NightAssessment(NamedTuple):
    probability: float  # of a low in the next seven hours, or of one under way
    baseline: float  # the probability that the factors' effects are measured from
    factors: list[NightRiskFactor]
    notices: list[Notice]
    nights_learned: int


class NightRiskModel(Model):
    kind = "night_risk"

    @classmethod
    def learns_from(cls, history: History) -> bool:
        return history.condition == "type1"

    @abstractmethod
    def _score(self, situation: Situation) -> NightScore:
        """For one moment. It must not fall with a bolus, nor rise with carbs or with higher glucose."""

    def assess(
        self, history: History, at_s: float, unit: Unit = "mg/dL", picture: Picture | None = None
    ) -> NightAssessment:
        """The risk in the seven hours after a moment, with its factors and warnings in a unit.

        Without the moment's picture, it is that of the physiology alone.
        """
        situation = situation_at(ready_moment(history.between(at_s - CONTEXT_S, at_s), at_s))
        picture = picture or picture_of(Case(situation.moments))
        score = self._score(situation)
        informed = _with_picture(score.log_odds, picture)
        probability = max(informed, _probability_floor_when_low(situation))

        of_picture = float(log_odds(informed)) - score.log_odds
        has_spare_insulin = situation.on_board.net_fall_mg_dl.item() >= _MIN_CAUSING_FALL_MG_DL
        effects = dict(score.effects)
        effects[FactorGroup.ON_BOARD if has_spare_insulin and of_picture > 0 else FactorGroup.GLUCOSE] += of_picture
        effects[FactorGroup.GLUCOSE] += float(log_odds(probability) - log_odds(informed))
        is_likely_alone = picture.if_no_action is not None and picture.if_no_action.probability >= _LIKELY
        told = factors.explain(situation, effects, unit, insulin_brings_low=has_spare_insulin and is_likely_alone)
        baseline = float(sigmoid(log_odds(probability) - sum(factor.effect for factor in told)))
        nights_learned = round(situation.past.nights_worn.item())
        return NightAssessment(probability, baseline, told, _notices(situation, picture, unit), nights_learned)


def _with_picture(fitted_log_odds: float, picture: Picture) -> float:
    """The night holds its first two hours, and the usual care does not prevent every low that would come without it."""
    least = [_MIN_PROBABILITY]
    if picture.chance_in_two_hours is not None:
        chance = np.clip(picture.chance_in_two_hours, *_CHANCE_RANGE)
        by_forecast = float(log_odds(chance)) + _NIGHT_OVER_TWO_HOURS
        fitted_log_odds += _FORECAST_WEIGHT * (by_forecast - fitted_log_odds)
        least.append(picture.chance_in_two_hours)
    if picture.if_no_action is not None:
        least.append(_UNPREVENTED_SHARE * picture.if_no_action.probability)
    return min(max(float(sigmoid(np.asarray(fitted_log_odds))), *least), _MAX_PROBABILITY)


def _probability_floor_when_low(situation: Situation) -> float:
    moment = situation.moments
    if not is_low(moment.glucose_mg_dl).item():
        return 0.0
    newest_s = moment.history.time_s[-1]
    _, ends_s = lows_of(moment.history.between(newest_s - DAY_S, newest_s)).T
    has_lasted = (ends_s > newest_s).any()
    return _MAX_PROBABILITY if has_lasted else _MIN_PROBABILITY_WHEN_LOW


def _notices(situation: Situation, picture: Picture, unit: Unit) -> list[Notice]:
    """The most urgent first."""
    moment = situation.moments
    notices = []
    if is_low(moment.glucose_mg_dl).item():
        detail = (
            f"Glucose is low now: the newest reading is {factors.reading_text(moment.glucose_mg_dl.item(), unit)}. "
            "That matters more than any chance for the hours ahead."
        )
        notices.append(Notice("already_low", detail))
    notices += warnings.notices(picture.warnings)
    notices += moment.notices()
    if not is_bedtime(moment):
        notices.append(_NOT_BEDTIME)
    if moment.history.condition != "type1":
        notices.append(NOT_TYPE_1)
    if situation.past.nights_worn.item() < _MIN_OWN_NIGHTS:
        notices.append(_SHORT_RECORD)
    return notices
