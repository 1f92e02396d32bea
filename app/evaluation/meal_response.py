"""Score meal curves at each logged meal, from a person's sixth on. Errors are averaged over people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.evaluation.folds import ratio_to_baseline
from app.evaluation.people import GROUPS, Person
from app.evaluation.replay import calibrated
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose.history import Array
from app.glucose.units import DAY_S, HIGH_MG_DL
from app.models.meal_response import base, windows
from app.models.meal_response.base import MINUTES, SCORED, MealResponder
from app.models.meal_response.physiological import PhysiologicalResponder

LEVELS = (0.8, 0.95)
_FIRST_SCORED = 5
_CALIBRATED_ON_DAYS = np.array([5, 8, 14, 28, 56, 112])  # less often than the service does, to save time


@dataclass(frozen=True, slots=True)
class Trial:
    """One person's meals. Curves are (meals, 12) changes from the glucose at the meal."""

    person: Person
    refused: float
    truth: Array
    predicted: Array
    mean_so_far: Array
    coverage: list[float]
    p_above: Array
    went_above: Array
    fit_errors: Array

    def rmse(self, curves: Array | float) -> float:
        return float(np.sqrt(np.nanmean((curves - self.truth) ** 2)))


def trial(model: MealResponder, person: Person) -> Trial | None:
    history = person.history
    meals = base.eaten(history)
    usable = base.scorable(meals)
    rows = np.flatnonzero(usable & (meals.order >= _FIRST_SCORED))
    if not len(rows):
        return None
    responses = []
    for span, personal in calibrated(
        model, history, meals.moments.at_s[rows], history.time_s[0] + _CALIBRATED_ON_DAYS * DAY_S
    ):
        for row in rows[span]:
            moment = meals.moments.take(slice(row, row + 1))
            prediction = model.predict(moment, meals.nutrients[row], personal)
            responses.append([base.response_of(prediction, moment.glucose_mg_dl[0], level) for level in LEVELS])
    now, truth = meals.moments.glucose_mg_dl[rows], meals.change[rows]
    points = np.array([[each.points[SCORED] for each in both] for both in responses]) - now[:, None, None, None]
    held = (points[..., 1] <= truth[:, None]) & (truth[:, None] <= points[..., 2])
    seen = np.isfinite(meals.change) & usable[:, None]
    totals, counts = (np.cumsum(each, 0) - each for each in (np.where(seen, meals.change, 0), seen.astype(int)))
    is_thesis = isinstance(model, PhysiologicalResponder) and history.condition == "none"
    fitted = windows.fit_record(history, 1000) if is_thesis else None
    return Trial(
        person,
        _refused(person, meals, len(rows)),
        truth,
        predicted=points[:, 0, :, 0],
        mean_so_far=(totals / np.maximum(counts, 1))[rows],
        coverage=(held.sum((0, 2)) / np.isfinite(truth).sum()).tolist(),
        p_above=np.array([both[0].p_above_180 for both in responses]),
        went_above=now + np.maximum(np.nanmax(truth, 1), 0) > HIGH_MG_DL,
        fit_errors=fitted.free_errors if fitted else np.empty(0),
    )


def _refused(person: Person, eaten: base.Eaten, answered: int) -> float:
    """The share of meals with a curve to score that had no fresh reading before them."""
    meals = base.merged(person.history.meals)
    seen = np.isfinite(person.history.nearest(meals[:, :1] + MINUTES[SCORED] * 60, 150)).sum(1) >= 9
    clear = (np.diff(meals[:, 0], append=np.inf) >= base.CLEAR_S) & (meals[:, 1] >= base.SMALLEST_MEAL_G)
    stale = ~np.isin(np.arange(len(meals)), eaten.order)
    refused = int((seen & clear & stale)[_FIRST_SCORED:].sum())
    return refused / (refused + answered)


def _area_r(trials: Sequence[Trial]) -> float:
    areas = [
        [base.incremental_area(np.append(0, curve), MINUTES[::3]) for curve in pair]
        for each in trials
        for pair in zip(each.truth, each.predicted, strict=True)
    ]
    return float(np.corrcoef(np.transpose(areas))[0, 1]) if len(areas) > 2 else 0.0


def scores(trials: Sequence[Trial]) -> dict[str, float]:
    figures = {
        "rmse": mean([each.rmse(each.predicted) for each in trials]),
        "flat_line_rmse": mean([each.rmse(0) for each in trials]),
        "iauc_r": _area_r(trials),
        "coverage_95": mean([each.coverage[-1] for each in trials]),
    }
    return {name: round(value, 4) for name, value in figures.items()}


def tables(trials: dict[str, list[Trial]]) -> list[Table]:
    curves = Table(
        "RMSE in mg/dL over 15 to 180 minutes, and r of the two-hour incremental area",
        (
            "People",
            "Method",
            "Meals",
            "RMSE",
            "Flat",
            "Mean curve",
            "Of flat (95% interval)",
            "Of mean curve",
            "r",
            "80% band",
            "95% band",
            "Refused",
        ),
    )
    default, people = next(iter(trials.items()))
    for name in (*GROUPS, *sorted({each.person.cohort for each in people})):
        for method, every in trials.items():
            if some := [each for each in every if name in (each.person.group, each.person.cohort)]:
                rmse = np.array([[each.rmse(f) for f in (each.predicted, 0, each.mean_so_far)] for each in some])
                curves.add(
                    name,
                    method,
                    sum(len(each.truth) for each in some),
                    *(f"{value:.1f}" for value in rmse.mean(0)),
                    ratio_to_baseline(rmse),
                    f"{rmse[:, 0].mean() / rmse[:, 2].mean():.3f}",
                    f"{_area_r(some):.2f}",
                    *(f"{share:.1%}" for share in np.mean([[*each.coverage, each.refused] for each in some], axis=0)),
                )
    above = Table(f"Reliability of p_above_180 of {default}", ("Stated", "Meals", "Mean stated", "Happened"))
    stated, happened = (np.concatenate([getattr(each, name) for each in people]) for name in ("p_above", "went_above"))
    add_reliability(above, stated, happened, np.linspace(0, 1, 6).tolist())
    fits = Table(
        "Windows of people without diabetes, fitted by physiological", ("Windows", "Within 2 mg/dL", "Median RMSE")
    )
    if len(errors := np.concatenate([each.fit_errors for every in trials.values() for each in every])):
        fits.add(len(errors), f"{mean(errors < 2):.1%}", f"{np.median(errors):.2f}")
    return [table for table in (curves, above, fits) if table.rows]
