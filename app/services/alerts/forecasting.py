"""The forecasts that the rule `low_soon` reads. One that fails or is slow must not hold back a low or a high."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, cast

from app.glucose.simulated import simulate
from app.glucose.units import MINUTE_S
from app.models import catalog
from app.models.alerts.observations import Observation, with_forecasts
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.readiness import Moments, ready_moment
from app.services.alerts.fault_isolation import in_halves
from app.services.context import Context
from app.store.records.histories import ForecastInput

ByPatient: TypeAlias = dict[int, list[Observation]]

_MAX_WAIT_S = 3  # in one round, whose forecasts take a small part of this
_KEEP_LATE_S = 5 * MINUTE_S  # by then the check has been tried again, here or by another worker

_log = logging.getLogger("glycast.alerts")


class WantedForecast(NamedTuple):
    tenant_id: int
    patient: ForecastInput
    moments: Moments
    check_id: int  # of the patient's newest check, so it changes whenever their records do


Observe: TypeAlias = Callable[[Sequence[WantedForecast]], ByPatient]


class AlertForecaster:
    def __init__(self, context: Context) -> None:
        self._context = context

    def observations(self, wanted: Sequence[WantedForecast]) -> ByPatient:
        """One for each moment. A patient whose forecast fails is left out."""
        found: ByPatient = {}
        for tenant_id, own in _by_tenant(wanted):
            found |= self._of_tenant(tenant_id, own)
        return found

    def warm_up(self) -> None:
        """Load the shipped model and its kernels before the first check needs them. A fault here recurs there."""
        now_s = time.time()
        model = self._context.registry.shipped(Forecaster.kind, catalog.method_class(Forecaster.kind).method).model
        moment = ready_moment(simulate(now_s - CONTEXT_S, now_s).with_bolus(now_s, 1.0), now_s)
        with_forecasts(cast(Forecaster, model), [Case(moment, None)])

    def _of_tenant(self, tenant_id: int, wanted: Sequence[WantedForecast]) -> ByPatient:
        try:
            model = self._context.model_of(tenant_id, wanted[0].patient.version)
        except Exception:
            _log.exception("alerts were checked without the forecast's model")
            return {}
        forecast = partial(self._forecast, cast(Forecaster, model))
        found, _ = in_halves(forecast, wanted, fault_message="alerts were checked without a forecast")
        return dict(found)

    def _forecast(self, model: Forecaster, wanted: Sequence[WantedForecast]) -> list[tuple[int, list[Observation]]]:
        cases = [Case(each.moments, self._context.calibrations.of(each.patient)) for each in wanted]
        found = with_forecasts(model, cases)
        if any(math.isnan(cast(float, observation.chance)) for own in found for observation in own):
            raise FloatingPointError  # or it would pass for no chance of a low
        return [(each.patient.patient_id, own) for each, own in zip(wanted, found, strict=True)]


@dataclass(slots=True)
class _Submitted:
    """A patient's forecast, which is one of a batch."""

    tenant_id: int
    check_id: int
    batch: Future[ByPatient]
    deadline_s: float  # nobody waits for it after this
    is_collected: bool = False


class BackgroundForecaster:
    """It gives each tenant a thread, and a round one deadline for all. A late forecast is kept for its check's retry.

    Only one thread may call it.
    """

    def __init__(self, forecaster: AlertForecaster) -> None:
        self._forecaster = forecaster
        self._threads: dict[int, ThreadPoolExecutor] = {}  # by tenant
        self._submitted: dict[int, _Submitted] = {}  # by patient
        warming = ThreadPoolExecutor(1, "alert-warm-up")
        self._warm_up = warming.submit(forecaster.warm_up)
        self._warm_up_deadline_s = time.monotonic() + _MAX_WAIT_S
        warming.shutdown(wait=False)

    def begin_round(self) -> Observe:
        """As `AlertForecaster.observations`, but it also leaves out whoever's forecast is late."""
        self._forget_finished()
        return partial(self._observations, deadline_s=time.monotonic() + _MAX_WAIT_S)

    def _observations(self, wanted: Sequence[WantedForecast], *, deadline_s: float) -> ByPatient:
        if not wanted or not _ends_by(self._warm_up, self._warm_up_deadline_s):
            return {}
        for tenant_id, own in _by_tenant([each for each in wanted if self._is_to_submit(each)]):
            self._submit(tenant_id, own, deadline_s)
        return {each.patient.patient_id: found for each in wanted if (found := self._collect(each))}

    def _is_to_submit(self, wanted: WantedForecast) -> bool:
        """A patient has one forecast under way at most, so that a thread which hangs gathers no backlog."""
        earlier = self._submitted.get(wanted.patient.patient_id)
        return earlier is None or (earlier.check_id != wanted.check_id and earlier.batch.done())

    def _submit(self, tenant_id: int, wanted: Sequence[WantedForecast], deadline_s: float) -> None:
        """A batch that queues behind a late one is late from the start, so that no round waits for it in vain."""
        ahead = [each for each in self._submitted.values() if each.tenant_id == tenant_id and not each.batch.done()]
        deadline_s = min((each.deadline_s for each in ahead), default=deadline_s)
        if tenant_id not in self._threads:
            self._threads[tenant_id] = ThreadPoolExecutor(1, "alert-forecasts")
        batch = self._threads[tenant_id].submit(self._forecaster.observations, wanted)
        for each in wanted:
            self._submitted[each.patient.patient_id] = _Submitted(tenant_id, each.check_id, batch, deadline_s)

    def _collect(self, wanted: WantedForecast) -> list[Observation]:
        """Empty if it is late, has failed, or was made of records that have changed since."""
        submitted = self._submitted[wanted.patient.patient_id]
        if submitted.check_id != wanted.check_id or not _ends_by(submitted.batch, submitted.deadline_s):
            return []
        submitted.is_collected = True
        found = submitted.batch.result().get(wanted.patient.patient_id, [])
        return found[-len(wanted.moments) :]  # a retry no longer asks for the readings before the newest

    def _forget_finished(self) -> None:
        """Not before the next round, since one that meets a fault asks again for each of its halves."""
        expired_s = time.monotonic() - _KEEP_LATE_S
        for patient_id, submitted in list(self._submitted.items()):
            if submitted.is_collected or (submitted.deadline_s < expired_s and submitted.batch.done()):
                del self._submitted[patient_id]
        for tenant_id in self._threads.keys() - {each.tenant_id for each in self._submitted.values()}:
            self._threads.pop(tenant_id).shutdown(wait=False)


def _by_tenant(wanted: Sequence[WantedForecast]) -> list[tuple[int, list[WantedForecast]]]:
    tenant_of = attrgetter("tenant_id")
    return [(tenant_id, list(own)) for tenant_id, own in groupby(sorted(wanted, key=tenant_of), tenant_of)]


def _ends_by(work: Future[Any], deadline_s: float) -> bool:
    return bool(wait([work], timeout=max(deadline_s - time.monotonic(), 0)).done)
