"""Load the shipped models and compile their kernels, so that the first request does not wait for either."""

from typing import cast

from app.glucose import merging
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.models import catalog
from app.models.forecast.base import Case, Forecaster
from app.models.readiness import fit_moment
from app.services.context import Context

_AT_S = 8 * DAY_S


def warm(context: Context) -> None:
    history = simulate(0, _AT_S)
    merging.classify(history.time_s, history.glucose_mg_dl, history.time_s, history.time_s, history.glucose_mg_dl)
    moment = fit_moment(history, _AT_S)
    for method in catalog.METHODS[Forecaster.kind]:
        forecaster = cast(Forecaster, context.registry.shipped(Forecaster.kind, method).model)
        forecaster.forecast([Case(moment, None if forecaster.is_slow else forecaster.calibrate(history))])
