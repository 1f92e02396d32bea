"""The interface of the meal detectors. A method scores rising readings; flags and thresholds are shared."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, MINUTE_S
from app.models.base import Model, Training, Weights, require
from app.models.logistic import logistic, sigmoid
from app.models.meal_detection import labels
from app.models.meal_detection.rises import Rises, rises_of

Sensitivity = Literal["low", "normal", "high"]
SENSITIVITIES = get_args(Sensitivity)
LEAD_IN_S = 2 * DAY_S  # a day for the inputs, and one for earlier flags, which hold later ones back
Calibrations = Sequence[tuple[float, Weights]]  # each applies to the readings after its time

_FALSE_A_DAY = np.array([0.35, 0.73, 1.8])  # what each sensitivity aims at
# So that one meal gets one flag: the wait for a rise from a new valley, and for one that only goes on.
_QUIET_S = (70 * MINUTE_S, 150 * MINUTE_S)
_FRESH_RISE_S = 42 * MINUTE_S
_STEPS = 48
_PRIOR_DAYS = 5.0
_TYPE_1, _OTHERS, _SLOW = range(3)


class Flags(NamedTuple):
    detected_s: Array
    onset_s: Array
    probability: Array
    calibration: Array  # the position of the one in force, or -1


def raised(rises: Rises, above: Array) -> Array:
    """The rises that cross the threshold, unless they belong to the meal of the flag before."""
    return _raised(rises.time_s, rises.since_s, rises.valley_s, above)


@kernel
def _raised(time_s: Array, since_s: Array, valley_s: Array, above: Array) -> Array:
    flagged, last_s = np.zeros(len(time_s), np.bool_), -np.inf
    for i in range(len(time_s)):
        continued = i > 0 and above[i - 1] and time_s[i - 1] >= min(since_s[i], time_s[i] - 330)
        afresh = time_s[i] - valley_s[i] < _FRESH_RISE_S
        if above[i] and not continued and time_s[i] - last_s > _QUIET_S[0 if afresh else 1]:
            flagged[i], last_s = True, time_s[i]
    return np.flatnonzero(flagged)


def _groups(history: History, rises: Rises) -> Array:
    """People without diabetes rise far less, so each group has its own thresholds until a patient has theirs."""
    like_type_1 = rises.day[:, 1] > 33 if history.condition is None else history.condition == "type1"
    return np.where(rises.slow, _SLOW, np.where(like_type_1, _TYPE_1, _OTHERS))


def _evidence(scores: Array, thresholds: Array, groups: Array) -> Array:
    """What a flag's probability rests on: the group, and how far the score is over the normal threshold."""
    return np.column_stack(
        [np.ones(len(scores)), groups[:, None] == np.arange(3), np.arcsinh(scores - thresholds[:, 1])]
    )


def _counts(history: History, rises: Rises, scores: Array, ladder: Array) -> Array:
    """At each threshold: false flags on logged days, and all flags on worn days. The last column counts those days."""
    log, worn, day = labels.labels_of(history), labels.worn_days(history), labels.day_of(history, rises.time_s)
    false = np.isin(day, log.days) & ~labels.is_logged(log.entries_s, rises.time_s)
    counted = np.array([false, np.isin(day, worn)])
    rungs = [counted[:, raised(rises, scores >= threshold)].sum(1) for threshold in ladder]
    return np.column_stack([*rungs, [len(log.days), len(worn)]]).astype(float)


def _thresholds(ladder: Array, rates: Array, wanted: Array) -> Array:
    """Coming down the ladder, where the rate of flags first reaches each wanted one."""
    return np.asarray(
        np.interp(wanted, np.maximum.accumulate(rates[::-1]) + np.linspace(0, 1e-6, len(rates)), ladder[::-1])
    )


class Detector(Model):
    kind = "meal_detection"
    calibration_span_s = 42 * DAY_S

    @classmethod
    def learns_from(cls, history: History) -> bool:
        return len(history.meals) + len(history.boluses) > 0

    @abstractmethod
    def scores(self, rises: Rises, personal: Weights | None = None) -> Array:
        """Higher where a meal is likelier."""

    @classmethod
    @abstractmethod
    def _fit_scores(cls, records: Sequence[tuple[History, Rises]], training: Training) -> dict[str, Array]: ...

    def _calibrate_scores(self, history: History, rises: Rises) -> Weights:
        return Weights()

    def flags(self, history: History, sensitivity: Sensitivity = "normal", calibrations: Calibrations = ()) -> Flags:
        arrays, rises, column = self.weights.arrays, rises_of(history), SENSITIVITIES.index(sensitivity)
        in_force = np.searchsorted([time_s for time_s, _ in calibrations], rises.time_s) - 1
        groups = _groups(history, rises)
        scores, thresholds = np.empty(len(in_force)), arrays["thresholds"][groups]
        for index, start, count in zip(*np.unique(in_force, return_index=True, return_counts=True), strict=True):
            rows, personal = slice(start, start + count), calibrations[index][1] if index >= 0 else None
            scores[rows] = self.scores(Rises(*(each[rows] for each in rises)), personal)
            if personal is not None:
                same_sensor = rises.slow[rows] == personal.arrays["slow"][0]
                thresholds[rows] = np.where(same_sensor[:, None], personal.arrays["thresholds"], thresholds[rows])
        rows_raised = raised(rises, scores >= thresholds[:, column])
        probability = sigmoid(_evidence(scores, thresholds, groups)[rows_raised] @ arrays["link"])
        onset_s = np.round(rises.valley_s[rows_raised] - arrays["onset_lead_s"][0])
        return Flags(rises.time_s[rows_raised], onset_s, probability, in_force[rows_raised])

    def calibrate(self, history: History) -> Weights:
        """By the patient's false flags where they log meals, and else by how many flags they get in all."""
        require(len(labels.worn_days(history)), 1, "days with 70% wear")
        rises = rises_of(history)
        require(len(rises.time_s), 10, "rising readings")
        own = self._calibrate_scores(history, rises)
        group, ladder = _groups(history, rises)[-1], self.weights.arrays["ladder"]
        counts, usual = _counts(history, rises, self.scores(rises, own), ladder), self.weights.arrays["rates"][group]
        false, every = (counts[:, :-1] + _PRIOR_DAYS * usual) / (counts[:, -1:] + _PRIOR_DAYS)
        logs_meals = counts[0, -1] >= max(1, counts[1, -1] / 4)
        if logs_meals:
            thresholds = _thresholds(ladder, false, _FALSE_A_DAY)
        else:  # halfway only, since a person may well eat more or less often than others
            shared = self.weights.arrays["thresholds"][group]
            thresholds = (shared + _thresholds(ladder, every, np.interp(shared, ladder, usual[1]))) / 2
        summary: dict[str, Any] = {
            "thresholds": dict(zip(SENSITIVITIES, thresholds.round(3).tolist(), strict=True)),
            "set_by": "false flags on logged days" if logs_meals else "flags a day",
            "days": int(counts[0 if logs_meals else 1, -1]),
        }
        return Weights(
            own.arrays | {"thresholds": thresholds, "slow": np.array([group == _SLOW], np.uint8)},
            summary | own.settings,
        )

    def describe(self, personal: Weights | None) -> dict[str, Any]:
        shared = zip(("type1", "others", "15_minute"), self.weights.arrays["thresholds"].round(3).tolist(), strict=True)
        return (
            personal.settings
            if personal
            else {"thresholds": {name: dict(zip(SENSITIVITIES, row, strict=True)) for name, row in shared}}
        )

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        days = [len(labels.labels_of(history).days) for history in histories]
        require(sum(days), 10, "well-worn days with two meals or boluses")
        logged = [history for history, count in zip(histories, days, strict=True) if count]
        records = [(history, rises) for history in logged if len((rises := rises_of(history)).time_s)]
        require(sum(len(rises.time_s) for _, rises in records), 200, "rising readings")
        arrays = cls._fit_scores(records, training)
        scorer = cls(Weights(arrays, dict(training.settings)))
        scores = [scorer.scores(rises) for _, rises in records]
        ladder = np.unique(np.quantile(np.concatenate(scores), 1 - np.geomspace(0.9, 0.002, _STEPS)))
        counts = np.array([_counts(*record, own, ladder) for record, own in zip(records, scores, strict=True)])
        group = np.array([np.bincount(_groups(*record)).argmax() for record in records])
        totals = np.array([counts[group == each if (group == each).any() else slice(None)].sum(0) for each in range(3)])
        rates = totals[..., :-1] / totals[..., -1:]
        thresholds = arrays.get("thresholds", np.array([_thresholds(ladder, each[0], _FALSE_A_DAY) for each in rates]))
        return (
            arrays
            | {"ladder": ladder, "rates": rates, "thresholds": thresholds}
            | _outcomes(records, scores, thresholds)
        )


def _outcomes(records: Sequence[tuple[History, Rises]], scores: Sequence[Array], thresholds: Array) -> dict[str, Array]:
    """From the training flags: the chance that a logged meal matches, and how long a meal leads its valley."""
    evidence, matched, leads_s = [], [], [np.zeros(1)]
    for (history, rises), own in zip(records, scores, strict=True):
        log, groups = labels.labels_of(history), _groups(history, rises)
        rows = np.concatenate([raised(rises, own >= each) for each in thresholds[groups].T])
        rows = rows[np.isin(labels.day_of(history, rises.time_s[rows]), log.days)]
        evidence.append(_evidence(own, thresholds[groups], groups)[rows])
        matched.append(labels.is_logged(log.entries_s, rises.time_s[rows]))
        lead_s = rises.valley_s[rows, None] - log.meals_s
        leads_s.append(lead_s[np.abs(lead_s) < 30 * MINUTE_S])
    link = logistic(np.concatenate(evidence), np.concatenate(matched), np.array([0.1, 5, 5, 5, 1]))
    return {"link": link, "onset_lead_s": np.array([max(float(np.median(np.concatenate(leads_s))), 0)])}


def examples(records: Sequence[tuple[History, Rises]]) -> tuple[Rises, Array]:
    """Rises soon after a meal, and rises with no entry near, on logged days. The rest are ambiguous and left out.

    The targets are whether it was a meal, and a weight that evens out long and short records.
    """
    parts, targets = [], []
    for history, rises in records:
        log = labels.labels_of(history, least_g=15)
        fed = labels.any_between(log.meals_s, rises.time_s - 50 * MINUTE_S, rises.time_s)
        clear = (fed | ~labels.is_logged(log.entries_s, rises.time_s)) & np.isin(
            labels.day_of(history, rises.time_s), log.days
        )
        parts.append(Rises(*(each[clear] for each in rises)))
        targets.append(np.column_stack([fed[clear], np.full(clear.sum(), (3000 / (clear.sum() + 500)) ** 0.5)]))
    y = np.concatenate(targets).astype(np.float32)
    require(int(min(y[:, 0].sum(), (1 - y[:, 0]).sum())), 10, "rises after a meal, and as many without one")
    return Rises(*map(np.concatenate, zip(*parts, strict=True))), y


def cross_entropy(ops: Any) -> Any:
    return lambda y, logit: y[:, 1] * ops.binary_crossentropy(y[:, 0], logit[:, 0], from_logits=True)
