"""Method `rise_net`, the default detector."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array, History
from app.glucose.units import MINUTE_S
from app.models import neural
from app.models.base import Training, Weights
from app.models.inputs import Input, Layout
from app.models.logistic import fit_logistic
from app.models.meal_detection.base import Detector
from app.models.meal_detection.examples import IS_MEAL, PersonRises, cross_entropy, examples_of
from app.models.meal_detection.rises import LAG_MIN, Rises

# Changes are taken over the spans between these times before the reading. The first six spans are the last half hour.
_SPAN_EDGES_MIN = np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100, 120])
_SPANS = len(_SPAN_EDGES_MIN) - 1
_RECENT_SPANS = 6
_HOUR_LAG = 60 // LAG_MIN
_HARMONICS = (1, 2, 3, 4)  # cycles a day
_PATIENT_HARMONICS = np.arange(1, 7)  # more, since one person's mealtimes are sharper than everyone's

# These shape the inputs, and are tuned.
_LINEAR_CHANGE_MG_DL = 6  # a larger change counts as its logarithm
_VALLEY_ORIGIN_MG_DL = 30  # a valley's logarithm is of its height above this, which spreads out the low ones
_MIN_VALLEY_HEIGHT_MG_DL = 5
_TYPICAL_AGE_MIN = 30

# Regularisation, which is tuned too.
_DROPOUT = 0.1
_JITTER = np.float32(0.15)
_CORRECTION_PENALTIES = {"sines": 30.0, "cosines": 30.0, "rise": 150.0}
_INTERCEPT_PENALTY = 1.0


class _About(Enum):
    RISE = auto()
    DAY = auto()
    SENSOR = auto()
    CLOCK = auto()


# Stored weights expect this order.
INPUTS = Layout(
    Input("changes", _About.RISE, "The arcsinh of the change over each span, newest first", _SPANS),
    Input("relative_changes", _About.RISE, "The same over the usual change, for the last half hour", _RECENT_SPANS),
    Input("level", _About.RISE, "The logarithm of the reading"),
    Input("valley", _About.RISE, "The logarithm of the valley's height"),
    Input("rise", _About.RISE, "The logarithm of the rise since the valley"),
    Input("relative_rise", _About.RISE, "The logarithm of the rise over the usual change"),
    Input("day_mean", _About.DAY, "The logarithm of the last day's mean"),
    Input("day_sd", _About.DAY, "The logarithm of its standard deviation"),
    Input("usual_change", _About.DAY, "The logarithm of its usual change in 15 minutes"),
    Input("valley_in_day", _About.RISE, "The arcsinh of the valley's standard score in the last day"),
    Input("earlier_sd", _About.RISE, "The standard deviation from two hours ago to one, as log(1 + x)"),
    Input("age", _About.RISE, "The time since the valley, over a typical one"),
    Input("seen", _About.SENSOR, "The share of the two hours that is near a reading"),
    Input("slow", _About.SENSOR, "1 on a 15-minute sensor"),
    Input("clock", _About.CLOCK, "The sine and cosine of each harmonic of the time of day", 2 * len(_HARMONICS)),
)
_COLUMNS_BUT_CLOCK = INPUTS.group_columns(_About.RISE, _About.DAY, _About.SENSOR)

# What a calibration corrects the score from. Stored calibrations expect this order.
CORRECTION_INPUTS = Layout(
    Input("sines", _About.CLOCK, "The sine of each harmonic of the time of day", len(_PATIENT_HARMONICS)),
    Input("cosines", _About.CLOCK, "The cosine of each", len(_PATIENT_HARMONICS)),
    Input("rise", _About.RISE, "The standardised INPUTS but for the clock", len(_COLUMNS_BUT_CLOCK)),
)


class RiseNetwork(Detector):
    """Small dense networks that see a rise both in mg/dL and against the person's own day.

    The score is the mean of their logits. The method is this project's own. Its arrays are those of
    `neural.fit_ensemble`, from INPUTS to one output. For a patient who logs meals, a calibration has the array
    `correction` (CORRECTION_INPUTS,), whose product with those inputs is added to the score.
    """

    method = "rise_net"
    defaults = {
        "members": 3,
        "hidden": [48, 24],
        "epochs": 12,
        "batch": 256,
        "learning_rate": 0.004,
        "weight_decay": 0.3,
    }

    def scores(self, rises: Rises, calibration: Weights | None = None) -> Array:
        x = neural.standardise(self.weights.arrays, _inputs(rises))
        scores = self._population_scores(x)
        if calibration is None or "correction" not in calibration.arrays:
            return scores
        return np.asarray(scores + _correction_inputs(rises, x) @ calibration.arrays["correction"])

    def _population_scores(self, x: Array) -> Array:
        """The scores before any calibration, from standardised inputs."""
        logits = []
        for layers in neural.members_of(self.weights):
            _hidden, output = neural.forward(layers, x)
            logits.append(output.ravel())
        return np.asarray(np.mean(logits, axis=0))

    def _calibrate_scores(self, history: History, rises: Rises) -> Weights:
        """When this patient has eaten in the past, and how their meals have looked."""
        try:
            past = examples_of([PersonRises(history, rises)])
        except Refusal:  # too few meals are logged
            return Weights()
        x = neural.standardise(self.weights.arrays, _inputs(past.rises))
        penalties = [np.full(each.width, _CORRECTION_PENALTIES[each.name]) for each in CORRECTION_INPUTS.inputs]
        # The intercept is fitted and then dropped, since the threshold takes its place.
        with_intercept = fit_logistic(
            np.column_stack([_correction_inputs(past.rises, x), np.ones(len(x))]),
            past.targets[:, IS_MEAL],
            np.concatenate([*penalties, [_INTERCEPT_PENALTY]]),
            offset=self._population_scores(x),
        )
        return Weights({"correction": with_intercept[:-1].astype(np.float32)})

    @classmethod
    def _fit_scores(cls, people: Sequence[PersonRises], training: Training) -> dict[str, Array]:
        examples = examples_of(people)
        return neural.fit_ensemble(
            _inputs(examples.rises),
            examples.targets,
            outputs=1,
            losses=[cross_entropy] * training.settings["members"],
            training=training,
            dropout=_DROPOUT,
            jitter=_JITTER,
        )


def _inputs(rises: Rises) -> Array:
    """(rises, INPUTS) in float32."""
    at_edges = rises.lags_mg_dl[:, _SPAN_EDGES_MIN // LAG_MIN]
    changes = at_edges[:, :-1] - at_edges[:, 1:]
    level = at_edges[:, 0]
    rise = rises.rise_mg_dl.astype(np.float32)
    valley = level - rise
    day_mean = rises.day_mean_mg_dl.astype(np.float32)
    day_sd = rises.day_sd_mg_dl.astype(np.float32)
    usual_change = rises.usual_change_mg_dl.astype(np.float32)
    age_min = ((rises.time_s - rises.valley_s) / MINUTE_S).astype(np.float32)
    day_angle = (2 * np.pi * rises.day_fraction).astype(np.float32)
    table = INPUTS.table(
        {
            "changes": np.arcsinh(changes / _LINEAR_CHANGE_MG_DL),
            "relative_changes": np.arcsinh(changes[:, :_RECENT_SPANS] / usual_change[:, None]),
            "level": np.log(level),
            "valley": np.log(np.maximum(valley - _VALLEY_ORIGIN_MG_DL, _MIN_VALLEY_HEIGHT_MG_DL)),
            "rise": np.log(rise),
            "relative_rise": np.log(rise / usual_change),
            "day_mean": np.log(day_mean),
            "day_sd": np.log(day_sd),
            "usual_change": np.log(usual_change),
            "valley_in_day": np.arcsinh((valley - day_mean) / day_sd),
            "earlier_sd": np.log(rises.lags_mg_dl[:, _HOUR_LAG:].std(axis=1) + 1),
            "age": age_min / _TYPICAL_AGE_MIN,
            "seen": rises.seen.mean(axis=1, dtype=np.float32),
            "slow": rises.slow,
            "clock": np.column_stack([wave(cycles * day_angle) for cycles in _HARMONICS for wave in (np.sin, np.cos)]),
        }
    )
    # NumPy sums a contiguous column pairwise, which keeps the float32 statistics of training accurate.
    return np.asfortranarray(table, np.float32)


def _correction_inputs(rises: Rises, x: Array) -> Array:
    """(rises, CORRECTION_INPUTS), given the standardised INPUTS."""
    angles = 2 * np.pi * rises.day_fraction[:, None] * _PATIENT_HARMONICS
    return CORRECTION_INPUTS.table(
        {"sines": np.sin(angles), "cosines": np.cos(angles), "rise": x[:, _COLUMNS_BUT_CLOCK]}
    )
