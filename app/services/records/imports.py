"""Import a file from a sensor's app or a food log."""

import time
from dataclasses import dataclass
from functools import partial
from typing import IO, Annotated, Any

from pydantic import Field, create_model

from app.errors import BadInput, Notice
from app.glucose.itinerary import Itinerary
from app.glucose.units import Unit
from app.ingest import files
from app.ingest.accounting.ledger import Sort
from app.ingest.formats.named_columns import NamedColumns
from app.ingest.opening import text
from app.ingest.settling.settle import DateOrder, Options, settle
from app.records.kinds import ENTRY_KINDS
from app.services.answers import Answer
from app.services.records import storing
from app.services.records.batches import Counts, RowNote
from app.services.records.storing import Tally, Viewer
from app.services.records.writer import RecordWriter
from app.store.records import histories

_NO_RECORDS = Notice("no_records", "The format is known, but the file holds no records.")


@dataclass(frozen=True, slots=True, kw_only=True)
class Hints:
    """What the client tells of a file, for where the file itself does not."""

    timezone: str | None
    unit: Unit | None
    date_order: DateOrder | None
    encoding: str | None
    columns: NamedColumns


@dataclass
class FileRowNote(RowNote):
    row: Annotated[int, Field(description="The line of a table, or the number of a JSON or XML record, from 1.")]


@dataclass
class FileCounts(Counts):
    conflicting: list[FileRowNote]
    rejected: list[FileRowNote]


class IgnoredItem(Answer):
    kind: Sort
    name: str
    count: int = Field(description="How many rows, sheets or files. For a column, how many of its cells hold a value.")
    reason: str


_COUNTS: dict[str, Any] = dict.fromkeys(["readings", *(kind.name for kind in ENTRY_KINDS)], FileCounts)
ImportReport = create_model(
    "ImportReport",
    __base__=Answer,
    format=str,
    dry_run=bool,
    **_COUNTS,
    ignored=(list[IgnoredItem], Field(description="Each kind of thing that held values and was not stored.")),
    warnings=list[Notice],
)


def read_file(file: IO[bytes], hints: Hints) -> files.Upload:
    """This comes before the patient is locked, so that their other uploads need not wait for it."""
    encoding = text.checked_encoding(hints.encoding) if hints.encoding else None
    return files.read(file, encoding, hints.columns)


def store_file(
    writer: RecordWriter, read: files.Upload, hints: Hints, other_notices: list[Notice], *, dry_run: bool
) -> Answer:
    """The answer is an `ImportReport`, whose warnings end with `other_notices`."""
    format_name, draft = read
    options = Options(
        Itinerary(hints.timezone) if hints.timezone else writer.patient.itinerary,
        time.time(),
        hints.unit,
        hints.date_order,
        stored=partial(histories.load_readings, writer.connection, writer.patient),
        scheduled_rate=writer.patient.timeline.scheduled_rate,
    )
    upload = settle(draft, options)
    tallies = storing.store(writer, upload, dry_run=dry_run)

    viewer = Viewer(hints.unit or "mg/dL", writer.may_read)
    notices = upload.notices + [notice for tally in tallies.values() for notice in tally.notices]
    if not any(tally.has_readable_rows for tally in tallies.values()):
        for tally in tallies.values():  # a file with no readable row is an error if it has any rows at all
            for row, reason in viewer.rejections(tally.rejected[:1]):
                detail = f"The file is {format_name}, but no row can be stored. Row {row}: {reason}."
                raise BadInput("unreadable_rows", detail)
        notices.append(_NO_RECORDS)

    return ImportReport(
        format=format_name,
        dry_run=dry_run,
        **{name: _counts(tally, viewer) for name, tally in tallies.items()},
        ignored=[
            IgnoredItem(kind=each.sort, name=each.name, count=each.count, reason=each.reason)
            for each in draft.ledger.ignored()
        ],
        warnings=notices + other_notices,
    )


def _counts(tally: Tally, viewer: Viewer) -> FileCounts:
    return FileCounts(
        stored=tally.stored,
        duplicates=tally.duplicates,
        conflicts=tally.conflicts,
        conflicting=[FileRowNote(row, reason, row) for row, reason in viewer.conflicts(tally.conflicting)],
        rejected=[FileRowNote(row, reason, row) for row, reason in viewer.rejections(tally.rejected)],
    )
