"""The default method: dense networks that read the trace, and physiology that adds the logged meals and insulin.

The networks map INPUTS (network_examples.py) to OUTPUTS (network_outputs.py). All but the last learn the mean and
the quantiles, and are averaged. The last learns the chances of a low, since one network that does both does each
worse. A calibration corrects the curves of the trace, and scales the effect of carbs and the hazards by factors that
are never negative. So it cannot turn an entry's effect round.

Joining a mechanistic core to a network follows Zou et al. 2024 (arXiv 2402.17233). They teach the order of
treatments by a loss, and here it holds by construction.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array, History
from app.models import neural
from app.models.base import Training, Weights
from app.models.forecast import calibration, excess_insulin, network_factors, network_losses, network_outputs
from app.models.forecast.base import Case, Forecaster, with_rows
from app.models.forecast.curves import Curves
from app.models.forecast.network_examples import INPUTS, examples, network_inputs_of
from app.models.forecast.network_inputs import InputGroup, inputs_at
from app.models.forecast.network_outputs import LEADS_MIN, OUTPUTS, Factors
from app.models.physiology import basal, refinement
from app.models.physiology.action import MAX_ACTION_S
from app.models.physiology.body import LOG_CONTEXT_S
from app.models.physiology.effects import Effects, effects_at, joined
from app.models.readiness import Moments

_DESIGN = 2

# A calibration corrects the centre from the first network's last layer, and from these.
_CALIBRATED_INPUTS = np.union1d(
    INPUTS.columns("recent_changes", "recent_rises", "log_level", "level", "day_mean", "curvature"),
    INPUTS.group_columns(InputGroup.LIBRE),
)
_CALIBRATED_INPUT_SCALE = np.float32(0.55)  # to the size of the hidden units, so that one penalty suits both

# These hardly change from one reading to the next, and so could serve as a person's fingerprint. Training blurs them.
_SLOW_MOVING_INPUTS = np.union1d(
    INPUTS.columns("earlier_rises", "noise_3_hours", "noise_day"), INPUTS.group_columns(InputGroup.DAY)
)


class _Uncalibrated(NamedTuple):
    """What the networks and the physiology make of some moments, before any calibration."""

    outputs: Array
    terms: Array  # that a calibration may correct the centre from
    effects: Effects
    curves: Curves  # of the trace alone


class QuantileNetwork(Forecaster):
    method = "quantile_net"
    leads_min = LEADS_MIN
    calibration_span_s = calibration.SPAN_S + LOG_CONTEXT_S
    defaults = {
        "design": _DESIGN,
        "members": 4,
        "hidden": [128, 64],
        "moments_per_person": 16_000,
        "altered_share": 0.5,
        "epochs": 6,
        "batch": 1024,
        "learning_rate": 0.004,
        "weight_decay": 0.25,
        "dropout": 0.05,
        "jitter": 0.3,
    }

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        self._layers = neural.stacked(neural.members_of(weights))

    def _uncalibrated(self, moments: Sequence[Moments]) -> _Uncalibrated:
        effects = joined([effects_at(each, LEADS_MIN) for each in moments])
        inputs = network_inputs_of(np.concatenate([inputs_at(each) for each in moments]), effects)
        inputs = neural.standardise(self.weights.arrays, inputs)
        last_layers, member_outputs = neural.forward(self._layers, inputs)
        outputs = network_outputs.averaged(member_outputs)
        terms = np.concatenate([last_layers[0], _CALIBRATED_INPUT_SCALE * inputs[:, _CALIBRATED_INPUTS]], axis=1)
        now_mg_dl = np.concatenate([each.glucose_mg_dl for each in moments])
        return _Uncalibrated(outputs, terms, effects, network_outputs.trace_curves(outputs, now_mg_dl))

    def _curves(self, cases: Sequence[Case]) -> Curves:
        moments = [case.moments for case in cases]
        outputs, terms, effects, curves = self._uncalibrated(moments)
        calibration.apply(curves, LEADS_MIN, cases, terms)
        factors = Factors.of_population(len(outputs))
        factors.hazards[:] = network_outputs.STRANGER_HAZARD_FACTORS
        for case, rows in with_rows(cases):
            if case.calibration is not None:
                factors.carbs[rows] = case.calibration.arrays["carbs_factors"]
                factors.hazards[rows] = case.calibration.arrays["hazard_factors"]
        network_outputs.correct_trace(
            curves.mean,
            curves.quantiles,
            np.concatenate([each.glucose_mg_dl for each in moments]),
            np.concatenate([each.slow for each in moments]),
            np.concatenate([each.ceiling_mg_dl for each in moments]),
        )
        _add_entries(curves, outputs, effects, factors)
        return curves

    def calibrate(self, history: History) -> Weights:
        """Entries that are still acting are left out, or logging one would change the answer in a second way."""
        moments = calibration.recent_moments(history)
        settled_s = history.time_s[-1] - MAX_ACTION_S
        settled = replace(history.until(settled_s), rates=basal.ended_by(history.rates, settled_s))
        moments = replace(moments, history=history.with_logs_of(settled))
        outputs, terms, effects, of_trace = self._uncalibrated([moments])

        def with_entries(factors: Factors) -> Curves:
            curves = deepcopy(of_trace)
            _add_entries(curves, outputs, effects, factors)
            return curves

        factors = Factors.of_population(len(moments))
        rises = network_outputs.learned_rises(outputs, network_outputs.forcings_of(effects))
        factors.carbs[:] = carbs_factors = network_factors.of_carbs(moments, with_entries(factors), rises)
        curves = with_entries(factors)
        fitted = calibration.fit(moments, curves, LEADS_MIN, terms)
        refined = refinement.refine(settled)
        arrays = {"carbs_factors": carbs_factors, "hazard_factors": network_factors.of_hazards(moments, curves)}
        arrays |= refinement.as_arrays(refined, history)
        summary = {name: round(value, 3) for name, value in refined._asdict().items()}
        return Weights(fitted.arrays | arrays, fitted.settings | summary)

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        settings = training.settings
        if training.start is not None and training.start.settings.get("design") != _DESIGN:
            training = replace(training, start=None)
        inputs, targets = examples(histories, settings, training.rng())
        losses = [network_losses.curve_loss] * (settings["members"] - 1) + [network_losses.low_loss]
        jitter = np.zeros(INPUTS.width)
        jitter[_SLOW_MOVING_INPUTS] = settings["jitter"]
        return neural.fit_ensemble(
            inputs, targets, OUTPUTS.width, losses, training, dropout=settings["dropout"], jitter=jitter
        )


def _add_entries(curves: Curves, outputs: Array, effects: Effects, factors: Factors) -> None:
    excess = excess_insulin.of(curves, effects)
    network_outputs.add_entries(curves, outputs, effects, factors)
    excess_insulin.add(curves, excess)
