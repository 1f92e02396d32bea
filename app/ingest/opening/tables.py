"""Tables in delimited text. A table is read as it goes, with its first rows at hand for telling the format."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from statistics import median_low
from typing import IO, Any

from app.errors import BadInput, TooLarge
from app.ingest.opening import text
from app.ingest.parsing.values import fold

Row = Sequence[Any]
HEAD_ROWS = 100
_LONGEST_LINE = 100_000
_MOST_COLUMNS = 1000
_SEPARATORS = "\t;,|"


class Header:
    """A row taken as column names."""

    def __init__(self, index: int, cells: Row) -> None:
        self.index, self.cells = index, cells
        self.names = [fold(cell).replace("_", " ").strip('"') for cell in cells]

    def all(self, pattern: str, unless: str = "$^") -> list[int]:
        wanted, unwanted = re.compile(pattern), re.compile(unless)
        return [i for i, name in enumerate(self.names) if name and wanted.search(name) and not unwanted.search(name)]

    def find(self, pattern: str, unless: str = "$^") -> int | None:
        return next(iter(self.all(pattern, unless)), None)

    def has(self, *patterns: str) -> bool:
        return all(self.find(pattern) is not None for pattern in patterns)


class Table:
    """Rows with their numbers in the file. Empty rows are left out."""

    def __init__(self, rows: Iterable[tuple[int, Row]], name: str = "") -> None:
        self.name = name
        self._rest = ((number, row) for number, row in rows if not _is_empty(row))
        self.head = list(islice(self._rest, HEAD_ROWS))

    @cached_property
    def headers(self) -> list[Header]:
        return [Header(index, row) for index, (_, row) in enumerate(self.head)]

    def header(self, *patterns: str) -> Header | None:
        """The first row, past any titles, that has a cell for each pattern."""
        return next((header for header in self.headers if header.has(*patterns)), None)

    def rows(self, after: Header | None = None) -> Iterator[tuple[int, Row]]:
        """Can be walked only once."""
        return chain(self.head[after.index + 1 if after else 0 :], self._rest)

    def records(self, header: Header) -> Iterator[tuple[int, Row]]:
        """The rows under a header, less the repeats of it that joining two files leaves."""
        width, second = len(header.cells), header.cells[min(1, len(header.cells) - 1)]
        for number, row in self.rows(header):
            if not (second in row[:2] and Header(0, row).names[1:width] == header.names[1:]):
                yield number, row


def cell(row: Row, column: int | None) -> Any:
    """Empty where the column is not there or the row is short."""
    return row[column] if column is not None and column < len(row) else ""


def _is_empty(row: Row) -> bool:
    return not any(each.strip() if isinstance(each, str) else each is not None for each in row)


def readings_of(file: IO[bytes], encoding: str, name: str) -> Iterator[Table]:
    """The file as each separator splits it, the likeliest first. A caller stops at the one that it recognises."""
    sample = list(islice((line for line in _lines(file, encoding) if line.strip()), HEAD_ROWS))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0] if sample else "", re.IGNORECASE):
        separators = [declared[1]] if declared[1] in _SEPARATORS else [","]
    else:
        bare = [re.sub(r'"[^"]*"', "", line) for line in sample] or [""]
        separators = sorted(_SEPARATORS, key=lambda each: -median_low(line.count(each) for line in bare))
    present = [each for each in separators if any(each in line for line in sample)] or [","]
    for separator in present:
        yield Table(_split(_lines(file, encoding), separator), name)
    # A spreadsheet that expected another separator saves each line as one quoted cell.
    if sum(line.startswith('"') for line in sample) > len(sample) / 2:
        for separator in present:
            whole_lines = (row[0] if row else "" for _, row in _split(_lines(file, encoding), "\x1f"))
            yield Table(_split(whole_lines, separator), name)


def _lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    read: Callable[[int], str] = text.decoded(file, encoding).readline
    line = text.without_marks(read(_LONGEST_LINE))
    while line:
        if len(line) == _LONGEST_LINE:
            raise TooLarge("line_too_long", f"A line has over {_LONGEST_LINE:,} characters, which no export has.")
        yield line.rstrip("\x1a\0") if line[-1] < "\x1b" else line  # padding, and the end mark of DOS
        line = read(_LONGEST_LINE)


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > number + 1 and any(_holds_rows(each, separator) for each in row):
                raise csv.Error("a quote is not closed, and would swallow the rows after it")
            if len(row) > _MOST_COLUMNS:
                raise csv.Error(f"it has over {_MOST_COLUMNS} columns")
            yield number + 1, row
            number = reader.line_num
    except csv.Error as error:
        raise BadInput("malformed_file", f"Line {number + 1} cannot be read: {error}. Nothing was stored.") from None


def _holds_rows(value: str, separator: str) -> bool:
    return any(separator in line and re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", line) for line in value.splitlines()[1:])
