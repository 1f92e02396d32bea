"""Records that a client sends as rows of JSON, and the report on them.

A `read_...` function needs no database, so that the rows are read before the patient's lock is taken.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field

from app.errors import Notice
from app.glucose.units import Unit
from app.ingest import batches
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Options, settle
from app.records.declaration import EntryKind
from app.services.records import storing
from app.services.records.storing import Tally, Viewer
from app.services.records.writer import RecordWriter

MAX_BATCH = 50_000


@dataclass
class RowNote:
    index: int
    reason: str


@dataclass
class Counts:
    stored: int
    duplicates: int
    conflicts: int


@dataclass
class Report(Counts):
    conflicting: list[RowNote]
    rejected: list[RowNote]
    warnings: list[Notice]


@dataclass
class EntryReport(Report):
    ids: Annotated[
        list[int | None], Field(description="One for each row sent; null for a rejected or conflicting one.")
    ]


class ReadingsResult(NamedTuple):
    tally: Tally
    newest_s: float | None  # of the readings that were sent and could be read
    notices: Sequence[Notice] = ()

    def with_notices(self, more: Sequence[Notice]) -> Self:
        return self._replace(notices=[*self.notices, *more]) if more else self


def read_readings(rows: Sequence[object], unit: Unit) -> Draft:
    draft = Draft(iso_only=True)
    batches.add_readings(draft, rows, unit)
    return draft


def read_entries(kind: EntryKind[Any], rows: Sequence[object]) -> Draft:
    draft = Draft(iso_only=True)
    batches.add_entries(draft, kind, rows)
    return draft


def add_readings(writer: RecordWriter, draft: Draft) -> ReadingsResult:
    upload = settle(draft, Options(writer.patient.itinerary, time.time()))
    newest_s = max(upload.readings.time_s.tolist(), default=None)
    return ReadingsResult(storing.store_readings(writer, upload.readings), newest_s, upload.notices)


def add_entries(writer: RecordWriter, kind: EntryKind[Any], draft: Draft, rows_sent: int) -> EntryReport:
    upload = settle(draft, Options(writer.patient.itinerary, time.time()))
    tally = storing.store_entries(writer, kind, upload.entries[kind])
    notices = [*upload.notices, *tally.notices]
    ids = [tally.entry_ids.get(row) for row in range(rows_sent)]
    return EntryReport(**vars(report(tally, notices, Viewer("mg/dL", writer.may_read))), ids=ids)


def report(tally: Tally, notices: Sequence[Notice], viewer: Viewer) -> Report:
    return Report(
        stored=tally.stored,
        duplicates=tally.duplicates,
        conflicts=tally.conflicts,
        conflicting=[RowNote(*each) for each in viewer.conflicts(tally.conflicting)],
        rejected=[RowNote(*each) for each in viewer.rejections(tally.rejected)],
        warnings=list(notices),
    )
