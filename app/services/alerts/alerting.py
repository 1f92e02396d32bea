"""Check patients' rules against their present, many patients at a time, and write the events that follow."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from app.glucose.units import HOUR_S, MINUTE_S
from app.ingest.settling.settle import MAX_AHEAD_S
from app.models import catalog, trend
from app.models.alerts import episodes, observations
from app.models.alerts.episodes import Rules, Signal
from app.models.alerts.observations import Observation
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.meal_detection import rises
from app.models.physiology.body import LOG_CONTEXT_S
from app.models.readiness import READY, STALE, Moments, moments_of
from app.services.answers import SHARE_DECIMALS, warnings_of
from app.services.context import Context
from app.services.events.payloads import EventData, new_event
from app.store.alerts import alerts, checks
from app.store.alerts.alerts import AlertState
from app.store.alerts.checks import Claimed
from app.store.db.database import UNREACHABLE, Connection, to_time
from app.store.events import log
from app.store.events.log import NewEvent
from app.store.records import histories
from app.store.records.histories import ForecastInput

_MAX_PATIENTS = 200  # in one round
_MAX_AGE_S = 15 * MINUTE_S  # a reading that is no longer the newest raises no alarm after this
_MAX_SILENCE_TOLD_LATE_S = HOUR_S  # an older one is the end of an import, and no news

_log = logging.getLogger("glycast.alerts")


@dataclass(slots=True)
class _PatientCheck:
    """A patient with rules, and the moments at which they are checked."""

    patient: ForecastInput
    state: AlertState
    moments: Moments
    observations: list[Observation] = field(default_factory=list)  # one for each moment


def check_queued(context: Context) -> bool:
    """Do one round of the queued checks, and tell whether there were any."""
    with context.database.transaction() as connection:
        claimed = checks.claim(connection, "rules", _MAX_PATIENTS)
        by_tenant: dict[int, list[Claimed]] = defaultdict(list)
        for each in claimed:
            by_tenant[each.tenant_id].append(each)
        events = [
            event for tenant_id, own in by_tenant.items() for event in _check(context, connection, tenant_id, own)
        ]
        log.add(connection, events)
    return bool(claimed)


def report_stale_sensors(context: Context) -> bool:
    """Write an event for each sensor that has just been silent for too long, and tell whether there were any."""
    with context.database.transaction() as connection:
        events = []
        for sensor in alerts.claim_stale_sensors(connection, _MAX_PATIENTS):
            data = EventData(
                patient_id=sensor.patient_name, last_reading_at=sensor.newest_reading_at, minutes=sensor.stale_min
            )
            events.append(new_event(sensor.tenant_id, sensor.patient_id, "readings.stale", data))
        log.add(connection, events)
    return bool(events)


def _check(context: Context, connection: Connection, tenant_id: int, claimed: list[Claimed]) -> list[NewEvent]:
    now_s = time.time()
    uploads_s = {each.patient_id: each.reading_times_s for each in claimed}
    states = alerts.lock_states(connection, uploads_s)
    method = catalog.method_class(Forecaster.kind).method
    query = histories.ForecastInputQuery(
        tenant_id,
        [each.patient_name for each in claimed],
        method=method,
        shipped_version=context.registry.shipped_version(Forecaster.kind, method),
        start_s=now_s - CONTEXT_S - HOUR_S,
        log_start_s=now_s - LOG_CONTEXT_S - _MAX_AGE_S,
        end_s=now_s + MAX_AHEAD_S,
    )
    patients = [each for each in histories.load_forecast_inputs(connection, query) if len(each.history)]
    patient_checks = [
        _patient_check(patient, states[patient.patient_id], uploads_s[patient.patient_id], now_s)
        for patient in patients
        if patient.patient_id in states
    ]
    _add_forecasts_where_possible(context, connection, tenant_id, patient_checks)

    events = [event for check in patient_checks for event in _advance(tenant_id, check)]
    for check in patient_checks:
        _set_stale_time(check.state, check.patient.history.time_s.item(-1), now_s)
    alerts.save(connection, [check.state for check in patient_checks])
    rising = [patient.patient_id for patient in patients if rises.has_risen_since(patient.history, now_s - _MAX_AGE_S)]
    checks.add_for_meals(connection, rising)
    return events


def _patient_check(patient: ForecastInput, state: AlertState, uploads_s: list[float], now_s: float) -> _PatientCheck:
    """The rules see the present, and before it the end of each upload that they have yet to see, if it is recent."""
    history = patient.history
    newest_s = history.time_s.item(-1)
    since_s = max(now_s - _MAX_AGE_S, state.checked_until_s or 0)
    earlier_s = [time_s for time_s in uploads_s if since_s < time_s < newest_s]
    present_s = max(newest_s, now_s)  # not the reading's time, so that a dose logged since then counts
    moments = moments_of(history, np.array([*earlier_s, present_s]))
    moments = moments.take(moments.verdict != STALE)
    return _PatientCheck(patient, state, moments, observations.of_readings(moments))


def _add_forecasts_where_possible(
    context: Context, connection: Connection, tenant_id: int, patient_checks: list[_PatientCheck]
) -> None:
    """A damaged model or calibration must not hide a low, nor cost other patients their forecasts."""
    try:
        _add_forecasts(context, connection, tenant_id, patient_checks)
    except UNREACHABLE:
        raise
    except Exception:  # of any kind, since the round would otherwise be tried again for ever
        if len(patient_checks) == 1:
            _log.exception("alerts were checked without a forecast")
            return
        for check in patient_checks:
            _add_forecasts_where_possible(context, connection, tenant_id, [check])


def _add_forecasts(
    context: Context, connection: Connection, tenant_id: int, patient_checks: list[_PatientCheck]
) -> None:
    """Give each observation its forecast, where a rule needs one and the readings allow it."""
    wanted = []
    for check in patient_checks:
        ready = np.flatnonzero(check.moments.verdict == READY)
        if check.state.rules.low_soon_chance and len(ready):
            wanted.append((check, ready))
    if not wanted:
        return
    cases = [Case(check.moments.take(ready), context.calibrations.of(check.patient)) for check, ready in wanted]
    version = patient_checks[0].patient.version
    model = cast(Forecaster, context.registry.load(connection, tenant_id, version).model)
    for (check, ready), with_forecasts in zip(wanted, observations.with_forecasts(model, cases), strict=True):
        for index, observation in zip(ready, with_forecasts, strict=True):
            check.observations[index] = observation


def _advance(tenant_id: int, check: _PatientCheck) -> Iterator[NewEvent]:
    state, patient = check.state, check.patient
    for index, observation in enumerate(check.observations):
        state.episodes, signals = episodes.advance(state.rules, state.episodes, observation)
        state.checked_until_s = observation.time_s
        for signal in signals:
            data = _glucose_data(patient.name, state.rules, observation, signal)
            rate = trend.rate_mg_dl_per_min(moments_of(patient.history, np.array([observation.time_s])))
            data["trend"] = None if rate is None else trend.trend_of(rate)
            data["rate_per_min"] = rate
            data["repeat"] = False
            data["warnings"] = warnings_of(check.moments.notices(index), simulated=patient.simulated)
            yield new_event(tenant_id, patient.patient_id, f"glucose.{signal.name}", data)


def _glucose_data(patient_name: str, rules: Rules, observation: Observation, signal: Signal) -> EventData:
    data = EventData(patient_id=patient_name, time=to_time(observation.time_s), glucose=observation.glucose_mg_dl)
    if signal.name == "recovered":
        data["episode"] = signal.side
    elif signal.name == "low_soon":
        is_likely = observation.chance is None or observation.chance >= cast(float, rules.low_soon_chance)
        data["chance"] = None if observation.chance is None else round(observation.chance, SHARE_DECIMALS)
        data["cause"] = "insulin" if observation.insulin_brings_low and not is_likely else "chance"
    else:
        data["limit"] = cast(float, rules.low_mg_dl if signal.name == "low" else rules.high_mg_dl)
    return data


def _set_stale_time(state: AlertState, newest_s: float, now_s: float) -> None:
    """Say when `report_stale_sensors` is to tell of this patient. A silence that was told of is not told again."""
    state.stale_s = None
    if state.rules.stale_min is None:
        return
    stale_s = newest_s + state.rules.stale_min * MINUTE_S
    if stale_s > now_s:
        state.is_silent = False
    if not state.is_silent and stale_s > now_s - _MAX_SILENCE_TOLD_LATE_S:
        state.stale_s = stale_s
