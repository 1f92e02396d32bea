"""The default method: an ensemble of dense networks that give the mean, quantiles and chance of a low.

Each network maps INPUTS (network_inputs.py) to OUTPUTS (network_outputs.py). All but the last learn the mean and
the quantiles by squared and pinball loss, and are averaged. The last learns the chances of a low, since one
network that does both does each worse. The method is Glycast's own.
"""

from collections.abc import Sequence

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, MINUTE_S
from app.models import neural
from app.models.base import Training, Weights, require
from app.models.forecast import calibration, network_outputs
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.forecast.curves import Curves
from app.models.forecast.network_inputs import INPUTS, Group, inputs_at
from app.models.readiness import Moments, ready_moments

# A calibration corrects the centre from the first network's last layer, and from these.
_CALIBRATED_INPUTS = np.sort(
    np.concatenate(
        [
            INPUTS.columns("recent_changes", "recent_rises", "log_level", "curvature"),
            INPUTS.group_columns(Group.LOGS, Group.LIBRE),
        ]
    )
)
_CALIBRATED_INPUT_SCALE = np.float32(0.55)  # to the size of the hidden units, so that one penalty suits both

# These hardly change from one reading to the next, and so could serve as a person's fingerprint. Training blurs them.
_SLOW_MOVING_INPUTS = INPUTS.columns(
    "earlier_rises", "noise_3_hours", "noise_day", "day_mean", "day_sd", "yesterday", "earlier_carbs", "earlier_insulin"
)

# Requests may lack a past, a log or a condition, so these shares of the examples lose theirs.
_SHORT_PAST_SHARE, _NO_LOG_SHARE, _NO_CONDITION_SHARE = 0.1, 0.15, 0.25
_SHORT_PAST_RANGE_S = (31 * MINUTE_S, DAY_S)
# A 5-minute history also teaches as a 15-minute one, for one example in this many.
_MAX_FAST_SENSOR_STEP_S = 7 * MINUTE_S
_THINNED_EVERY, _EXAMPLES_FOR_A_THINNED_ONE = 3, 25
_MIN_MOMENTS_A_PERSON, _MIN_EXAMPLES = 12, 500


class QuantileNetwork(Forecaster):
    method = "quantile_net"
    calibration_span_s = calibration.SPAN_S + CONTEXT_S
    defaults = {
        "members": 4,
        "hidden": [128, 64],
        "moments_per_person": 16_000,
        "epochs": 8,
        "batch": 1024,
        "learning_rate": 0.004,
        "weight_decay": 0.25,
        "dropout": 0.05,
        "jitter": 0.3,
    }

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        self._layers = neural.stacked(neural.members_of(weights))

    def _population_curves(self, moments: Sequence[Moments]) -> tuple[Curves, Array]:
        """The curves before any calibration, and the terms that a calibration may correct them from."""
        inputs = neural.standardise(self.weights.arrays, np.concatenate([inputs_at(each) for each in moments]))
        last_layers, outputs = neural.forward(self._layers, inputs)
        now_mg_dl = np.concatenate([each.glucose_mg_dl for each in moments])
        terms = np.concatenate([last_layers[0], _CALIBRATED_INPUT_SCALE * inputs[:, _CALIBRATED_INPUTS]], axis=1)
        return network_outputs.decode(outputs, now_mg_dl), terms

    def _curves(self, cases: Sequence[Case]) -> Curves:
        curves, terms = self._population_curves([case.moments for case in cases])
        calibration.apply(curves, cases, terms)
        return curves

    def calibrate(self, history: History) -> Weights:
        moments = calibration.recent_moments(history)
        curves, terms = self._population_curves([moments])
        return calibration.fit(moments, curves, terms)

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        settings = training.settings
        inputs, targets = _examples(histories, settings["moments_per_person"], training.rng())
        losses = [network_outputs.curve_loss] * (settings["members"] - 1) + [network_outputs.low_loss]
        jitter = np.zeros(INPUTS.width)
        jitter[_SLOW_MOVING_INPUTS] = settings["jitter"]
        return neural.fit_ensemble(
            inputs, targets, network_outputs.OUTPUTS.width, losses, training, dropout=settings["dropout"], jitter=jitter
        )


def _examples(histories: Sequence[History], per_person: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The inputs and the targets of random moments of each history."""
    inputs, targets = [], []
    for history in histories:
        views = [(history, per_person)]
        if len(history) > 1 and np.median(np.diff(history.time_s)) < _MAX_FAST_SENSOR_STEP_S:
            views.append(
                (history.thinned(_THINNED_EVERY), min(per_person, len(history)) // _EXAMPLES_FOR_A_THINNED_ONE)
            )
        for view, count in views:
            moments = ready_moments(view)
            if len(moments) < _MIN_MOMENTS_A_PERSON:
                continue
            moments = moments.take(np.sort(rng.permutation(len(moments))[:count]))
            inputs.append(_partly_hidden_inputs(moments, rng))
            targets.append(network_outputs.targets_at(history, moments))
    require(sum(map(len, inputs)), _MIN_EXAMPLES, "readings to learn from")
    return np.concatenate(inputs), np.concatenate(targets)


def _partly_hidden_inputs(moments: Moments, rng: np.random.Generator) -> Array:
    count = len(moments)
    shortest, longest = np.log(_SHORT_PAST_RANGE_S)
    short_past_s = np.exp(rng.uniform(shortest, longest, count))
    inputs = inputs_at(moments, np.where(rng.random(count) < _SHORT_PAST_SHARE, short_past_s, CONTEXT_S))
    for group, share in ((Group.LOGS, _NO_LOG_SHARE), (Group.CONDITION, _NO_CONDITION_SHARE)):
        inputs[np.ix_(rng.random(count) < share, INPUTS.group_columns(group))] = 0
    return inputs
