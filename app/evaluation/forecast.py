"""Score forecasts at every reading of a record. Errors are taken for each person, then averaged over people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.evaluation.folds import ratio_to_baseline
from app.evaluation.people import GROUPS, Person
from app.evaluation.replay import calibrated
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose import error_grid
from app.glucose.history import Array
from app.glucose.sampling import durations_s
from app.glucose.units import DAY_S, LOW_MG_DL, MINUTE_S, VERY_LOW_MG_DL, WEEK_S
from app.models.forecast.base import Case, Forecaster, fit_moments, lowest_ahead, outcomes, read_off
from app.models.forecast.baselines import Ar2

HORIZONS_MIN, LEVELS = (15, 30, 60), (0.5, 0.8, 0.95)
_STEPS = [horizon // 5 - 1 for horizon in HORIZONS_MIN]
_CONE = 0.122  # half the width of AR2's cone at 15 minutes, in log glucose
_SLOW_SAMPLE = 30  # moments for each person, where a forecast takes a fit
_FALSE_ALARMS_A_DAY = (0.5, 1.0, 2.0)


@dataclass(frozen=True, slots=True)
class Trial:
    """One person's n answered moments."""

    person: Person
    sampled: bool
    refused: float  # the share of scorable moments
    at_s: Array
    now: Array
    truth: Array  # (n, horizons)
    centre: Array  # (n, horizons)
    bands: Array  # (n, horizons, levels, 2)
    ar2: Array  # (n, horizons)
    ar2_lowest: Array  # within 30 minutes
    p_low: Array  # (n, 2) within 30 minutes
    lowest: Array  # within 30 minutes

    def errors(self, forecast: Array, horizon: int = 0) -> Array:
        errors: Array = forecast - self.truth[:, horizon]
        return errors[np.isfinite(errors)]

    def rmse(self, forecast: Array, horizon: int = 0) -> float:
        return float(np.sqrt(mean(self.errors(forecast, horizon) ** 2)))

    def band_scores(self, band: Array, level: float, horizon: int = 0) -> tuple[Array, Array, Array]:
        """For each known outcome: whether the band held it, its width, and the interval score."""
        under, over = self.errors(band[:, 0], horizon), -self.errors(band[:, 1], horizon)
        miss = np.maximum(under, 0) + np.maximum(over, 0)
        return miss == 0, -over - under, -over - under + 2 / (1 - level) * miss


def trial(model: Forecaster, person: Person) -> Trial | None:
    history = person.history
    scorable = history.time_s[np.isfinite(outcomes(history, history.time_s)[:, _STEPS[0]])]
    moments = fit_moments(history, scorable)
    if len(moments) < 24:
        return None
    refused, times_s = 1 - len(moments) / len(scorable), None
    if model.is_slow:
        moments = moments.take(np.sort(np.random.default_rng(len(history)).permutation(len(moments))[:_SLOW_SAMPLE]))
        times_s = history.time_s[0] + np.array([2 * DAY_S, 4 * WEEK_S])
    points, p_low = [], []
    for rows, personal in calibrated(model, history, moments.at_s, times_s):
        curves = model.curves([Case(moments.take(rows), personal)])
        answers = [read_off(curves, moments.age_s[rows], HORIZONS_MIN[-1], level) for level in LEVELS]
        points.append(np.stack([each.points[:, _STEPS] for each in answers], axis=2).astype(np.float32))
        p_low.append(answers[0].p_low[:, _STEPS[1]])
    answered, ar2 = np.concatenate(points), Ar2.centre(moments)
    return Trial(
        person,
        model.is_slow,
        refused,
        moments.at_s,
        moments.glucose_mg_dl,
        truth=outcomes(history, moments.at_s)[:, _STEPS],
        centre=answered[:, :, 0, 0],
        bands=answered[..., 1:],
        ar2=ar2[:, _STEPS],
        ar2_lowest=ar2[:, : _STEPS[1] + 1].min(1),
        p_low=np.concatenate(p_low),
        lowest=lowest_ahead(history.time_s, history.glucose_mg_dl, moments.at_s)[:, _STEPS[1]],
    )


def scores(trials: Sequence[Trial]) -> dict[str, float]:
    bands = np.mean([[mean(part) for part in each.band_scores(each.bands[:, 0, -1], 0.95)] for each in trials], axis=0)
    rmse = mean([each.rmse(each.centre[:, 0]) for each in trials])
    figures = {
        "loss_15": rmse + bands[2] / 5,  # for normal errors the two parts weigh about the same
        "rmse_15": rmse,
        "last_value_rmse_15": mean([each.rmse(each.now) for each in trials]),
        "interval_score_15": bands[2],
        "coverage_95_15": bands[0],
    }
    return {name: round(float(value), 4) for name, value in figures.items()}


def tables(trials: dict[str, list[Trial]]) -> list[Table]:
    points = Table(
        "Errors in mg/dL; baselines are on the same moments",
        (
            "Minutes",
            "Group",
            "Method",
            "RMSE",
            "Last value",
            "AR2",
            "Of last value (95% interval)",
            "MAE",
            "Parkes A",
            "A+B",
            "Refused",
            "95% band",
        ),
    )
    bands = Table(
        "Bands at 15 minutes; all but the first two columns are of the 95% band",
        (
            "Group",
            "Method",
            "50%",
            "80%",
            "95%",
            "10th percentile person",
            "Worst person",
            "From under 80",
            "Width",
            "Interval score",
            "Of AR2 cone",
        ),
    )
    for group in GROUPS:
        members = {method: [each for each in every if each.person.group == group] for method, every in trials.items()}
        for method, some in members.items():
            if some:
                bands.add(group, method, *_band_row(some))
    for horizon, minutes in enumerate(HORIZONS_MIN):
        for group in GROUPS:
            for method, every in trials.items():
                if some := [
                    each for each in every if each.person.group == group and np.isfinite(each.truth[:, horizon]).any()
                ]:
                    points.add(minutes, group, method, *_point_row(some, horizon))
    return [points, bands, *_low_tables({method: every for method, every in trials.items() if not every[0].sampled})]


def _point_row(trials: Sequence[Trial], horizon: int) -> list[str]:
    rmse = np.array(
        [[each.rmse(f, horizon) for f in (each.centre[:, horizon], each.now, each.ar2[:, horizon])] for each in trials]
    )
    zones = []
    for each in trials:
        known = np.isfinite(each.truth[:, horizon])
        zones.append(error_grid.zone_shares(each.truth[known, horizon], each.centre[known, horizon]))
    zone_a, zone_b = np.mean(zones, axis=0)[:2]
    return [
        *(f"{value:.1f}" for value in rmse.mean(0)),
        ratio_to_baseline(rmse),
        f"{mean([mean(np.abs(each.errors(each.centre[:, horizon], horizon))) for each in trials]):.1f}",
        f"{zone_a:.1%}",
        f"{zone_a + zone_b:.1%}",
        f"{mean([each.refused for each in trials]):.2%}",
        f"{mean([mean(each.band_scores(each.bands[:, horizon, -1], 0.95, horizon)[0]) for each in trials]):.1%}",
    ]


def _band_row(trials: Sequence[Trial]) -> list[str]:
    coverage = np.array(
        [[mean(each.band_scores(each.bands[:, 0, i], level)[0]) for i, level in enumerate(LEVELS)] for each in trials]
    )
    held, width, score = zip(*(each.band_scores(each.bands[:, 0, -1], 0.95) for each in trials), strict=True)
    from_low = np.concatenate([hits[each.now < 80] for each, hits in zip(trials, held, strict=True)])
    cone = mean([mean(each.band_scores(each.ar2[:, :1] * np.exp([-_CONE, _CONE]), 0.95)[2]) for each in trials])
    by_person = (np.nan, np.nan) if trials[0].sampled else np.quantile(coverage[:, -1], [0.1, 0], method="lower")
    interval_score = mean([mean(each) for each in score])
    return [
        *(f"{share:.1%}" for share in (*coverage.mean(0), *by_person, mean(from_low))),
        f"{mean([mean(each) for each in width]):.1f}",
        f"{interval_score:.1f}",
        f"{interval_score / cone:.3f}",
    ]


def _low_tables(trials: dict[str, list[Trial]]) -> list[Table]:
    if not trials:
        return []
    brier = Table(
        "Lows within 30 minutes, from 70 mg/dL or more", ("Method", "Under", "How often", "Brier", "Brier of that rate")
    )
    reliability = Table(
        f"Reliability of {next(iter(trials))}", ("Under", "Stated", "Moments", "Mean stated", "Happened")
    )
    for method, every in trials.items():
        rows = np.concatenate([np.column_stack([each.p_low, each.lowest])[each.now >= LOW_MG_DL] for each in every])
        rows = rows[np.isfinite(rows[:, 2])]
        for column, threshold in enumerate((LOW_MG_DL, VERY_LOW_MG_DL)):
            came, rate = rows[:, 2] < threshold, mean(rows[:, 2] < threshold)
            brier.add(
                method,
                f"{threshold:g}",
                f"{rate:.2%}",
                f"{mean((rows[:, column] - came) ** 2):.5f}",
                f"{rate * (1 - rate):.5f}",
            )
            if every is next(iter(trials.values())):
                add_reliability(
                    reliability, rows[:, column], came, (0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 1), f"{threshold:g}"
                )
    method, every = next(iter(trials.items()))
    caught = Table(
        "Lows under 70 caught in the 30 minutes before, by false alarms a day",
        ("Alarm on", *map(str, _FALSE_ALARMS_A_DAY)),
    )
    for name, alarm in (
        (f"p_below_70 of {method}", [each.p_low[:, 0] for each in every]),
        ("Current value", [-each.now for each in every]),
        ("Lowest AR2 point", [-each.ar2_lowest for each in every]),
    ):
        caught.add(name, *(f"{share:.1%}" for share in _lows_caught(every, alarm)))
    return [brier, reliability, caught]


def _lows_caught(trials: Sequence[Trial], alarms: Sequence[Array]) -> Array:
    """A low is a first reading under 70. A false alarm is one that no low follows, counted once in 30 minutes."""
    before_lows, quiet, days = [], [], 0.0
    for each, alarm in zip(trials, alarms, strict=True):
        time_s, glucose = each.person.history.time_s, each.person.history.glucose_mg_dl
        watched = (each.now >= LOW_MG_DL) & np.isfinite(each.lowest)
        at_s, alarm = each.at_s[watched], alarm[watched]
        starts_s = time_s[1:][(glucose[1:] < LOW_MG_DL) & (glucose[:-1] >= LOW_MG_DL)]
        spans = zip(at_s.searchsorted(starts_s - 32.5 * MINUTE_S), at_s.searchsorted(starts_s), strict=True)
        before_lows += [alarm[first:last].max() for first, last in spans if last > first]
        calm = each.lowest[watched] >= LOW_MG_DL
        _, firsts = np.unique(at_s[calm] // (30 * MINUTE_S), return_index=True)
        quiet.append(np.maximum.reduceat(alarm[calm], firsts) if len(firsts) else alarm[:0])
        days += durations_s(time_s).sum() / DAY_S
    ranked = np.sort(np.concatenate(quiet))[::-1]
    thresholds = [
        ranked[min(int(rate * days), len(ranked) - 1)] if len(ranked) else np.inf for rate in _FALSE_ALARMS_A_DAY
    ]
    return np.array([mean(np.array(before_lows) > threshold) for threshold in thresholds])
