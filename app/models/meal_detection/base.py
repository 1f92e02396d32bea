"""The interface of the meal detectors. A method scores rising readings; flags and thresholds are shared."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S
from app.models.base import Model, Training, Weights, require
from app.models.meal_detection import labels, outcomes
from app.models.meal_detection.examples import PersonRises
from app.models.meal_detection.flagging import flagged_rows
from app.models.meal_detection.rises import Rises, rises_of
from app.models.meal_detection.thresholds import Group, GroupThresholds, ScoredRises, fit_groups, fit_patient, groups_of

Sensitivity = Literal["low", "normal", "high"]
SENSITIVITIES: tuple[Sensitivity, ...] = get_args(Sensitivity)
LEAD_IN_S = 2 * DAY_S  # a day for the inputs, and one for earlier flags, which hold later ones back
Calibrations = Sequence[tuple[float, Weights]]  # each applies to the readings after its time, and the times rise

_NO_CALIBRATION = -1
_GROUP_NAMES = {Group.TYPE_1: "type1", Group.OTHERS: "others", Group.SLOW: "15_minute"}  # as the API shows them

_MIN_CALIBRATION_DAYS = 1
_MIN_CALIBRATION_RISES = 10
_MIN_TRAINING_DAYS = 10
_MIN_TRAINING_RISES = 200


class Flags(NamedTuple):
    """Each array has an entry for each flag."""

    detected_s: Array
    onset_s: Array
    probability: Array
    calibration: Array  # the position of the one in force, or -1


class Detector(Model):
    """Beside a method's own arrays, its weights hold those of GroupThresholds and of `outcomes`.

    A calibration holds the patient's `thresholds` (sensitivities,), and in `slow` (1,) whether they were set on
    a 15-minute sensor.
    """

    kind = "meal_detection"
    calibration_span_s = 42 * DAY_S

    @classmethod
    def learns_from(cls, history: History) -> bool:
        return len(history.meals) + len(history.unmeasured_meal_times_s) + len(history.boluses) > 0

    @abstractmethod
    def scores(self, rises: Rises, calibration: Weights | None = None) -> Array:
        """(rises,): higher where a meal is likelier."""

    @classmethod
    @abstractmethod
    def _fit_scores(cls, people: Sequence[PersonRises], training: Training) -> dict[str, Array]:
        """The arrays that `scores` needs. If `thresholds` is among them, it stands in place of fitted ones."""

    def _calibrate_scores(self, history: History, rises: Rises) -> Weights:
        """What `scores` learns of one patient, if anything."""
        return Weights()

    def flags(self, history: History, sensitivity: Sensitivity = "normal", calibrations: Calibrations = ()) -> Flags:
        """Each rise is judged by the calibration that was in force at it, so that a later one moves no flag."""
        arrays = self.weights.arrays
        rises = rises_of(history)
        groups = groups_of(history, rises)
        in_force = np.searchsorted([from_s for from_s, _ in calibrations], rises.time_s) - 1

        scores = np.empty(len(rises.time_s))
        thresholds = arrays["thresholds"][groups]  # (rises, sensitivities)
        for span, calibration in _spans(in_force, calibrations):
            scores[span] = self.scores(rises.take(span), calibration)
            if calibration is not None:
                # A patient's thresholds hold only for the kind of sensor that they were set on.
                is_same_sensor = rises.slow[span] == calibration.arrays["slow"]
                thresholds[span] = np.where(is_same_sensor[:, None], calibration.arrays["thresholds"], thresholds[span])

        rows = flagged_rows(rises, scores >= thresholds[:, SENSITIVITIES.index(sensitivity)])
        return Flags(
            detected_s=rises.time_s[rows],
            onset_s=outcomes.onset_s(arrays, rises.valley_s[rows]),
            probability=outcomes.probability(arrays, scores[rows], thresholds[rows], groups[rows]),
            calibration=in_force[rows],
        )

    def calibrate(self, history: History) -> Weights:
        """First the method's scores, and then the thresholds on those scores."""
        require(len(labels.worn_days(history)), _MIN_CALIBRATION_DAYS, "days with 70% wear")
        rises = rises_of(history)
        require(len(rises.time_s), _MIN_CALIBRATION_RISES, "rising readings")
        for_scores = self._calibrate_scores(history, rises)

        shared = GroupThresholds(*(self.weights.arrays[name] for name in GroupThresholds._fields))
        own = fit_patient(ScoredRises(history, rises, self.scores(rises, for_scores)), shared)
        arrays = {"thresholds": own.thresholds, "slow": np.array([own.group == Group.SLOW], np.uint8)}
        summary = {"thresholds": _by_sensitivity(own.thresholds), "set_by": own.set_by, "days": own.days}
        return Weights(for_scores.arrays | arrays, summary | for_scores.settings)

    def describe(self, calibration: Weights | None) -> dict[str, Any]:
        if calibration is not None:
            return calibration.settings
        thresholds = self.weights.arrays["thresholds"]
        return {"thresholds": {name: _by_sensitivity(thresholds[group]) for group, name in _GROUP_NAMES.items()}}

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        people = _training_people(histories)
        for_scores = cls._fit_scores(people, training)
        scorer = cls(Weights(for_scores, dict(training.settings)))
        scored = [ScoredRises(history, rises, scorer.scores(rises)) for history, rises in people]

        shared = fit_groups(scored)
        if "thresholds" in for_scores:
            shared = shared._replace(thresholds=for_scores["thresholds"])
        return for_scores | shared._asdict() | outcomes.fit(scored, shared.thresholds)


def _spans(in_force: Array, calibrations: Calibrations) -> Iterator[tuple[slice, Weights | None]]:
    """The runs of rises that share a calibration, each with it."""
    for position in np.unique(in_force):
        span = slice(in_force.searchsorted(position), in_force.searchsorted(position, "right"))
        if position == _NO_CALIBRATION:
            yield span, None
        else:
            _from_s, calibration = calibrations[position]
            yield span, calibration


def _training_people(histories: Sequence[History]) -> list[PersonRises]:
    """Those who have a logged day and a rise."""
    day_counts = [len(labels.labels_of(history).logged_days) for history in histories]
    require(sum(day_counts), _MIN_TRAINING_DAYS, "well-worn days with two meals or boluses")
    logged = [history for history, day_count in zip(histories, day_counts, strict=True) if day_count]
    people = [PersonRises(history, rises_of(history)) for history in logged]
    require(sum(len(person.rises.time_s) for person in people), _MIN_TRAINING_RISES, "rising readings")
    return [person for person in people if len(person.rises.time_s)]


def _by_sensitivity(thresholds: Array) -> dict[str, float]:
    return dict(zip(SENSITIVITIES, thresholds.round(3).tolist(), strict=True))
