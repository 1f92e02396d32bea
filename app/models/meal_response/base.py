"""The interface of the meal-response methods."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from app.errors import Notice
from app.glucose.history import Array, History
from app.glucose.units import HIGH_MG_DL, HOUR_S, MINUTE_S, POSSIBLE_MG_DL
from app.models.base import Model, Weights
from app.models.readiness import STALE, Moments, moments_of

MINUTES = np.arange(0, 181, 5.0)
SCORED = slice(3, None, 3)  # every 15 minutes
ONE_MEAL_S = 30 * MINUTE_S
JUST_LOGGED_S = 5 * MINUTE_S  # an entry this fresh is taken to be the meal that is asked about
SMALLEST_MEAL_G = 10.0
CLEAR_S = 2 * HOUR_S


class Prediction(NamedTuple):
    """A curve over MINUTES as a change from the current glucose, and a sample of how the truth may differ."""

    change: Array
    errors: Array  # (paths, MINUTES)
    meals_learned: int  # of the patient's own
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, slots=True)
class Response:
    points: Array  # (MINUTES, 3): glucose, lower and upper in mg/dL
    p_above_180: float
    meals_learned: int
    notices: list[Notice] = field(default_factory=list)

    @property
    def peak(self) -> tuple[float, int]:
        """The highest glucose, and the minutes to it."""
        index = self.points[:, 0].argmax()
        return float(self.points[index, 0]), int(MINUTES[index])

    @property
    def iauc_2h(self) -> float:
        return incremental_area(self.points[:, 0] - self.points[0, 0], MINUTES)


class MealResponder(Model):
    kind = "meal_response"

    @classmethod
    def learns_from(cls, history: History) -> bool:
        return len(history.meals) > 0

    @abstractmethod
    def predict(self, moment: Moments, nutrients: Array, personal: Weights | None = None) -> Prediction:
        """For a meal eaten at the one moment. `nutrients` follows NUTRIENTS, with NaN for what is not known."""

    def respond(
        self, moment: Moments, nutrients: Array, level: float = 0.95, personal: Weights | None = None
    ) -> Response:
        return response_of(self.predict(moment, nutrients, personal), float(moment.glucose_mg_dl[0]), level)


def response_of(prediction: Prediction, now_mg_dl: float, level: float) -> Response:
    curve = now_mg_dl + prediction.change
    # Errors are known from 15 minutes on. Before that they grow as a root of the time, and not in a line.
    errors = prediction.errors * np.sqrt(15 / MINUTES.clip(5, 15))
    lower, upper = curve + np.quantile(errors, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    points = np.column_stack([curve, np.minimum(lower, curve), np.maximum(upper, curve)]).clip(*POSSIBLE_MG_DL)
    above = ((curve + errors).max(1) > HIGH_MG_DL).mean()
    return Response(points, float(above), prediction.meals_learned, list(prediction.notices))


def by_portion(portions_g: Array, changes: Array, carbs_g: float) -> Array:
    """The curve for some carbs, from the curves (portions, 12) of a ladder of portions of the same meal.

    The ladder is first made to rise at every minute, so that more carbs never give a lower curve.
    """
    rising = (np.maximum.accumulate(changes) + np.minimum.accumulate(changes[::-1])[::-1]) / 2
    return smooth(np.array([np.interp(carbs_g, portions_g, column) for column in rising.T]))


def smooth(scored: Array) -> Array:
    """From the scored minutes to all of MINUTES, starting at zero. No weight is negative, so order is kept."""
    curve: Array = scored @ _SPLINE
    return curve


def _spline_weights() -> Array:
    """A cubic B-spline on the scored points, continued in a straight line at both ends."""
    apart = np.abs(MINUTES / 15 - np.arange(-1, 14)[:, None])
    basis = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    basis[2] -= basis[0]
    basis[-2] += 2 * basis[-1]
    basis[-3] -= basis[-1]
    return np.asarray(basis[2:-1])


_SPLINE = _spline_weights()


def error_paths(errors: Array) -> Array:
    """Errors (n, 12) at the scored minutes as paths over MINUTES, with gaps bridged."""
    minutes = MINUTES[::3]
    rows = np.column_stack([np.zeros(len(errors)), errors])
    return np.array([np.interp(MINUTES, minutes[np.isfinite(row)], row[np.isfinite(row)]) for row in rows], np.float32)


def incremental_area(change: Array, minutes: Array) -> float:
    """Above the starting glucose over two hours, in mg/dL x min."""
    early = (minutes <= 120) & np.isfinite(change)
    return float(np.trapezoid(np.maximum(change[early], 0), minutes[early]))


def merged(entries: Array) -> Array:
    """Log entries within 30 minutes of the first are one meal. A nutrient that none of them gives stays NaN."""
    firsts, start_s = [], -np.inf
    for index, time_s in enumerate(entries[:, 0].tolist()):
        if time_s - start_s > ONE_MEAL_S:
            firsts.append(index)
            start_s = time_s
    if not firsts:
        return entries
    totals, given = np.add.reduceat(np.nan_to_num(entries), firsts), np.add.reduceat(np.isfinite(entries), firsts)
    return np.column_stack([entries[firsts, 0], np.where(given, totals, np.nan)[:, 1:]])


class Eaten(NamedTuple):
    """The meals of a record that show what a meal does."""

    moments: Moments
    nutrients: Array
    change: Array  # (meals, 12) at each scored minute; NaN without a reading
    order: Array  # how many meals came before
    clear_s: Array  # until the next meal

    def take(self, which: Array) -> "Eaten":
        return Eaten(self.moments.take(which), *(each[which] for each in self[1:]))


def eaten(history: History) -> Eaten:
    """Meals of 10 g of carbs or more that have a fresh reading before them."""
    meals = merged(history.meals)
    moments = moments_of(history, meals[:, 0].copy())
    usable = (meals[:, 1] >= SMALLEST_MEAL_G) & (moments.verdict != STALE)
    clear_s = np.diff(meals[:, 0], append=np.inf)[usable]
    moments = moments.take(usable)
    target_s = moments.at_s[:, None] + MINUTES[SCORED] * MINUTE_S
    truth = np.where(
        moments.slow[:, None], history.nearest(target_s, 7.5 * MINUTE_S), history.nearest(target_s, 2.5 * MINUTE_S)
    )
    return Eaten(moments, meals[usable, 1:], truth - moments.glucose_mg_dl[:, None], np.flatnonzero(usable), clear_s)


def scorable(meals: Eaten) -> Array:
    """With no other meal for two hours, and most of the curve seen."""
    rows: Array = (meals.clear_s >= CLEAR_S) & (np.isfinite(meals.change).sum(1) >= 9)
    return rows
