"""What the checks of a patient's rules remember from one reading to the next."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.models.alerts.episodes import Episode, OpenEpisodes
from app.models.alerts.rules import Rules
from app.models.alerts.silences import Silence
from app.models.alerts.snoozes import Snooze
from app.store.alerts import rules
from app.store.db.database import Connection, to_time
from app.store.db.rows import Row, any_of, as_record
from app.store.db.tables import alerts, checks, patients

_SILENCE_RETRY = timedelta(seconds=10)
_RENAMED_FIELDS = {"alarm": "signalled_level"}  # of an episode, as release 0.2.0 stored them

_log = logging.getLogger("glycast.alerts")


@dataclass(slots=True)
class AlertState:
    patient_id: int
    rules: Rules  # those in force
    episodes: OpenEpisodes
    checked_until_s: float | None  # the newest reading that the rules have seen
    silence: Silence
    snooze: Snooze


class StaleSensor(NamedTuple):
    tenant_id: int
    patient_name: str
    newest_reading_at: datetime | None
    state: AlertState


def lock_all(connection: Connection, tenant_id: int, patient_ids: Collection[int]) -> dict[int, AlertState]:
    """By patient, for those who have rules. One who follows the default gets a state at their first check."""
    default = rules.default(connection, tenant_id)
    if default is not None:
        _add_missing(connection, patient_ids)
    rows = _locked(connection, patient_ids)
    return {row.patient_id: _state(row, default) for row in rows if row.has_own_rules or default is not None}


def lock_one(connection: Connection, tenant_id: int, patient_id: int) -> AlertState:
    """Also of a patient who has no rules."""
    _add_missing(connection, [patient_id])
    (row,) = _locked(connection, [patient_id])
    return _state(row, rules.default(connection, tenant_id))


def forget_episodes(connection: Connection, patient_id: int) -> None:
    """They tell of glucose, and so must not outlast the patient's last reading."""
    connection.execute(sa.update(alerts).filter_by(patient_id=patient_id).values(episodes=sa.null()))


def lock_stale_sensors(connection: Connection, limit: int) -> list[StaleSensor]:
    """Those whose time has come. A patient with a new check in the queue may have sent a reading, and waits.

    Tenants get turns, since each one's first sensor comes before anyone's second.
    """
    is_new_check = (checks.c.kind == "rules") & checks.c.retry_at.is_(None)
    has_check = sa.exists().where(checks.c.patient_id == alerts.c.patient_id, is_new_check)
    may_retry = alerts.c.silence_retry_at.is_(None) | (alerts.c.silence_retry_at <= sa.func.now())
    is_due = (alerts.c.stale_at <= sa.func.now()) & may_retry
    turn = sa.func.row_number().over(partition_by=patients.c.tenant_id, order_by=alerts.c.stale_at).label("turn")
    waiting = sa.select(alerts.c.patient_id, turn).join(patients).where(is_due, ~has_check).subquery()
    query = (
        sa.select(alerts, patients.c.tenant_id, patients.c.name, patients.c.newest_reading_at)
        .join_from(alerts, patients)
        .join(waiting, waiting.c.patient_id == alerts.c.patient_id)
        .where(is_due)  # again, since another worker may have told of it just before the lock
        .order_by(waiting.c.turn, alerts.c.stale_at)
    )
    rows = connection.execute(query.limit(limit).with_for_update(of=alerts, skip_locked=True)).all()
    defaults = {tenant_id: rules.default(connection, tenant_id) for tenant_id in {row.tenant_id for row in rows}}
    return [
        StaleSensor(row.tenant_id, row.name, row.newest_reading_at, _state(row, defaults[row.tenant_id]))
        for row in rows
    ]


def postpone_silences(connection: Connection, patient_ids: Collection[int]) -> None:
    """They stay due, and so show as delayed, but keep nobody else waiting."""
    if patient_ids:
        failed = sa.update(alerts).where(alerts.c.patient_id == any_of(patient_ids, sa.BigInteger))
        connection.execute(failed.values(silence_retry_at=sa.func.now() + _SILENCE_RETRY))


def save(connection: Connection, states: Sequence[AlertState]) -> None:
    if states:
        statement = sa.update(alerts).where(alerts.c.patient_id == sa.bindparam("patient"))
        connection.execute(statement, [_memory_columns(state) for state in states])


def snoozed_until(connection: Connection, patient_id: int) -> datetime | None:
    """None unless a snooze still holds something back."""
    holds = (alerts.c.snoozed_until > sa.func.now()) & (sa.func.cardinality(alerts.c.snoozed_rules) > 0)
    until: datetime | None = connection.scalar(
        sa.select(alerts.c.snoozed_until).where(alerts.c.patient_id == patient_id, holds)
    )
    return until


def _add_missing(connection: Connection, patient_ids: Collection[int]) -> None:
    rows = sa.select(patients.c.id, sa.false()).where(patients.c.id == any_of(patient_ids, sa.BigInteger))
    connection.execute(insert(alerts).from_select(["patient_id", "has_own_rules"], rows).on_conflict_do_nothing())


def _locked(connection: Connection, patient_ids: Collection[int]) -> Sequence[Row]:
    query = sa.select(alerts).where(alerts.c.patient_id == any_of(patient_ids, sa.BigInteger))
    return connection.execute(query.order_by(alerts.c.patient_id).with_for_update()).all()


def _state(row: Row, default: Rules | None) -> AlertState:
    return AlertState(
        patient_id=row.patient_id,
        rules=as_record(Rules, row) if row.has_own_rules else default or Rules(),
        episodes=_episodes(row.episodes),
        checked_until_s=_seconds(row.checked_until),
        silence=Silence(
            since_s=_seconds(row.silence_since),
            stale_at_s=_seconds(row.stale_at),
            is_silent=row.is_silent,
            told_s=_seconds(row.silence_told_at),
        ),
        snooze=Snooze(_seconds(row.snoozed_until) or 0.0, frozenset(row.snoozed_rules or ())),
    )


def _episodes(stored: Any) -> OpenEpisodes:
    """Those that cannot be read are forgotten, since an alarm told twice is better than none ever again."""
    try:
        return OpenEpisodes(**{side: _episode(fields) for side, fields in (stored or {}).items()})
    except (AttributeError, KeyError, TypeError):
        _log.exception("a patient's episodes could not be read, and begin anew")
        return OpenEpisodes()


def _episode(stored: dict[str, Any]) -> Episode:
    fields = {_RENAMED_FIELDS.get(name, name): value for name, value in stored.items()}
    fields.setdefault("judged_s", fields["seen_s"])
    return Episode(**fields)


def _memory_columns(state: AlertState) -> dict[str, Any]:
    return {
        "patient": state.patient_id,
        "episodes": {side: asdict(episode) for side, episode in state.episodes._asdict().items() if episode},
        "checked_until": _time(state.checked_until_s),
        "silence_since": _time(state.silence.since_s),
        "stale_at": _time(state.silence.stale_at_s),
        "is_silent": state.silence.is_silent,
        "silence_told_at": _time(state.silence.told_s),
        "silence_retry_at": None,
        "snoozed_until": _time(state.snooze.until_s),
        "snoozed_rules": sorted(state.snooze.rules) or None,
    }


def _seconds(time: datetime | None) -> float | None:
    return time.timestamp() if time else None


def _time(time_s: float | None) -> datetime | None:
    return to_time(time_s) if time_s else None
