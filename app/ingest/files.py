"""Tell an upload's format from its content, and read it into a draft."""

import re
from collections.abc import Callable, Iterator
from typing import IO, Any

from app.errors import BadInput
from app.ingest.formats import (
    apple_health,
    carelink,
    clarity,
    dexcom_api,
    fhir,
    food_logs,
    glooko,
    libre,
    nightscout,
    plain,
    tandem,
    tidepool,
)
from app.ingest.opening import containers, documents, tables, text
from app.ingest.opening.containers import Part, UnknownFormat
from app.ingest.opening.documents import Listing
from app.ingest.opening.tables import Table
from app.ingest.settling.draft import Draft

# A reader returns its format's name, or None, without reading on, if the input is not its own.
_TABLE_READERS: tuple[Callable[[Table, Draft], str | None], ...] = (
    clarity.read,
    carelink.read,
    libre.read,
    tandem.read,
    glooko.read,
    tidepool.read_sheet,
    nightscout.read_table,
    food_logs.read,
    plain.read,
)
_LIST_READERS: tuple[Callable[[Listing, Draft], str | None], ...] = (
    fhir.read,
    dexcom_api.read,
    tidepool.read,
    nightscout.read,
    plain.read_list,
)
_ACCEPTED = (
    "Accepted are exports of Dexcom Clarity or the Dexcom API, LibreView, Medtronic CareLink or iPro2, Nightscout, "
    "Tidepool, Glooko, Tandem, Apple Health, FHIR Observations, Cronometer and MyFitnessPal, and any CSV, TSV, JSON "
    "or Excel table with a time column and a glucose or carbs column."
)
_METER_PART = re.compile(r"(^|[/_ -])(smbg|bg|mbg|meter|calibrations?|finger ?sticks?)([_ .-]|$)", re.IGNORECASE)


def read(file: IO[bytes], encoding: str | None = None) -> tuple[str, Draft]:
    draft = Draft()
    formats: list[str] = []
    found: list[str] = []
    try:
        for part in containers.parts(file):
            if _METER_PART.search(part.name.rpartition("/")[2]) and not _names_a_sensor(part):
                found.append(f"{part.name[-60:]!r}, which by its name holds finger sticks")
                continue
            before = [len(rows.rejected) for rows in draft.kinds]
            try:
                formats.append(_read_part(part, draft, encoding))
            except UnknownFormat as unknown:
                found.append(_in_part(part, str(unknown)))
            for rows, count in zip(draft.kinds, before, strict=True):  # row numbers start anew in each part
                rows.rejected[count:] = [(row, _in_part(part, why)) for row, why in rows.rejected[count:]]
    except UnknownFormat as unknown:
        found.append(str(unknown))
    except containers.DAMAGED as error:
        raise containers.damaged(error) from None
    if not formats:
        what = found[0] if found else "an archive with no table in it"
        raise BadInput("unknown_format", f"The format is not known: found {what}. {_ACCEPTED}")
    if found:
        draft.notice("parts_skipped", f"Not read: {'; '.join(found[:10])}.")
    return next((name for name in formats if name != plain.NAME), plain.NAME), draft


def tables_in(file: IO[bytes]) -> Iterator[Table]:
    """Every way of reading an upload as a table, for a caller with a format of its own."""
    try:
        for part in containers.parts(file):
            encoding = text.encoding_of(part.file, None, lambda _code, _detail: None)
            if part.shape == "json":
                yield from (listing.table() for listing in documents.listings(part.file, encoding))
            elif part.shape == "table":
                yield from tables.readings_of(part.file, encoding, part.name)
    except UnknownFormat:
        return
    except containers.DAMAGED as error:
        raise containers.damaged(error) from None


def _names_a_sensor(part: Part) -> bool:
    part.file.seek(0)
    return re.search("cgm|sensor|sgv|egv", text.preview(part.file.read(1000)), re.IGNORECASE) is not None


def _in_part(part: Part, reason: str) -> str:
    return f"{reason} (in {part.name[-60:]!r})" if part.name else reason


def _read_part(part: Part, draft: Draft, asked_encoding: str | None) -> str:
    if part.shape == "xml":
        return apple_health.read(part.file, draft)
    encoding = text.encoding_of(part.file, asked_encoding, draft.notice)
    if part.shape == "json":
        listings = documents.listings(part.file, encoding)
        read_lists = [(_first(_LIST_READERS, listing, draft), listing.head[:1]) for listing in listings]
        if name := next((name for name, _ in read_lists if name), None):
            return name
        raise UnknownFormat(
            f"JSON with the keys {_named([key for _, head in read_lists for each in head for key in each])}"
        )
    widest: list[Any] = []
    for table in tables.readings_of(part.file, encoding, part.name):
        if name := _first(_TABLE_READERS, table, draft):
            return name
        widest = max([widest, *(list(row) for _, row in table.head[:10])], key=len)
    raise UnknownFormat(f"a table with the columns {_named(widest)}" if len(widest) > 1 else "text that is no table")


def _first(readers: Any, source: Table | Listing, draft: Draft) -> str | None:
    names: Iterator[str | None] = (reader(source, draft) for reader in readers)
    return next((name for name in names if name), None)


def _named(cells: list[Any]) -> str:
    return ", ".join(repr(str(cell)[:30]) for cell in cells[:8]) or "(none)"
