"""Tell an upload's format from its content, and read it into a draft."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple, TypeVar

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
from app.ingest.opening.tables import Row, Table
from app.ingest.settling.draft import Draft

Content = TypeVar("Content", Table, Listing)
# A reader returns its format's name, or None, without reading on, if the content is not its own.
Reader = Callable[[Content, Draft], str | None]

# They are tried in this order. The plain table is last, since most vendors' files would pass for one.
_TABLE_READERS: tuple[Reader[Table], ...] = (
    clarity.read_table,
    carelink.read_table,
    libre.read_table,
    tandem.read_table,
    glooko.read_table,
    tidepool.read_table,
    nightscout.read_table,
    food_logs.read_table,
    plain.read_table,
)
_LISTING_READERS: tuple[Reader[Listing], ...] = (
    fhir.read_listing,
    dexcom_api.read_listing,
    tidepool.read_listing,
    nightscout.read_listing,
    plain.read_listing,
)
_ACCEPTED = (
    "Accepted are exports of Dexcom Clarity or the Dexcom API, LibreView, Medtronic CareLink or iPro2, Nightscout, "
    "Tidepool, Glooko, Tandem, Apple Health, FHIR Observations, Cronometer and MyFitnessPal, and any CSV, TSV, JSON "
    "or Excel table with a time column and a glucose or carbs column."
)
_METER_NAME = re.compile(r"(^|[/_ -])(smbg|bg|mbg|meter|calibrations?|finger ?sticks?)([_ .-]|$)", re.IGNORECASE)
_SENSOR_WORD = re.compile("cgm|sensor|sgv|egv", re.IGNORECASE)
_SENSOR_WORD_WITHIN_BYTES = 1000

# How much of an upload an error or a notice quotes.
_MAX_SHOWN_PARTS = 10
_MAX_SHOWN_NAME_CHARACTERS = 60
_MAX_SHOWN_COLUMNS = 8
_MAX_SHOWN_COLUMN_CHARACTERS = 30
_MAX_SHOWN_HEADER_ROW = 10  # the header of an unknown table is taken to be the widest row up to this one


class Upload(NamedTuple):
    format: str
    draft: Draft


def read(file: IO[bytes], encoding: str | None = None) -> Upload:
    """Read all the parts of a file into one draft. A part of no known format is skipped, unless all are."""
    draft = Draft()
    formats: list[str] = []
    skipped: list[str] = []  # what each part that was not read seems to be
    try:
        for part in containers.parts(file):
            if _holds_finger_sticks(part):
                skipped.append(f"{_shown_name(part)}, which by its name holds finger sticks")
                continue
            rejected_before = [len(rows.rejected) for rows in draft.all_rows]
            try:
                formats.append(_read_part(part, draft, encoding))
            except UnknownFormat as unknown:
                skipped.append(_with_part_name(str(unknown), part))
            _name_part_in_rejections(part, draft, rejected_before)
    except UnknownFormat as unknown:
        skipped.append(str(unknown))
    except containers.DAMAGED as error:
        raise containers.damaged(error) from None

    if not formats:
        found = skipped[0] if skipped else "an archive with no table in it"
        raise BadInput("unknown_format", f"The format is not known: found {found}. {_ACCEPTED}")
    if skipped:
        draft.notice("parts_skipped", f"Not read: {'; '.join(skipped[:_MAX_SHOWN_PARTS])}.")
    vendor_formats = [name for name in formats if name != plain.NAME]
    return Upload(vendor_formats[0] if vendor_formats else plain.NAME, draft)


def tables_in(file: IO[bytes]) -> Iterator[Table]:
    """Every way of reading an upload as a table, for a caller with a format of its own."""
    try:
        for part in containers.parts(file):
            encoding = text.encoding_of(part.file, asked=None, notify=lambda _code, _detail: None)
            if part.shape == "json":
                yield from (listing.table() for listing in documents.listings(part.file, encoding))
            elif part.shape == "table":
                yield from tables.possible_tables(part.file, encoding, part.name)
    except UnknownFormat:
        return
    except containers.DAMAGED as error:
        raise containers.damaged(error) from None


def _holds_finger_sticks(part: Part) -> bool:
    """Whether a part is named as a meter's values are, and its first lines name no sensor."""
    *_, file_name = part.name.split("/")
    if not _METER_NAME.search(file_name):
        return False
    part.file.seek(0)
    return not _SENSOR_WORD.search(text.preview(part.file.read(_SENSOR_WORD_WITHIN_BYTES)))


def _read_part(part: Part, draft: Draft, asked_encoding: str | None) -> str:
    """The name of the part's format. Raises UnknownFormat if it has none."""
    if part.shape == "xml":
        return apple_health.read(part.file, draft)
    encoding = text.encoding_of(part.file, asked_encoding, draft.notice)
    if part.shape == "json":
        return _read_json(part, draft, encoding)
    return _read_delimited(part, draft, encoding)


def _read_json(part: Part, draft: Draft, encoding: str) -> str:
    """Every list in the file is read, and the first that is recognised names the format."""
    formats: list[str] = []
    keys: list[str] = []
    for listing in documents.listings(part.file, encoding):
        if name := _try_readers(_LISTING_READERS, listing, draft):
            formats.append(name)
        elif listing.head:
            keys.extend(listing.head[0])
    if not formats:
        raise UnknownFormat(f"JSON with the keys {_shown_columns(keys)}")
    return formats[0]


def _read_delimited(part: Part, draft: Draft, encoding: str) -> str:
    widest_row: Row = []
    for table in tables.possible_tables(part.file, encoding, part.name):
        if name := _try_readers(_TABLE_READERS, table, draft):
            return name
        first_rows = [row for _, row in table.head[:_MAX_SHOWN_HEADER_ROW]]
        widest_row = max([widest_row, *first_rows], key=len)
    if len(widest_row) > 1:
        raise UnknownFormat(f"a table with the columns {_shown_columns(widest_row)}")
    raise UnknownFormat("text that is no table")


def _try_readers(readers: Iterable[Reader[Content]], content: Content, draft: Draft) -> str | None:
    for reader in readers:
        if name := reader(content, draft):
            return name
    return None


def _name_part_in_rejections(part: Part, draft: Draft, rejected_before: list[int]) -> None:
    """Row numbers start anew in each part, so a number alone would not find the row."""
    for rows, count in zip(draft.all_rows, rejected_before, strict=True):
        of_part = rows.rejected[count:]
        rows.rejected[count:] = [(row_number, _with_part_name(reason, part)) for row_number, reason in of_part]


def _with_part_name(reason: str, part: Part) -> str:
    return f"{reason} (in {_shown_name(part)})" if part.name else reason


def _shown_name(part: Part) -> str:
    return repr(part.name[-_MAX_SHOWN_NAME_CHARACTERS:])


def _shown_columns(names: Row) -> str:
    shown = [repr(str(name)[:_MAX_SHOWN_COLUMN_CHARACTERS]) for name in names[:_MAX_SHOWN_COLUMNS]]
    return ", ".join(shown) or "(none)"
