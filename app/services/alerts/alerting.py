"""Check patients' rules against their present, many patients at a time, and write the events that follow.

A check that cannot be finished does what it can, and goes back in the queue with its age. So it is tried again, and
shows as a delay if that does not help.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import cast

import numpy as np

from app.errors import Unavailable
from app.glucose.units import HOUR_S, MINUTE_S
from app.ingest.settling.settle import MAX_AHEAD_S
from app.models import catalog
from app.models.alerts import episodes, observations
from app.models.alerts.observations import Observation
from app.models.forecast.base import CONTEXT_S, Forecaster
from app.models.meal_detection import rises
from app.models.physiology.body import LOG_CONTEXT_S
from app.models.readiness import READY, STALE, Moments, moments_of
from app.services.alerts import glucose_events, stale_sensors
from app.services.alerts.fault_isolation import in_halves
from app.services.alerts.forecasting import AlertForecaster, BackgroundForecaster, Observe, WantedForecast
from app.services.context import Context
from app.store.alerts import checks, delays, states
from app.store.alerts.checks import Claimed
from app.store.alerts.states import AlertState
from app.store.db.database import Connection
from app.store.events import log
from app.store.events.log import NewEvent
from app.store.records import histories
from app.store.records.histories import ForecastInput

_MAX_PATIENTS = 200  # in one round
_MAX_AGE_S = 15 * MINUTE_S  # a reading that is no longer the newest raises no alarm after this


@dataclass(slots=True)
class _PatientCheck:
    """A patient with rules, and the moments at which they are checked."""

    claimed: Claimed
    patient: ForecastInput
    state: AlertState
    moments: Moments
    observations: list[Observation] = field(default_factory=list)  # one for each moment


def check_queued(context: Context, background: BackgroundForecaster | None = None) -> bool:
    """Do one round of the queued checks, and tell whether there were any. The default waits for every forecast."""
    with context.database.transaction() as connection:
        claimed = checks.claim(connection, "rules", _MAX_PATIENTS)
        if not claimed:
            return False
        claimed.sort(key=attrgetter("tenant_id", "patient_id"))  # the order in which every worker takes its locks
        observe = background.begin_round() if background else AlertForecaster(context).observations
        check = _Round(context, connection, observe).check
        events, failed = in_halves(check, claimed, fault_message="a patient's alerts could not be checked")
        _postpone(connection, failed)
        arrivals = {each.patient_id: each.arrived_at for each in claimed}
        delays.count_events(connection, [arrivals[cast(int, event.patient_id)] for event in events])
    return True


@dataclass(frozen=True, slots=True)
class _Round:
    context: Context
    connection: Connection
    observe: Observe

    def check(self, claimed: Sequence[Claimed]) -> list[NewEvent]:
        """The events that were written."""
        with self.connection.begin_nested():
            by_tenant = groupby(claimed, attrgetter("tenant_id"))
            patient_checks = [check for tenant_id, own in by_tenant for check in self._load(tenant_id, list(own))]
            without_forecast = self._add_forecasts(patient_checks)
            _postpone(self.connection, without_forecast)

            events = [event for check in patient_checks for event in _advance(check)]
            now_s = time.time()
            for check in patient_checks:
                stale_sensors.plan(check.state, newest_s=check.patient.history.time_s.item(-1), now_s=now_s)
            states.save(self.connection, [check.state for check in patient_checks])
            log.add(self.connection, events)
        return events

    def _load(self, tenant_id: int, claimed: list[Claimed]) -> list[_PatientCheck]:
        """Of those who have rules and readings. Whoever's glucose is rising also gets a check for a meal."""
        by_id = {each.patient_id: each for each in claimed}
        locked = states.lock_all(self.connection, tenant_id, by_id)
        now_s = time.time()
        patients = self._patients_with_readings(tenant_id, claimed, now_s)
        rising = [each.patient_id for each in patients if rises.has_risen_since(each.history, now_s - _MAX_AGE_S)]
        checks.add_for_meals(self.connection, rising)
        return [
            _patient_check(by_id[patient.patient_id], patient, locked[patient.patient_id], now_s)
            for patient in patients
            if patient.patient_id in locked
        ]

    def _patients_with_readings(self, tenant_id: int, claimed: list[Claimed], now_s: float) -> list[ForecastInput]:
        method = catalog.method_class(Forecaster.kind).method
        shipped_version = method  # which is no version, so that without one only the forecasts fail
        with suppress(Unavailable):
            shipped_version = self.context.registry.shipped_version(Forecaster.kind, method)
        query = histories.ForecastInputQuery(
            tenant_id,
            [each.patient_name for each in claimed],
            method=method,
            shipped_version=shipped_version,
            start_s=now_s - CONTEXT_S - HOUR_S,
            log_start_s=now_s - LOG_CONTEXT_S - _MAX_AGE_S,
            end_s=now_s + MAX_AHEAD_S,
        )
        return [each for each in histories.load_forecast_inputs(self.connection, query) if len(each.history)]

    def _add_forecasts(self, patient_checks: list[_PatientCheck]) -> list[Claimed]:
        """Where a rule needs one and the readings allow it. Returns the checks whose forecast could not be had."""
        with_rule = [check for check in patient_checks if check.state.rules.low_soon_chance]
        due = [(check, ready) for check in with_rule if len(ready := np.flatnonzero(check.moments.verdict == READY))]
        wanted = [
            WantedForecast(
                check.claimed.tenant_id, check.patient, check.moments.take(ready), check.claimed.checks[-1].id
            )
            for check, ready in due
        ]
        found = self.observe(wanted)
        for check, ready in due:
            waiting = (check.observations[index]._replace(awaits_forecast=True) for index in ready)
            for index, observation in zip(ready, found.get(check.patient.patient_id, waiting), strict=True):
                check.observations[index] = observation
        return [check.claimed for check, _ in due if check.patient.patient_id not in found]


def _postpone(connection: Connection, claimed: Sequence[Claimed]) -> None:
    checks.postpone(connection, claimed, readings_since_s=time.time() - _MAX_AGE_S)


def _patient_check(claimed: Claimed, patient: ForecastInput, state: AlertState, now_s: float) -> _PatientCheck:
    """The rules see the present, and before it the end of each upload that they have yet to see, if it is recent."""
    history = patient.history
    newest_s = history.time_s.item(-1)
    since_s = max(now_s - _MAX_AGE_S, state.checked_until_s or 0)
    earlier_s = [time_s for time_s in claimed.reading_times_s if since_s < time_s < newest_s]
    present_s = max(newest_s, now_s)  # not the reading's time, so that a dose logged since then counts
    moments = moments_of(history, np.array([*earlier_s, present_s]))
    moments = moments.take(moments.verdict != STALE)
    return _PatientCheck(claimed, patient, state, moments, observations.of_readings(moments))


def _advance(check: _PatientCheck) -> list[NewEvent]:
    state = check.state
    events = []
    for index, observation in enumerate(check.observations):
        snoozed = state.snooze.held_at(observation.time_s)
        state.episodes, signals = episodes.advance(state.rules, state.episodes, observation, snoozed)
        state.snooze = state.snooze.after(signals)
        state.checked_until_s = observation.time_s
        events += [
            glucose_events.of_signal(
                signal, check.claimed.tenant_id, check.patient, state.rules, observation, check.moments.notices(index)
            )
            for signal in signals
        ]
    return events
