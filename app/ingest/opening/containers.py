"""Open an upload into its parts: the file itself, the files of an archive, or the sheets of a workbook."""

import gzip
import lzma
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Literal, NamedTuple

from app.errors import BadInput, TooLarge
from app.ingest.opening import text, workbooks

MAX_UNPACKED_BYTES = 512 << 20
MAX_UNPACKED_XML_BYTES = 4 << 30  # an Apple Health export is mostly other records, and is never held whole
_MAX_RATIO = 200  # exports shrink up to 50 times; a bomb, a thousand
_HARMLESS_BYTES = 16 << 20  # up to this size a file may have any ratio
_MAX_MEMBERS = 20_000  # of any sort
_MAX_PARTS = 200  # the members that are read
_MAX_NESTING = 3  # archives and gzips inside one another
_HEAD_BYTES = 4096

# What reading a damaged archive raises. A part is unpacked as it is read, so whoever reads one catches these too.
DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)

_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # with members, and empty
_ZIP_DIRECTORY_ENTRY = b"PK\x01\x02"
_ZIP_ENCRYPTED_FLAG = 1
_GZIP_SIGNATURE = b"\x1f\x8b"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_OTHER_SIGNATURES = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"7z\xbc": "a 7z archive",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_MAX_CONTROL_CHARACTERS = 2  # in the head of a text file
_JSON_START = re.compile(r'\{\s*["}]|\[\s*[\[\]{"\d]')
_READABLE_NAME = re.compile(r"\.(csv|tsv|tab|txt|json|jsonl|ndjson|xml|xls[xmb]?|ods|gz|zip)$", re.IGNORECASE)
_SYSTEM_NAME = re.compile(r"(^|/)(\._|\.DS_Store$|__MACOSX/)")  # what macOS adds to an archive
_EMPTY = "an empty file"

Shape = Literal["table", "json", "xml"]


class Place(NamedTuple):
    """Where in the upload a part is. Both are empty for a plain file."""

    path: str = ""  # through the archives
    sheet: str = ""

    @property
    def name(self) -> str:
        """Without the folders, which are often named after a person."""
        return self.sheet or PurePosixPath(self.path).name


class Part(NamedTuple):
    place: Place
    shape: Shape
    file: IO[bytes]  # open until the next part is taken


class Unread(NamedTuple):
    place: Place
    found: str  # what it seems to be, such as "a PDF"

    @property
    def is_empty(self) -> bool:
        return self.found == _EMPTY


class UnknownFormat(Exception):
    """`found` says what the content seems to be. It does not quote it, unlike `names`, its columns or keys."""

    def __init__(self, found: str, names: Sequence[object] = ()) -> None:
        super().__init__(found)
        self.found = found
        self.names = names


@dataclass(slots=True)
class _Budget:
    """What all the archives of an upload may still unpack."""

    parts: int = _MAX_PARTS
    members: int = _MAX_MEMBERS
    table_bytes: int = MAX_UNPACKED_BYTES
    xml_bytes: int = MAX_UNPACKED_XML_BYTES

    def spend(self, *, parts: int = 0, members: int = 0, table_bytes: int = 0, xml_bytes: int = 0) -> None:
        self.parts -= parts
        self.members -= members
        self.table_bytes -= table_bytes
        self.xml_bytes -= xml_bytes
        if self.members < 0:
            raise _too_many_members()
        if self.xml_bytes < 0:
            raise TooLarge("file_too_large", f"The export unpacks to over {MAX_UNPACKED_XML_BYTES >> 30} GB.")
        if self.parts < 0 or self.table_bytes < 0:
            detail = f"The archive holds over {_MAX_PARTS} tables or {MAX_UNPACKED_BYTES >> 20} MB. Split it."
            raise TooLarge("file_too_large", detail)


def parts(file: IO[bytes]) -> Iterator[Part | Unread]:
    """Every part of an upload. What a file is, is told by its first bytes and not by its name."""
    try:
        yield from _parts(file, "", _Budget(), nesting=0)
    except DAMAGED as error:
        raise damaged(error) from None


def _parts(file: IO[bytes], path: str, budget: _Budget, nesting: int) -> Iterator[Part | Unread]:
    if nesting > _MAX_NESTING:
        raise TooLarge("file_too_large", f"Archives are nested over {_MAX_NESTING} deep. Unpack them first.")
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    is_zip = head.startswith(_ZIP_SIGNATURES)
    if head.startswith(_XLS_SIGNATURE) or (is_zip and _is_workbook(file)):
        for sheet, cells in workbooks.sheets(file):
            is_empty = not any(line.strip(b'", \r\n') for line in cells)
            yield Unread(Place(path, sheet), _EMPTY) if is_empty else Part(Place(path, sheet), "table", cells)
    elif is_zip:
        yield from _zip_parts(file, path, budget, nesting)
    elif head.startswith(_GZIP_SIGNATURE):
        with gunzipped(file, MAX_UNPACKED_BYTES) as unpacked:
            budget.spend(table_bytes=unpacked.seek(0, os.SEEK_END))
            yield from _parts(unpacked, path.removesuffix(".gz"), budget, nesting + 1)
    else:
        try:
            shape = _shape(head)
        except UnknownFormat as unknown:
            yield Unread(Place(path), unknown.found)
        else:
            yield Part(Place(path), shape, file)


def _too_many_members() -> TooLarge:
    return TooLarge("file_too_large", f"The archive holds over {_MAX_MEMBERS:,} files.")


def damaged(error: Exception) -> BadInput:
    detail = f"The archive is cut off or damaged ({type(error).__name__}). Nothing was stored."
    return BadInput("malformed_file", detail)


def gunzipped(file: IO[bytes], limit: int) -> IO[bytes]:
    """A temporary file with the unpacked content, of at most `limit` bytes. The caller closes it."""
    packed_bytes = file.seek(0, os.SEEK_END)
    max_bytes = min(limit, _max_unpacked_bytes(packed_bytes))
    file.seek(0)
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as packed:
            while chunk := packed.read(text.CHUNK_SIZE):
                if unpacked.tell() + len(chunk) > max_bytes:
                    detail = f"The body unpacks to over {max_bytes >> 20} MB. Send it in parts."
                    raise TooLarge("file_too_large", detail)
                unpacked.write(chunk)
    except BaseException as error:
        unpacked.close()
        if isinstance(error, DAMAGED):
            raise damaged(error) from None
        raise
    unpacked.seek(0)
    return unpacked


def _max_unpacked_bytes(packed_bytes: int) -> int:
    return max(_MAX_RATIO * packed_bytes, _HARMLESS_BYTES)


def _shape(head: bytes) -> Shape:
    for signature, description in _OTHER_SIGNATURES.items():
        if head.startswith(signature):
            raise UnknownFormat(description)
    start = text.preview(head).lstrip()
    if len(_CONTROL_CHARACTER.findall(start.rstrip("\0"))) > _MAX_CONTROL_CHARACTERS:
        raise UnknownFormat("binary data")
    if not start and len(head) < _HEAD_BYTES:
        raise UnknownFormat(_EMPTY)
    if _JSON_START.match(start):
        return "json"
    return "xml" if start.startswith("<") else "table"


def _is_workbook(file: IO[bytes]) -> bool:
    """Whether a ZIP is an Excel or OpenDocument file."""
    return any(name.startswith("xl/workbook.") or name == "content.xml" for name in _open_zip(file).namelist())


def _zip_parts(file: IO[bytes], path: str, budget: _Budget, nesting: int) -> Iterator[Part | Unread]:
    archive = _open_zip(file)
    members = [member for member in archive.infolist() if member.file_size and not _SYSTEM_NAME.search(member.filename)]
    budget.spend(members=len(members))
    health_exports = _find_health_exports(archive, members)
    tables = {member for member in members if _may_hold_records(member, health_exports)}
    budget.spend(
        parts=len(tables),
        table_bytes=sum(member.file_size for member in tables),
        xml_bytes=sum(member.file_size for member in health_exports),
    )
    for member in members:
        member_path = f"{path}/{member.filename}" if path else member.filename
        if member in health_exports:
            with _open_member(archive, member) as xml:
                yield Part(Place(member_path), "xml", xml)
        elif member in tables:
            # A part is read several times over, and a packed one would be unpacked again each time.
            with _open_member(archive, member) as packed, tempfile.TemporaryFile() as unpacked:
                shutil.copyfileobj(packed, unpacked)
                yield from _parts(unpacked, member_path, budget, nesting + 1)
        else:
            yield Unread(Place(member_path), "a kind of file that is not read")


def _may_hold_records(member: zipfile.ZipInfo, health_exports: list[zipfile.ZipInfo]) -> bool:
    """Apple Health's export comes with a second XML of the same records, and with hundreds of routes and ECGs."""
    name = PurePosixPath(member.filename)
    for export in health_exports:
        folder = PurePosixPath(export.filename).parent
        if name.suffix.lower() == ".xml" or (name.is_relative_to(folder) and name.parent != folder):
            return False
    return _READABLE_NAME.search(member.filename) is not None


def _find_health_exports(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> list[zipfile.ZipInfo]:
    exports = []
    xml_members = [member for member in members if member.filename.lower().endswith(".xml")]
    if len(xml_members) > _MAX_PARTS:
        raise TooLarge("file_too_large", f"The archive holds over {_MAX_PARTS} XML files. Split it.")
    for member in xml_members:
        with _open_member(archive, member) as xml:
            if "HealthData" in text.preview(xml.read(_HEAD_BYTES)):
                exports.append(member)
    return exports


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    # Opening builds an object for each member, so they are counted first.
    file.seek(0)
    member_count = 0
    while chunk := file.read(text.CHUNK_SIZE):
        member_count += chunk.count(_ZIP_DIRECTORY_ENTRY)
    if member_count > _MAX_MEMBERS:
        raise _too_many_members()
    try:
        archive = zipfile.ZipFile(file)
    except (ValueError, OSError) as error:
        raise damaged(error) from None
    for member in archive.infolist():
        if member.file_size > _max_unpacked_bytes(member.compress_size):
            raise TooLarge("file_too_large", f"A file in the archive unpacks to over {_MAX_RATIO} times its size.")
    return archive


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # Other methods than these two unpack in one go, whatever the size.
    is_streamed = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if member.flag_bits & _ZIP_ENCRYPTED_FLAG or not is_streamed:
        raise BadInput("malformed_file", "The archive has a password or an unusual compression. Unpack it first.")
    try:
        return archive.open(member)
    except (ValueError, OSError) as error:
        raise damaged(error) from None
