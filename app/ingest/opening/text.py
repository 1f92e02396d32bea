"""From bytes to text, whatever saved them."""

import codecs
import io
import re
from collections.abc import Callable
from typing import IO, Any, cast

from app.errors import BadInput, TooLarge

MAX_LINES = 5_000_000
CHUNK = 1 << 20

_MARKS = (  # UTF-32's begins like UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEADING_MARKS = re.compile(r"^(?:\ufeff|ï»¿)+")
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5"]

Notify = Callable[[str, str], None]


def marked_encoding(head: bytes) -> str | None:
    """By the byte-order mark, or by the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and not letters.count(0):
            return encoding
    return None


def without_marks(text: str) -> str:
    """A file that was saved twice can have a second, garbled byte-order mark."""
    return _LEADING_MARKS.sub("", text)


def preview(head: bytes) -> str:
    return without_marks(head.decode(marked_encoding(head) or "utf-8", errors="replace"))


def encoding_of(file: IO[bytes], asked: str | None, notify: Notify) -> str:
    """Reads the whole file, since its one accented letter may be on the last line."""
    file.seek(0)
    marked = marked_encoding(file.read(200))
    file.seek(0)
    decoder, foreign, ends = codecs.getincrementaldecoder("utf-8")(), b"", [0, 0]
    while chunk := file.read(CHUNK):
        ends = [ends[0] + chunk.count(b"\n"), ends[1] + chunk.count(b"\r")]
        if max(ends) > MAX_LINES:
            raise TooLarge("too_many_records", f"The file has over {MAX_LINES:,} lines. Split it.")
        if not marked and not foreign:
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                foreign = b"\n".join(line for line in chunk.splitlines() if not line.isascii())[:20_000] or b" "
    if not foreign:
        return marked or "utf-8-sig"
    encoding = asked or _code_page(foreign)
    if not asked:
        detail = f"The file is not UTF-8, and was read as {encoding}. If meal names look wrong, set `encoding`."
        notify("encoding_guessed", detail)
    return encoding


def _code_page(sample: bytes) -> str:
    """Accents stand singly among plain letters. Only other scripts give a detector enough to go on."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if sum(length for length in runs if length > 2) <= sum(runs) / 2:
        return "mac_roman" if re.search(rb"[a-z][\x87-\x90\x9a\x9f][a-z]", sample) else "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def checked_encoding(name: str) -> str:
    try:
        b"plain".decode(name)
    except (LookupError, ValueError):
        raise BadInput("invalid_request", "`encoding` is not a code page, such as cp1250 or latin-1.") from None
    return name


class _Borrowed(io.TextIOWrapper):
    def close(self) -> None:
        """The bytes stay open for their owner."""


def decoded(file: IO[bytes], encoding: str) -> IO[str]:
    file.seek(0)
    return _Borrowed(cast(Any, file), encoding, errors="replace", newline="")
