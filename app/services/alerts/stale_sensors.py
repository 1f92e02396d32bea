"""Tell of sensors that have fallen silent."""

import time
from collections.abc import Sequence
from copy import copy
from functools import partial
from operator import attrgetter
from typing import cast

from app.models.alerts import silences
from app.models.alerts.silences import Silence
from app.services.alerts.fault_isolation import in_halves
from app.services.context import Context
from app.services.events.payloads import EventData, new_event
from app.store.alerts import states
from app.store.alerts.states import AlertState, StaleSensor
from app.store.db.database import Connection
from app.store.events import log
from app.store.events.log import NewEvent

_MAX_PATIENTS = 200  # in one round


def report(context: Context) -> bool:
    """Write an event for each sensor whose time has come, and tell whether there were any."""
    with context.database.transaction() as connection:
        sensors = states.lock_stale_sensors(connection, _MAX_PATIENTS)
        sensors.sort(key=attrgetter("tenant_id"))  # the order in which every worker locks the tenants' logs
        tell_all = partial(_tell_all, connection)
        events, failed = in_halves(tell_all, sensors, fault_message="a patient's silence could not be told of")
        states.postpone_silences(connection, [sensor.state.patient_id for sensor in failed])
    return bool(events)


def plan(state: AlertState, *, newest_s: float, now_s: float) -> None:
    """Say when `report` is to tell of this patient."""
    was_silent = state.silence.is_silent
    since_s = silences.counted_since_s(state.silence, newest_s=newest_s, checked_until_s=state.checked_until_s)
    state.silence = silences.planned(
        state.rules, state.episodes, state.snooze, state.silence, since_s=since_s, now_s=now_s
    )
    if was_silent and not state.silence.is_silent:
        state.snooze = state.snooze.without(["stale"])


def _tell_all(connection: Connection, sensors: Sequence[StaleSensor]) -> list[NewEvent]:
    copies = [sensor._replace(state=copy(sensor.state)) for sensor in sensors]  # a retry needs the states as they were
    with connection.begin_nested():
        events = [event for sensor in copies if (event := _tell(sensor, time.time()))]
        states.save(connection, [sensor.state for sensor in copies])
        log.add(connection, events)
    return events


def _tell(sensor: StaleSensor, now_s: float) -> NewEvent | None:
    """The time is planned anew, since the tenant's default rules may have changed."""
    state = sensor.state
    newest_s = sensor.newest_reading_at.timestamp() if sensor.newest_reading_at else 0.0
    plan(state, newest_s=newest_s, now_s=now_s)
    if state.silence.stale_at_s is None or state.silence.stale_at_s > now_s:
        return None
    data = EventData(
        patient_id=sensor.patient_name,
        last_reading_at=sensor.newest_reading_at,
        minutes=cast(int, silences.allowed_min(state.rules, state.episodes)),
        episode="low" if state.episodes.low else "high" if state.episodes.high else None,
        repeat=state.silence.is_silent,
    )
    state.silence = Silence(state.silence.since_s, is_silent=True, told_s=now_s)
    plan(state, newest_s=newest_s, now_s=now_s)
    return new_event(sensor.tenant_id, state.patient_id, "readings.stale", data)
