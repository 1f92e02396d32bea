"""Spreadsheets, turned into CSV by a child process.

The reader holds a whole sheet in memory, and a few kilobytes can describe billions of cells. So it runs apart, under a
memory limit. The child is this module run as a program on a temporary folder. It finds the workbook there, and leaves
two files for each sheet: 000.csv with the cells, and 000.name with the sheet's name.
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

_MAX_MEMORY_BYTES = 768 << 20
_MAX_DURATION_S = 60
_MAX_SHEETS = 500
_WORKBOOK_FILE = "book"
# The child's statuses. Any other failure means that the workbook was too large.
_EXIT_UNREADABLE = 3
_EXIT_TOO_MANY_SHEETS = 4
_OUT_OF_MEMORY = re.compile("alloc|memory|too (large|many)|limit", re.IGNORECASE)
_HALF_A_MILLISECOND = datetime.timedelta(microseconds=500)


def sheets(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    """Each sheet's name, and its cells as CSV in UTF-8."""
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        file.seek(0)
        with (folder / _WORKBOOK_FILE).open("wb") as copy:
            shutil.copyfileobj(file, copy)
        _run_child(folder)
        for path in sorted(folder.glob("*.csv")):
            with path.open("rb") as cells:
                yield path.with_suffix(".name").read_text("utf-8"), cells


def _run_child(folder: Path) -> None:
    too_large = TooLarge("file_too_large", "The spreadsheet has too many cells to open. Save it as CSV.")
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    try:
        status = subprocess.run(command, capture_output=True, timeout=_MAX_DURATION_S, check=False).returncode
    except subprocess.TimeoutExpired:
        raise too_large from None
    if status == _EXIT_UNREADABLE:
        raise BadInput("malformed_file", "The spreadsheet is damaged or has a password. Save it again, or as CSV.")
    if status == _EXIT_TOO_MANY_SHEETS:
        raise TooLarge("file_too_large", f"The spreadsheet has over {_MAX_SHEETS} sheets. Split it.")
    if status != 0:
        raise too_large


def _child_main(folder: Path) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    try:
        _convert(folder)
    except (MemoryError, SystemExit):
        raise
    except BaseException as error:  # the reader's panics are not Exceptions
        if _OUT_OF_MEMORY.search(str(error)):
            raise
        sys.exit(_EXIT_UNREADABLE)


def _convert(folder: Path) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with (folder / _WORKBOOK_FILE).open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if len(names) > _MAX_SHEETS:
        sys.exit(_EXIT_TOO_MANY_SHEETS)
    for index, name in enumerate(names):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        (folder / f"{index:03}.name").write_text(name, "utf-8")
        _write_csv(rows, folder / f"{index:03}.csv")


def _write_csv(rows: list[list[Any]], path: Path) -> None:
    time_columns = {column for row in rows for column, value in enumerate(row) if isinstance(value, datetime.datetime)}
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in rows:
            writer.writerow([_csv_value(value, column in time_columns) for column, value in enumerate(row)])


def _csv_value(value: Any, among_times: bool) -> Any:
    if isinstance(value, datetime.datetime):  # a fraction of a day is inexact, so it is rounded
        return (value + _HALF_A_MILLISECOND).isoformat(timespec="milliseconds")
    if isinstance(value, datetime.date) and among_times:  # there, a date alone is midnight
        return f"{value}T00:00:00"
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


if __name__ == "__main__":
    _child_main(Path(sys.argv[1]))
