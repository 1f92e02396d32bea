"""From bytes to text, whatever saved them."""

import codecs
import io
import re
from collections.abc import Callable
from typing import IO, Any, cast

from app.errors import BadInput, TooLarge
from app.ingest.opening import code_pages

MAX_LINES = 5_000_000
CHUNK_SIZE = 1 << 20  # the bytes or characters that are read at a time
HEAD_BYTES = 200  # how much of a file's start is looked at for its encoding

_BYTE_ORDER_MARKS = {  # UTF-32's begins like UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEADING_MARKS = re.compile(r"^(?:\ufeff|ï»¿)+")
_MIN_ZERO_SHARE = 0.6  # of the high bytes of UTF-16, which are zero for every Latin-1 letter

Notify = Callable[[str, str], None]  # takes a notice's code and its detail


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 by its byte-order mark, or UTF-16 without one by its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even = head[0:HEAD_BYTES:2]
    odd = head[1:HEAD_BYTES:2]
    if _is_utf_16(high_bytes=odd, low_bytes=even):
        return "utf-16-le"
    if _is_utf_16(high_bytes=even, low_bytes=odd):
        return "utf-16-be"
    return None


def _is_utf_16(*, high_bytes: bytes, low_bytes: bytes) -> bool:
    return high_bytes.count(0) > _MIN_ZERO_SHARE * len(high_bytes) and 0 not in low_bytes


def without_marks(text: str) -> str:
    """Drop the byte-order marks at the start. A file that was saved twice can have a second, garbled one."""
    return _LEADING_MARKS.sub("", text)


def preview(head: bytes) -> str:
    """A file's first bytes as text that is good enough for telling what the file is."""
    return without_marks(head.decode(marked_encoding(head) or "utf-8", errors="replace"))


def encoding_of(file: IO[bytes], asked: str | None, notify: Notify) -> str:
    """The file's encoding. Only if that is not Unicode is `asked` used, or else a guess, of which `notify` is told.

    This reads the whole file, since its one accented letter may be on the last line, and limits its lines on the way.
    """
    file.seek(0)
    marked = marked_encoding(file.read(HEAD_BYTES))
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    not_utf_8: bytes | None = None
    line_feeds = 0
    carriage_returns = 0
    while chunk := file.read(CHUNK_SIZE):
        line_feeds += chunk.count(b"\n")
        carriage_returns += chunk.count(b"\r")
        if max(line_feeds, carriage_returns) > MAX_LINES:
            raise TooLarge("too_many_records", f"The file has over {MAX_LINES:,} lines. Split it.")
        if marked is None and not_utf_8 is None:
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                not_utf_8 = chunk

    if not_utf_8 is None:
        return marked or "utf-8-sig"
    if asked:
        return asked
    if code_pages.is_damaged_utf_8(not_utf_8):
        notify("encoding_guessed", "The file is UTF-8 but for a few bytes. If meal names look wrong, set `encoding`.")
        return "utf-8-sig"
    guess = code_pages.guess(not_utf_8)
    detail = f"The file is not UTF-8, and was read as {guess}. If meal names look wrong, set `encoding`."
    notify("encoding_guessed", detail)
    return guess


def checked_encoding(name: str) -> str:
    """The name that a caller gave, if it is that of a text encoding."""
    try:
        b"plain".decode(name)
    except (LookupError, ValueError):
        raise BadInput("invalid_request", "`encoding` is not a code page, such as cp1250 or latin-1.") from None
    return name


class _Borrowed(io.TextIOWrapper):
    def close(self) -> None:
        """The bytes stay open for their owner."""


def decoded(file: IO[bytes], encoding: str) -> IO[str]:
    """The file as text from its start, with its line ends as they are."""
    file.seek(0)
    return _Borrowed(cast(Any, file), encoding, errors="replace", newline="")
