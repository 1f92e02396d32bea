"""Change a patient's records, and see to all that follows a change.

Whatever the route, a change is held to the key's limit and is audited if it removes something. It then has the alert
rules checked, and the risk and the calibrations that rest on it computed again. `live_uploads` only adds readings, in a
statement of its own that ends in the same steps.
"""

import math
import time
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

from app.glucose.history import Array
from app.glucose.units import HOUR_S, VERY_LOW_MG_DL
from app.records.declaration import AnyEntry, EntryKind
from app.services.jobs import queueing
from app.store.alerts import states
from app.store.auth import audit
from app.store.auth.keys import Caller
from app.store.db.database import Connection
from app.store.db.periods import Period
from app.store.patients import patients
from app.store.patients.patients import Patient
from app.store.records import follow_up, readings, writes
from app.store.records.entries import Stored
from app.store.records.follow_up import NewReadings, RiskUpdate
from app.store.registry import calibrations

READINGS = "readings"
DOCUMENTS = "documents"

# What one request may remove without `admin`, which is enough for a correction.
_MAX_REMOVED_OF_A_PERIOD = 300  # readings or rates: a day of a faulty sensor or pump
_MAX_REMOVED_SINGLY = 20  # apps take back a meal or a reading by its id or by a filter, which could also match all

_TIME_RESOLUTION_S = 0.001  # of readings
_BACKFILL_AGE_S = HOUR_S
_ROUTINE_RISK_WAIT_S = 3600


class RecordWriter:
    """One request's changes to one patient, who is locked. `writing` makes it. With no caller there is no limit."""

    def __init__(self, connection: Connection, patient: Patient, caller: Caller | None) -> None:
        self.connection = connection
        self.patient = patient
        self.caller = caller
        self._changed_from_s = math.inf
        self._added: NewReadings | None = None
        self._lowest_added_mg_dl = math.inf
        self._is_risk_outdated = False
        self._removed_of_a_period = 0
        # Each is a sort of record and a name, which a Nightscout treatment shares with the entries derived from it.
        self._removed: set[tuple[str, Hashable]] = set()
        self._replaced: set[Hashable] = set()

    @property
    def may_read(self) -> bool:
        return self.caller is None or self.caller.may_read

    def add_readings(self, time_s: Array, glucose_mg_dl: Array, at_limit: Array) -> None:
        """Readings that are known to be new, oldest first."""
        writes.add_readings(self.connection, self.patient.id, time_s, glucose_mg_dl, at_limit)
        added = NewReadings(time_s.item(0), time_s.item(-1), glucose_mg_dl.item(-1))
        both = (added, self._added or added)
        self._added = max(both, key=lambda each: each.newest_s)._replace(first_s=min(each.first_s for each in both))
        self._lowest_added_mg_dl = min(self._lowest_added_mg_dl, glucose_mg_dl.min())
        self.note_change(added.first_s)

    def delete_readings(self, period: Period) -> int:
        count = self._delete_readings(period)
        self._removed_of_a_period += count
        return count

    def delete_readings_at(self, times: Collection[datetime]) -> None:
        if times:
            self._delete_readings(times)
            self.note_removed(READINGS, times)

    def expire_readings(self, before_s: float) -> int:
        """The far end of a record is no news to the alerts, and the routine calibration comes soon enough."""
        connection, patient_id = self.connection, self.patient.id
        expired = Period(end_s=before_s - _TIME_RESOLUTION_S)
        count, _ = writes.delete_readings(connection, patient_id, expired)
        calibrations.delete_superseded(connection, patient_id, expired)
        span = readings.span(connection, patient_id)
        patients.set_reading_span(connection, patient_id, span)
        if span is None:
            calibrations.delete(connection, patient_id, expired)
            states.forget_episodes(connection, patient_id)
            patients.mark_risk_due(connection, patient_id)
        return count

    def add_entries(self, kind: EntryKind[AnyEntry], entries: Sequence[AnyEntry]) -> list[int]:
        """Their ids, in the same order."""
        if not entries:
            return []
        self.note_change(min(entry.time for entry in entries).timestamp())
        return writes.add_entries(self.connection, kind, self.patient.id, entries)

    def update_entry(self, kind: EntryKind[AnyEntry], old: Stored[AnyEntry], new: AnyEntry) -> None:
        """A new owner is no change of what the entry says."""
        writes.update_entry(self.connection, kind, self.patient.id, old, new)
        if kind.values_of(new) != kind.values_of(old.entry):
            self.note_change(min(old.entry.time, new.time).timestamp())

    def delete_entries(
        self, kind: EntryKind[AnyEntry], gone: Collection[Stored[AnyEntry]], *, of_a_period: bool = False
    ) -> None:
        if not gone:
            return
        writes.delete_entries(self.connection, kind, self.patient.id, gone)
        self.note_change(min(entry.time for _, entry in gone).timestamp())
        if kind.is_series and of_a_period:
            self._removed_of_a_period += len(gone)
        else:
            self.note_removed(kind.name, [entry.source_id or (kind.name, entry_id) for entry_id, entry in gone])

    def note_removed(self, sort: str, names: Iterable[Hashable]) -> None:
        """A reading's name is its time, and that of a document or of its entry is the document's id."""
        self._removed.update((sort, name) for name in names)

    def note_replaced(self, sort: str, names: Iterable[Hashable]) -> None:
        """A new record has been stored in the place of each of these, so they were edited and not removed."""
        for name in names:
            if (sort, name) in self._removed:
                self._removed.remove((sort, name))
                self._replaced.add(name)

    def note_change(self, from_s: float) -> None:
        """The models see another history from this time on."""
        self._changed_from_s = min(self._changed_from_s, from_s)

    def note_change_of_whole_history(self) -> None:
        """As after a change of weight or of therapy settings, which hold for the past too."""
        self.note_change(-math.inf)
        self._is_risk_outdated = True

    def finish(self) -> None:
        """A refusal here undoes the whole transaction."""
        if self.caller is not None:
            self._limit_and_audit(self.caller)
        if self._changed_from_s < math.inf:
            follow_up.note(self.connection, self.patient, self._added, self._risk_update())
            queueing.calibrate_if_due(self.connection, self.patient, self._changed_from_s)

    def _delete_readings(self, which: Period | Collection[datetime]) -> int:
        connection, patient_id = self.connection, self.patient.id
        count, earliest = writes.delete_readings(connection, patient_id, which)
        if earliest is not None:
            calibrations.delete(connection, patient_id, Period(earliest.timestamp()))
            patients.set_reading_span(connection, patient_id, readings.span(connection, patient_id))
            self.note_change(earliest.timestamp())
            self._is_risk_outdated = True
        return count

    def _limit_and_audit(self, caller: Caller) -> None:
        if self._removed_of_a_period > _MAX_REMOVED_OF_A_PERIOD:
            caller.require("admin", f"Deleting more than {_MAX_REMOVED_OF_A_PERIOD} readings or rates at once")
        removed_singly = len({name for _, name in self._removed})
        if removed_singly > _MAX_REMOVED_SINGLY:
            caller.require("admin", f"Removing more than {_MAX_REMOVED_SINGLY} records at once")
        if removed := self._removed_of_a_period + removed_singly:
            audit.add(self.connection, caller.actor, "records.deleted", {"count": removed}, self.patient.name)
        if len(self._replaced) > _MAX_REMOVED_SINGLY:
            audit.add(
                self.connection, caller.actor, "records.changed", {"count": len(self._replaced)}, self.patient.name
            )

    def _risk_update(self) -> RiskUpdate:
        """The risk reads no entry."""
        risk = RiskUpdate(wait_s=None)
        if self._added is not None:
            risk = risk_after(earliest_s=self._added.first_s, lowest_mg_dl=self._lowest_added_mg_dl)
        return risk._replace(wait_s=0) if self._is_risk_outdated else risk


@contextmanager
def writing(connection: Connection, patient: Patient, caller: Caller | None) -> Iterator[RecordWriter]:
    writer = RecordWriter(connection, patient, caller)
    yield writer
    writer.finish()


def risk_after(*, earliest_s: float, lowest_mg_dl: float) -> RiskUpdate:
    """From an upload's new readings. A serious low or a backfill is too much to wait an hour."""
    has_serious_low = bool(lowest_mg_dl < VERY_LOW_MG_DL)
    is_backfill = earliest_s < time.time() - _BACKFILL_AGE_S
    return RiskUpdate(0 if has_serious_low or is_backfill else _ROUTINE_RISK_WAIT_S, is_urgent=has_serious_low)
