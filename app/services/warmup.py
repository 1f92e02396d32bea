"""Load the shipped models and compile their kernels, so that the first request does not wait for either."""

import io
import subprocess
import sys

import numpy as np
from numba.core import event

from app.glucose import consensus, merging
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.ingest import files
from app.models import catalog
from app.models.forecast.base import Case, Forecaster
from app.models.hypo_risk.base import RiskModel
from app.models.meal_detection.base import Detector
from app.models.meal_response.base import MealResponder
from app.models.readiness import fit_moment
from app.settings import Settings
from app.store.registry import Registry

_AT_S = 20_000 * DAY_S
_MEAL = np.array([50, np.nan, np.nan, np.nan, np.nan])


class _NotCached(BaseException):
    """Not an Exception, which numba would wrap."""


class _StopAtCompile(event.Listener):
    def on_start(self, _event: object) -> None:
        raise _NotCached

    def on_end(self, _event: object) -> None:
        pass


def warm(registry: Registry) -> None:
    """Compiling leaves some 200 MB behind, so on a first start a child does it and fills numba's cache."""
    try:
        with event.install_listener("numba:compile", _StopAtCompile()):
            _exercise(registry)
    except _NotCached:
        subprocess.run([sys.executable, "-P", "-m", __name__], check=False)
        _exercise(registry)


def _exercise(registry: Registry) -> None:
    history = simulate(_AT_S - 8 * DAY_S, _AT_S)
    merging.classify(history.time_s, history.glucose_mg_dl, history.time_s, history.time_s, history.glucose_mg_dl)
    consensus.measures(history, "mg/dL")
    files.read(io.BytesIO(b'[{"time": 0, "glucose": 100}]'))
    moment = fit_moment(history, _AT_S)
    for kind, methods in catalog.METHODS.items():
        for method in methods:
            match registry.shipped(kind, method).model:
                case Forecaster() as model:
                    model.forecast([Case(moment, None if model.is_slow else model.calibrate(history))])
                case MealResponder() as model:
                    model.respond(moment, _MEAL)
                case RiskModel() as model:
                    model.assess(history, _AT_S)
                case Detector() as model:
                    model.flags(history)


if __name__ == "__main__":
    _exercise(Registry(Settings().model_stores))
