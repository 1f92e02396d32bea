"""The scores and the tables of the curves and their bands."""

from collections.abc import Sequence

import numpy as np

from app.evaluation.folds import ratio_to_baseline
from app.evaluation.forecast.logs import log_tables
from app.evaluation.forecast.lows import low_tables
from app.evaluation.forecast.safety import safety_tables
from app.evaluation.forecast.trials import HORIZONS_MIN, LEVELS, ForecastTrial
from app.evaluation.people import groups_of
from app.evaluation.tables import ScoreTable, mean
from app.glucose import error_grid

_AR2_CONE = 0.122  # half the width of Nightscout's cone at 15 minutes, in log glucose
_INTERVAL_SCORES_IN_AN_RMSE = 5  # for normal errors, so that the loss's two parts weigh about the same
_NEAR_LOW_MG_DL = 80

_ERROR_COLUMNS = ("RMSE", "Last value", "AR2", "Of last value (95% interval)", "MAE", "Parkes A", "A+B", "Refused")
_COVERAGE_COLUMNS = ("50%", "80%", "95%", "10th percentile person", "Worst person", "From under 80")
_WIDTH_COLUMNS = ("Width", "Interval score", "Of AR2 cone")


def scores(trials: Sequence[ForecastTrial]) -> dict[str, float]:
    people = [trial.horizons[15] for trial in trials]
    rmse = mean([each.rmse(each.centre) for each in people])
    interval_score = mean([mean(each.band_scores().interval_score) for each in people])
    figures = {
        "loss_15": rmse + interval_score / _INTERVAL_SCORES_IN_AN_RMSE,
        "rmse_15": rmse,
        "last_value_rmse_15": mean([each.rmse(each.now) for each in people]),
        "interval_score_15": interval_score,
        "coverage_95_15": mean([mean(each.band_scores().held) for each in people]),
    }
    return {name: round(value, 4) for name, value in figures.items()}


def tables(trials: dict[str, list[ForecastTrial]]) -> list[ScoreTable]:
    errors = ScoreTable(
        "Errors in mg/dL; baselines are on the same moments",
        ("Minutes", "Group", "Method", *_ERROR_COLUMNS, "95% band"),
    )
    bands = ScoreTable(
        "Bands at 15 minutes; all but the first two columns are of the 95% band",
        ("Group", "Method", *_COVERAGE_COLUMNS, *_WIDTH_COLUMNS),
    )
    first_method, first_trials = next(iter(trials.items()))
    groups = groups_of([trial.person for trial in first_trials])
    for minutes in HORIZONS_MIN:
        for group in groups:
            for method, every in trials.items():
                members = [each for each in every if each.person.group == group and minutes in each.horizons]
                if not members:
                    continue
                errors.add(minutes, group, method, *_error_cells(members, minutes))
                if minutes == 15:
                    bands.add(group, method, *_band_cells(members))
    at_every_reading = {method: every for method, every in trials.items() if not every[0].sampled}
    safety = [trial.safety for trial in first_trials if trial.safety is not None]
    ratios = [(trial.person.cohort, trial.rmse_ratios) for trial in first_trials if trial.rmse_ratios is not None]
    return [
        errors,
        bands,
        *low_tables(at_every_reading),
        *log_tables(first_method, ratios),
        *safety_tables(first_method, safety),
    ]


def _error_cells(trials: Sequence[ForecastTrial], minutes: int) -> list[str]:
    people = [trial.horizons[minutes] for trial in trials]
    rmse = np.array([[each.rmse(each.centre), each.rmse(each.now), each.rmse(each.ar2)] for each in people])
    mae = mean([mean(np.abs(each.centre - each.truth)) for each in people])
    zone_a, zone_b, *_ = np.mean([error_grid.zone_shares(each.truth, each.centre) for each in people], axis=0)
    refused = mean([trial.refused for trial in trials])
    coverage = mean([mean(each.band_scores().held) for each in people])
    return [
        *(f"{value:.1f}" for value in rmse.mean(0)),
        ratio_to_baseline(rmse),
        f"{mae:.1f}",
        f"{zone_a:.1%}",
        f"{zone_a + zone_b:.1%}",
        f"{refused:.2%}",
        f"{coverage:.1%}",
    ]


def _band_cells(trials: Sequence[ForecastTrial]) -> list[str]:
    people = [trial.horizons[15] for trial in trials]
    coverage = {level: [mean(each.band_scores(level).held) for each in people] for level in LEVELS}
    tenth_person, worst_person = np.quantile(coverage[0.95], [0.1, 0], method="lower")
    if trials[0].sampled:  # too few moments to judge one person by
        tenth_person = worst_person = np.nan
    from_low = mean(np.concatenate([each.band_scores().held[each.now < _NEAR_LOW_MG_DL] for each in people]))
    shares = [*map(mean, coverage.values()), tenth_person, worst_person, from_low]

    width = mean([mean(each.band_scores().width) for each in people])
    interval_score = mean([mean(each.band_scores().interval_score) for each in people])
    cone = np.exp([-_AR2_CONE, _AR2_CONE])
    cone_score = mean([mean(each.band_scores(band=each.ar2[:, None] * cone).interval_score) for each in people])
    return [
        *(f"{share:.1%}" for share in shares),
        f"{width:.1f}",
        f"{interval_score:.1f}",
        f"{interval_score / cone_score:.3f}",
    ]
