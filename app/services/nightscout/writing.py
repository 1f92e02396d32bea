"""Store what an uploader sends. The caller holds the patient's lock.

Uploaders resend all of a batch that is refused, so a bad document is marked in the reply and the rest are stored.
"""

from collections.abc import Mapping, Sequence

from app.ingest.formats import nightscout, nightscout_treatments
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Entries, Options, settle
from app.services import records, storing
from app.services.nightscout.documents import ID_LENGTH, Document, derived_id
from app.services.storing import Tally
from app.store.database import Connection
from app.store.entries import DOSES, MEALS, Entry, EntryTable
from app.store.patients import Patient

_Identity = Mapping[str, str | None]  # a treatment's `source_id` and `source_key`


def add_entries(connection: Connection, patient: Patient, entries: Sequence[Document], now_s: float) -> list[Document]:
    draft = Draft(year_first_only=True)
    for row, entry in enumerate(entries):
        nightscout.add_entry(draft, row, entry)
    tallies = storing.store(connection, patient, settle(draft, Options(patient.timezone, now_s)))
    replies = [{"_id": derived_id(entry.get("date") or entry.get("dateString"))} | entry for entry in entries]
    _mark_not_stored(replies, tallies.readings)
    return replies


def put_treatments(
    connection: Connection, patient: Patient, treatments: Sequence[Document], now_s: float
) -> list[Document]:
    """A treatment replaces the stored one with its `_id` or its uploader's key."""
    identities = [nightscout_treatments.identity(treatment)._asdict() for treatment in treatments]
    latest = _latest_of_each(identities)
    draft = Draft(year_first_only=True)
    for row in latest:
        nightscout_treatments.add_treatment(draft, row, treatments[row])
    upload = settle(draft, Options(patient.timezone, now_s, planned_s=records.MAX_PLANNED_S))
    _delete_replaced(connection, patient, MEALS, latest, upload.meals)
    _delete_replaced(connection, patient, DOSES, latest, upload.doses)
    tallies = storing.store(connection, patient, upload)

    replies = [
        treatment | {"_id": identity["source_id"]} for treatment, identity in zip(treatments, identities, strict=True)
    ]
    _mark_not_stored(replies, tallies.meals)
    _mark_not_stored(replies, tallies.doses)
    return replies


def acknowledge(
    _connection: Connection, _patient: Patient, documents: Sequence[Document], _now_s: float
) -> list[Document]:
    """Reply as if documents that Glycast has no use for had been stored."""
    return [{"_id": "0" * ID_LENGTH} | document for document in documents]


def delete_treatment(connection: Connection, patient: Patient, source_name: str) -> int:
    """How many meals and doses went."""
    deleted = 0
    for table in (MEALS, DOSES):
        deletion = table.delete_named(connection, patient.id, source_name)
        records.recalibrate_after(connection, patient, deletion)
        deleted += deletion.rows
    return deleted


def _latest_of_each(identities: Sequence[_Identity]) -> dict[int, _Identity]:
    """By row. If a batch holds a treatment several times, only the last counts."""
    last_rows = {identity["source_key"] or identity["source_id"]: row for row, identity in enumerate(identities)}
    return {row: identities[row] for row in last_rows.values()}


def _delete_replaced(
    connection: Connection, patient: Patient, table: EntryTable[Entry], sent: dict[int, _Identity], upload: Entries
) -> None:
    """Delete the stored meals or doses that a sent treatment names, unless it holds them unchanged.

    An edit that cannot be read leaves the stored one as it is.
    """
    unreadable_rows = {row for row, _ in upload.rejected}
    sent_entries = dict(storing.typed_entries(table, upload))
    # A treatment that no longer has carbs, or no longer has insulin, replaces that part with None.
    replacements: dict[str | None, Entry | None] = {}
    for row, identity in sent.items():
        if row not in unreadable_rows:
            replacements |= {name: sent_entries.get(row) for name in identity.values() if name}

    outdated_ids = []
    for stored in table.with_source_names(connection, patient.id, [name for name in replacements if name]):
        name = stored.entry.source_id if stored.entry.source_id in replacements else stored.entry.source_key
        if replacements[name] != stored.entry:
            outdated_ids.append(stored.id)
    if outdated_ids:
        records.recalibrate_after(connection, patient, table.delete(connection, patient.id, outdated_ids))


def _mark_not_stored(replies: list[Document], tally: Tally) -> None:
    for row, reason in tally.left_out:
        replies[row]["notStored"] = reason
