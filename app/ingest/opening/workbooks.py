"""Spreadsheets, turned into CSV by a child process.

The reader holds a whole sheet in memory, and a few kilobytes can describe billions of cells. So it runs
apart, under a memory limit.
"""

import csv
import datetime
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from app.errors import BadInput, TooLarge

_MEMORY_BYTES = 768 << 20
_SECONDS = 60
_MOST_SHEETS = 50
_UNREADABLE = 3


def sheets(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    """Each sheet's name, and its cells as CSV in UTF-8."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file.seek(0)
        with (folder / "book").open("wb") as copy:
            shutil.copyfileobj(file, copy)
        command = [sys.executable, "-P", "-m", __name__, name]
        try:
            status = subprocess.run(command, capture_output=True, timeout=_SECONDS, check=False).returncode
        except subprocess.TimeoutExpired:
            status = -1
        if status == _UNREADABLE:
            raise BadInput("malformed_file", "The spreadsheet is damaged or has a password. Save it again, or as CSV.")
        if status:
            raise TooLarge("file_too_large", "The spreadsheet has too many cells to open. Save it as CSV.")
        for path in sorted(folder.glob("*.csv")):
            with path.open("rb") as sheet:
                yield path.with_suffix(".name").read_text("utf-8"), sheet


def _text(value: Any, timed: bool) -> Any:
    if isinstance(value, datetime.datetime):  # a fraction of a day is inexact
        return (value + datetime.timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    if isinstance(value, datetime.date):  # among times, a date alone is midnight
        return f"{value}T00:00:00" if timed else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _convert(folder: Path) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with (folder / "book").open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    for index, name in enumerate(names[:_MOST_SHEETS]):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        timed = {column for row in rows for column, value in enumerate(row) if isinstance(value, datetime.datetime)}
        (folder / f"{index:02}.name").write_text(name, "utf-8")
        with (folder / f"{index:02}.csv").open("w", encoding="utf-8", newline="") as out:
            csv.writer(out).writerows([_text(value, i in timed) for i, value in enumerate(row)] for row in rows)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    try:
        _convert(Path(sys.argv[1]))
    except MemoryError:
        raise
    except BaseException as error:  # the reader's panics are not Exceptions
        if re.search("alloc|memory|too (large|many)|limit", str(error), re.IGNORECASE):
            raise
        sys.exit(_UNREADABLE)
