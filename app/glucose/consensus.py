"""The consensus measures of a CGM record (Battelino et al. 2019 and 2023), weighted by time."""

from typing import Any

import numpy as np

from app.glucose import episodes
from app.glucose.history import Array, History
from app.glucose.sampling import durations_s
from app.glucose.units import HIGH_MG_DL, LOW_MG_DL, MINUTE_S, VERY_HIGH_MG_DL, VERY_LOW_MG_DL, Unit, in_unit

EPISODE_S = 15 * MINUTE_S
PERCENTILES = (5, 25, 50, 75, 95)


def risk_indices(glucose_mg_dl: Array) -> tuple[Array, Array]:
    """Kovatchev's low and high risk of each reading. Their means are the LBGI and the HBGI."""
    symmetric = 1.509 * (np.log(glucose_mg_dl) ** 1.084 - 5.381)
    return 10 * np.minimum(symmetric, 0) ** 2, 10 * np.maximum(symmetric, 0) ** 2


def measures(history: History, unit: Unit) -> dict[str, Any]:
    # To the whole mg/dL that a sensor works in: 10.0 mmol/L converts to 180.2, and is in range.
    glucose, whole, weight = history.glucose_mg_dl, history.glucose_mg_dl.round(), durations_s(history.time_s)
    beyond = {
        "below_54": whole < VERY_LOW_MG_DL,
        "below_70": whole < LOW_MG_DL,
        "above_180": whole > HIGH_MG_DL,
        "above_250": whole > VERY_HIGH_MG_DL,
    }
    ranges = {
        "very_low": beyond["below_54"],
        "low": beyond["below_70"] & ~beyond["below_54"],
        "in_range": ~beyond["below_70"] & ~beyond["above_180"],
        "high": beyond["above_180"] & ~beyond["above_250"],
        "very_high": beyond["above_250"],
    }

    def average(values: Array) -> float:
        return float(np.average(values, weights=weight))

    mean = average(glucose)
    sd, (low_risk, high_risk) = average((glucose - mean) ** 2) ** 0.5, risk_indices(glucose)
    return {
        "mean": in_unit(mean, unit),
        "sd": in_unit(sd, unit),
        "gmi_percent": round(3.31 + 0.02392 * mean, 2),
        "cv_percent": round(100 * sd / mean, 1),
        "time_in_ranges": {name: round(average(rows), 4) for name, rows in ranges.items()},
        "lbgi": round(average(low_risk), 2),
        "hbgi": round(average(high_risk), 2),
        "episodes": {name: _episodes(history.time_s, rows) for name, rows in beyond.items()},
        "time_of_day": _by_hour(history, weight, unit),
    }


def _episodes(time_s: Array, beyond: Array) -> dict[str, int]:
    found = episodes.runs(time_s, beyond, EPISODE_S, EPISODE_S)
    return {"count": len(found), "minutes": round(np.diff(found).sum() / MINUTE_S)}


def _by_hour(history: History, weight: Array, unit: Unit) -> list[dict[str, Any]]:
    hours, profile = (history.day_fraction(history.time_s) * 24 + 1e-9).astype(int) % 24, []
    for hour in np.unique(hours).tolist():
        rows = hours == hour
        values = np.percentile(history.glucose_mg_dl[rows], PERCENTILES, weights=weight[rows], method="inverted_cdf")
        profile.append(
            {"hour": hour} | {f"p{p}": in_unit(value, unit) for p, value in zip(PERCENTILES, values, strict=True)}
        )
    return profile
