"""The forecasts that the rule `low_soon` reads. One that fails or is slow must not hold back a low or a high."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import NamedTuple, TypeAlias, cast

from app.glucose.simulated import simulate
from app.models import catalog
from app.models.alerts.observations import Observation, with_forecasts
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.readiness import Moments, ready_moment
from app.services.context import Context
from app.store.records.histories import ForecastInput

ByPatient: TypeAlias = dict[int, list[Observation]]

_MAX_WAIT_S = 3  # a full round's forecasts take a small part of this

_log = logging.getLogger("glycast.alerts")


class WantedForecast(NamedTuple):
    patient: ForecastInput
    moments: Moments


class AlertForecaster:
    def __init__(self, context: Context) -> None:
        self._context = context

    def observations(self, tenant_id: int, wanted: Sequence[WantedForecast]) -> ByPatient:
        """One for each moment. A patient whose forecast fails is left out."""
        try:
            model = self._context.model_of(tenant_id, wanted[0].patient.version)
        except Exception:
            _log.exception("alerts were checked without the forecast's model")
            return {}
        return self._each_possible(cast(Forecaster, model), wanted)

    def _each_possible(self, model: Forecaster, wanted: Sequence[WantedForecast]) -> ByPatient:
        try:
            cases = [Case(each.moments, self._context.calibrations.of(each.patient)) for each in wanted]
            found = with_forecasts(model, cases)
            if any(math.isnan(cast(float, observation.chance)) for own in found for observation in own):
                raise FloatingPointError  # or it would pass for no chance of a low
        except Exception:
            if half := len(wanted) // 2:
                return self._each_possible(model, wanted[:half]) | self._each_possible(model, wanted[half:])
            _log.exception("alerts were checked without a forecast")
            return {}
        return {each.patient.patient_id: own for each, own in zip(wanted, found, strict=True)}


class BackgroundForecaster(AlertForecaster):
    """It waits only briefly for a thread. While that loads or compiles a model, it leaves everyone out."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._thread = ThreadPoolExecutor(1, "alert-forecasts")
        self._start(self._warm_up)

    def observations(self, tenant_id: int, wanted: Sequence[WantedForecast]) -> ByPatient:
        if not self._ends_in_time():
            return {}
        self._start(partial(super().observations, tenant_id, wanted))
        return self._work.result() if self._ends_in_time() else {}

    def _start(self, work: Callable[[], ByPatient]) -> None:
        self._work: Future[ByPatient] = self._thread.submit(work)
        self._deadline_s = time.monotonic() + _MAX_WAIT_S

    def _ends_in_time(self) -> bool:
        return bool(wait([self._work], timeout=max(self._deadline_s - time.monotonic(), 0)).done)

    def _warm_up(self) -> ByPatient:
        """Load the shipped model and its kernels before the first check needs them. A fault here recurs there."""
        now_s = time.time()
        model = self._context.registry.shipped(Forecaster.kind, catalog.method_class(Forecaster.kind).method).model
        moment = ready_moment(simulate(now_s - CONTEXT_S, now_s).with_bolus(now_s, 1.0), now_s)
        with_forecasts(cast(Forecaster, model), [Case(moment, None)])
        return {}
