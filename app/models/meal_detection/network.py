"""The default detector: small dense networks that see a rise both in mg/dL and against the person's own day."""

from collections.abc import Sequence

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array, History
from app.models import neural
from app.models.base import Training, Weights
from app.models.logistic import logistic
from app.models.meal_detection.base import Detector, cross_entropy, examples
from app.models.meal_detection.rises import Rises

_SPANS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24])
_HARMONICS = 6
_DAY_PENALTY, _INPUT_PENALTY = 30.0, 150.0


def _inputs(rises: Rises) -> Array:
    lags, (mean, sd, usual) = rises.lags[:, _SPANS], rises.day.T.astype(np.float32)
    changes, angle = lags[:, :-1] - lags[:, 1:], (2 * np.pi * rises.day_fraction).astype(np.float32)
    age_min, rise = ((rises.time_s - rises.valley_s) / 60).astype(np.float32), rises.rise.astype(np.float32)
    columns = [
        *np.arcsinh(changes / 6).T,
        *np.arcsinh(changes[:, :6] / usual[:, None]).T,
        *(
            np.log(each)
            for each in (lags[:, 0], np.maximum(lags[:, 0] - rise - 30, 5), rise, rise / usual, mean, sd, usual)
        ),
        np.arcsinh((lags[:, 0] - rise - mean) / sd),
        np.log(rises.lags[:, 12:].std(1) + 1),
        age_min / 30,
        rises.seen.mean(1, dtype=np.float32),
        rises.slow,
        *(wave(harmonic * angle) for harmonic in (1, 2, 3, 4) for wave in (np.sin, np.cos)),
    ]
    return np.array(columns, np.float32).T


def _regressors(rises: Rises, x: Array) -> Array:
    angles = 2 * np.pi * rises.day_fraction[:, None] * np.arange(1, _HARMONICS + 1)
    return np.column_stack([np.sin(angles), np.cos(angles), x[:, :-8]])


class RiseNetwork(Detector):
    method = "rise_net"
    defaults = {
        "members": 3,
        "hidden": [48, 24],
        "epochs": 12,
        "batch": 256,
        "learning_rate": 0.004,
        "weight_decay": 0.3,
    }

    def _population(self, rises: Rises) -> tuple[Array, Array]:
        """The scores before any calibration, and what one may correct them from."""
        x = neural.standardise(self.weights.arrays, _inputs(rises))
        runs = [neural.forward(layers, x) for layers in neural.members_of(self.weights)]
        return np.mean([output[:, 0] for _, output in runs], axis=0), x

    def scores(self, rises: Rises, personal: Weights | None = None) -> Array:
        scores, x = self._population(rises)
        if personal is None or "correction" not in personal.arrays:
            return scores
        return np.asarray(scores + _regressors(rises, x) @ personal.arrays["correction"])

    def _calibrate_scores(self, history: History, rises: Rises) -> Weights:
        """When this patient has eaten in the past, and how their meals have looked."""
        try:
            past, y = examples([(history, rises)])
        except Refusal:
            return Weights()
        scores, x = self._population(past)
        x = _regressors(past, x)
        penalty = np.where(np.arange(x.shape[1]) < 2 * _HARMONICS, _DAY_PENALTY, _INPUT_PENALTY)
        # The intercept is fitted and then dropped, since the threshold takes its place.
        correction = logistic(np.column_stack([x, np.ones(len(x))]), y[:, 0], np.append(penalty, 1), scores)
        return Weights({"correction": correction[:-1].astype(np.float32)})

    @classmethod
    def _fit_scores(cls, records: Sequence[tuple[History, Rises]], training: Training) -> dict[str, Array]:
        rises, y = examples(records)
        losses = [cross_entropy] * training.settings["members"]
        return neural.fit_ensemble(_inputs(rises), y, 1, losses, training, dropout=0.1, jitter=np.float32(0.15))
