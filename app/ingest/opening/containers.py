"""Open an upload into its parts: the file itself, the files of an archive, or the sheets of a workbook."""

import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Literal, NamedTuple

from app.errors import BadInput, TooLarge
from app.ingest.opening import text, workbooks

MAX_EXPANDED = 512 << 20
MAX_EXPANDED_XML = 4 << 30  # an Apple Health export is mostly other records, and is never held whole
_MOST_RATIO = 200  # exports shrink up to 50 times; a bomb, a thousand
_MOST_MEMBERS = 20_000
_MOST_PARTS = 200
DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)
_OTHER_FILES = {
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"GIF8": "an image",
    b"7z\xbc": "a 7z archive",
}


class Part(NamedTuple):
    name: str
    shape: Literal["table", "json", "xml"]
    file: IO[bytes]


def parts(file: IO[bytes], name: str = "", *, depth: int = 0) -> Iterator[Part]:
    file.seek(0)
    head = file.read(4096)
    archive = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    try:
        if head.startswith(b"\xd0\xcf\x11\xe0") or (archive and _is_workbook(file)):
            yield from (Part(sheet, "table", cells) for sheet, cells in workbooks.sheets(file))
        elif archive and depth < 2:
            yield from _members(file)
        elif head.startswith(b"\x1f\x8b") and not depth:
            with gunzipped(file, MAX_EXPANDED) as plain:
                yield from parts(plain, name, depth=1)
        else:
            yield Part(name, _shape(head), file)
    except DAMAGED as error:
        raise damaged(error) from None


def damaged(error: Exception) -> BadInput:
    return BadInput(
        "malformed_file", f"The archive is cut off or damaged ({type(error).__name__}). Nothing was stored."
    )


def gunzipped(file: IO[bytes], limit: int) -> IO[bytes]:
    limit = min(limit, max(_MOST_RATIO * file.seek(0, 2), 16 << 20))
    file.seek(0)
    plain = tempfile.TemporaryFile()  # noqa: SIM115  the caller closes it
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as packed:
            while chunk := packed.read(text.CHUNK):
                if plain.tell() + len(chunk) > limit:
                    raise TooLarge("file_too_large", f"The body unpacks to over {limit >> 20} MB. Send it in parts.")
                plain.write(chunk)
    except BaseException as error:
        plain.close()
        if isinstance(error, DAMAGED):
            raise damaged(error) from None
        raise
    plain.seek(0)
    return plain


def _shape(head: bytes) -> Literal["table", "json", "xml"]:
    start = text.preview(head).lstrip()
    found = next((kind for mark, kind in _OTHER_FILES.items() if head.startswith(mark)), None)
    if found or len(re.findall(r"[\x00-\x08\x0e-\x19]", start.rstrip("\0"))) > 2:
        raise UnknownFormat(found or "binary data")
    if not start:
        raise UnknownFormat("an empty file")
    return "json" if re.match(r'\{\s*["}]|\[\s*[\[\]{"\d]', start) else "xml" if start.startswith("<") else "table"


class UnknownFormat(Exception):
    """Its text says what was found."""


def _open_archive(file: IO[bytes]) -> zipfile.ZipFile:
    file.seek(0)
    if sum(chunk.count(b"PK\x01\x02") for chunk in iter(lambda: file.read(text.CHUNK), b"")) > _MOST_MEMBERS:
        raise TooLarge("file_too_large", f"The archive holds over {_MOST_MEMBERS:,} files.")
    try:
        archive = zipfile.ZipFile(file)
    except (ValueError, OSError) as error:
        raise damaged(error) from None
    for member in archive.infolist():
        if member.file_size > max(_MOST_RATIO * member.compress_size, 16 << 20):
            raise TooLarge("file_too_large", f"A file in the archive unpacks to over {_MOST_RATIO} times its size.")
    return archive


def _is_workbook(file: IO[bytes]) -> bool:
    return any(name.startswith("xl/workbook.") or name == "content.xml" for name in _open_archive(file).namelist())


def _members(file: IO[bytes]) -> Iterator[Part]:
    archive = _open_archive(file)
    members = [
        member
        for member in archive.infolist()
        if re.search(r"\.(csv|tsv|txt|json|ndjson|xml|xlsx?)$", member.filename, re.IGNORECASE)
        and not re.search(r"(^|/)(\.|__MACOSX)", member.filename)
    ]

    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        # Other methods than these two unpack in one go, whatever the size.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadInput("malformed_file", "The archive has a password or an unusual compression. Unpack it first.")
        try:
            return archive.open(member)
        except (ValueError, OSError) as error:
            raise damaged(error) from None

    for member in [each for each in members if each.filename.lower().endswith(".xml")][:_MOST_PARTS]:
        with opened(member) as xml:
            if "HealthData" in text.preview(xml.read(4096)):
                if member.file_size > MAX_EXPANDED_XML:
                    raise TooLarge("file_too_large", f"The export unpacks to over {MAX_EXPANDED_XML >> 30} GB.")
                yield Part("", "xml", xml)
                return
    if len(members) > _MOST_PARTS or sum(member.file_size for member in members) > MAX_EXPANDED:
        raise TooLarge("file_too_large", f"The archive holds over {_MOST_PARTS} tables or {MAX_EXPANDED >> 20} MB.")
    for member in members:
        with opened(member) as inner, suppress(UnknownFormat):
            yield from parts(inner, member.filename, depth=2)
