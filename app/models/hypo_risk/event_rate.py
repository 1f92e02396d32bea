"""The default method: the patient's own rate of lows and near misses, in a Poisson model of next week's lows.

Lows cluster, and one bad sensor day can hold many. So each day counts once, by how near its lowest
sustained glucose came to the threshold.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, History
from app.glucose.sampling import SLOW_SENSOR_S, durations_s
from app.glucose.units import DAY_S, LOW_MG_DL, MINUTE_S, WEEK_S
from app.models.base import Training
from app.models.hypo_risk import base
from app.models.hypo_risk.base import CONTEXT_S, OUTCOME, Factor, RiskModel
from app.models.logistic import logistic, sigmoid

_RECENT_DAYS, _EARLIER_DAYS, _USUAL_DAYS = 7, 60, 30  # half-lives
_NEAR_MG_DL = 4.0  # how softly a near miss fades
_MOST_EVENTS = 4
_PENALTY = 400.0  # large, since the daily training weeks overlap sevenfold
_NEVER_LOW = 130.0


@kernel
def _sustained(time_s: Array, durations: Array, glucose: Array, span_s: float) -> Array:
    """The level that glucose stayed under for a span from each reading on; infinite if a gap comes first."""
    levels = np.full(len(time_s), np.inf)
    for i in range(len(time_s)):
        highest = 0.0
        for j in range(i, len(time_s)):
            highest = max(highest, glucose[j])
            if time_s[j] + durations[j] - time_s[i] >= span_s - 0.1 * max(durations[j], 60.0):
                levels[i] = highest
                break
            if j + 1 < len(time_s) and time_s[j + 1] - time_s[j] > durations[j]:
                break
    return levels


def _measure(history: History, at_s: float, settings: Mapping[str, Any]) -> tuple[Array, list[tuple[str, str, float]]]:
    """The model's inputs, and for each a name, a sentence and the plain figure behind it."""
    time_s, glucose, low = history.time_s, history.glucose_mg_dl, settings["low_mg_dl"]
    durations, age_days = durations_s(time_s), (at_s - time_s) / DAY_S
    day = age_days.astype(int)
    worn, lowest = np.bincount(day, durations) / DAY_S, np.full(day[0] + 1, np.inf)
    np.minimum.at(lowest, day, _sustained(time_s, durations, glucose, settings["event_min"] * MINUTE_S))
    nearness, days = sigmoid((low + 2 - lowest) / _NEAR_MG_DL), np.arange(len(lowest))

    def rate(half_life: float) -> float:
        weight = 0.5 ** (days / half_life)
        return float(np.log((weight @ nearness + 0.3) / (weight @ worn + 2)))  # from two days at a typical rate

    weight, log_lowest = 0.5 ** (days / _USUAL_DAYS) * (worn > worn.max() / 2), np.log(np.minimum(lowest, _NEVER_LOW))
    usual = np.average(log_lowest, weights=weight)
    margin = (np.log(low) - usual) / np.sqrt(np.average((log_lowest - usual) ** 2, weights=weight) + 0.003)
    under_70, this_week = glucose.round() < LOW_MG_DL, age_days < 7
    below = np.average(under_70, weights=durations * 0.5 ** (age_days / _RECENT_DAYS))
    slow = float(np.median(durations[this_week]) > SLOW_SENSOR_S)

    lows = len(base.events(history.between(at_s - WEEK_S, at_s), settings))
    near, low_days = int(((lowest[:7] >= low - 0.5) & (lowest[:7] < low + 8)).sum()), int((lowest < low - 0.5).sum())
    share, typical = float(np.average(under_70[this_week], weights=durations[this_week])), float(np.exp(usual))
    depth = "goes down to about" if typical < 0.9 * _NEVER_LOW else "stays above about"
    near_misses = f", and a near miss on {near} of its days" if near else ""
    figures = [
        ("lows_this_week", base.lows_text(lows, settings, "this week" + near_misses), lows),
        (
            "days_with_lows",
            f"A low under {low:g} mg/dL on {low_days} of the last {max(round(worn.sum()), low_days)} days worn",
            low_days,
        ),
        ("usual_daily_low", f"On a usual day glucose {depth} {typical:.0f} mg/dL", round(typical)),
        ("time_below_70", f"{share:.1%} of this week under 70 mg/dL", round(share, 4)),
        ("slow_sensor", f"The sensor reads {'every 15 minutes' if slow else 'every 5 minutes or less'}", slow),
    ]
    return np.array([rate(_RECENT_DAYS), rate(_EARLIER_DAYS), max(margin, -4), np.log(below + 0.003), slow]), figures


class EventRate(RiskModel):
    method = "event_rate"
    defaults = OUTCOME

    def _assess(self, history: History, at_s: float) -> tuple[float, list[Factor]]:
        arrays = self.weights.arrays
        inputs, figures = _measure(history, at_s, self.weights.settings)
        effects = (inputs - arrays["input_mean"]) * arrays["slopes"]
        factors = [Factor(*figure, round(float(effect), 3)) for figure, effect in zip(figures, effects, strict=True)]
        factors.sort(
            key=lambda each: (each.name == "slow_sensor", -abs(each.effect or 0))
        )  # the patient before the device
        return float(sigmoid(arrays["link"] @ [1, effects.sum()])), factors

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """Counts say more than yes or no, so they fit the slopes. A logistic link then gives the probability."""
        from sklearn.linear_model import PoissonRegressor

        people, rows = base.training_weeks(histories, training.settings, DAY_S), []
        for index, (history, moments_s, _) in enumerate(people):
            rows += [_measure(history.between(at - CONTEXT_S, at), at, training.settings)[0] for at in moments_s]
            training.progress(index / len(people))
        x, counts = np.array(rows) - np.mean(rows, axis=0), np.concatenate([each.events for each in people])
        scale = x.std(0) + 1e-3
        poisson = PoissonRegressor(alpha=_PENALTY / len(x)).fit(x / scale, np.minimum(counts, _MOST_EVENTS))
        scores = np.column_stack([np.ones(len(x)), x @ (poisson.coef_ / scale)])
        link = logistic(scores, counts > 0, np.array([0, 1.0]))
        threshold = base.balanced_threshold(sigmoid(scores @ link), counts > 0)
        return {
            "input_mean": np.mean(rows, axis=0),
            "slopes": poisson.coef_ / scale,
            "link": link,
            "threshold": np.array([threshold]),
        }
