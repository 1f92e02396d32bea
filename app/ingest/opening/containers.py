"""Open an upload into its parts: the file itself, the files of an archive, or the sheets of a workbook."""

import gzip
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Literal, NamedTuple

from app.errors import BadInput, TooLarge
from app.ingest.opening import text, workbooks

MAX_UNPACKED_BYTES = 512 << 20
MAX_UNPACKED_XML_BYTES = 4 << 30  # an Apple Health export is mostly other records, and is never held whole
_MAX_RATIO = 200  # exports shrink up to 50 times; a bomb, a thousand
_HARMLESS_BYTES = 16 << 20  # up to this size a file may have any ratio
_MAX_MEMBERS = 20_000  # of any sort
_MAX_PARTS = 200  # the members that are read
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
_READABLE_NAME = re.compile(r"\.(csv|tsv|txt|json|ndjson|xml|xlsx?)$", re.IGNORECASE)
_HIDDEN_NAME = re.compile(r"(^|/)(\.|__MACOSX)")

Shape = Literal["table", "json", "xml"]


class Part(NamedTuple):
    name: str  # of a sheet or of a file in an archive; otherwise empty
    shape: Shape
    file: IO[bytes]  # open until the next part is taken


class UnknownFormat(Exception):
    """Its text says what was found."""


def parts(file: IO[bytes], name: str = "", *, inside: Literal["gzip", "zip"] | None = None) -> Iterator[Part]:
    """The parts of a file, which is told by its first bytes and not by its name.

    A workbook is opened wherever it is, a ZIP unless it is `inside` another, and a gzip only as the upload itself.
    """
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    is_zip = head.startswith(_ZIP_SIGNATURES)
    try:
        if head.startswith(_XLS_SIGNATURE) or (is_zip and _is_workbook(file)):
            for sheet_name, cells in workbooks.sheets(file):
                yield Part(sheet_name, "table", cells)
        elif is_zip and inside != "zip":
            yield from _zip_parts(file)
        elif head.startswith(_GZIP_SIGNATURE) and inside is None:
            with gunzipped(file, MAX_UNPACKED_BYTES) as unpacked:
                yield from parts(unpacked, name, inside="gzip")
        else:
            yield Part(name, _shape(head), file)
    except DAMAGED as error:
        raise damaged(error) from None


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
    if not start:
        raise UnknownFormat("an empty file")
    if _JSON_START.match(start):
        return "json"
    return "xml" if start.startswith("<") else "table"


def _is_workbook(file: IO[bytes]) -> bool:
    """Whether a ZIP is an Excel or OpenDocument file."""
    return any(name.startswith("xl/workbook.") or name == "content.xml" for name in _open_zip(file).namelist())


def _zip_parts(file: IO[bytes]) -> Iterator[Part]:
    """Apple Health's export alone if the archive holds one, and otherwise every member that can be read."""
    archive = _open_zip(file)
    members = [
        member
        for member in archive.infolist()
        if _READABLE_NAME.search(member.filename) and not _HIDDEN_NAME.search(member.filename)
    ]

    health_export = _find_health_export(archive, members)
    if health_export is not None:
        if health_export.file_size > MAX_UNPACKED_XML_BYTES:
            raise TooLarge("file_too_large", f"The export unpacks to over {MAX_UNPACKED_XML_BYTES >> 30} GB.")
        with _open_member(archive, health_export) as xml:
            yield Part("", "xml", xml)
        return

    if len(members) > _MAX_PARTS or sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        detail = f"The archive holds over {_MAX_PARTS} tables or {MAX_UNPACKED_BYTES >> 20} MB."
        raise TooLarge("file_too_large", detail)
    for member in members:
        with _open_member(archive, member) as content, suppress(UnknownFormat):
            yield from parts(content, member.filename, inside="zip")


def _find_health_export(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> zipfile.ZipInfo | None:
    xml_members = [member for member in members if member.filename.lower().endswith(".xml")]
    for member in xml_members[:_MAX_PARTS]:
        with _open_member(archive, member) as xml:
            if "HealthData" in text.preview(xml.read(_HEAD_BYTES)):
                return member
    return None


def _open_zip(file: IO[bytes]) -> zipfile.ZipFile:
    # Opening builds an object for each member, so they are counted first.
    file.seek(0)
    member_count = 0
    while chunk := file.read(text.CHUNK_SIZE):
        member_count += chunk.count(_ZIP_DIRECTORY_ENTRY)
    if member_count > _MAX_MEMBERS:
        raise TooLarge("file_too_large", f"The archive holds over {_MAX_MEMBERS:,} files.")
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
