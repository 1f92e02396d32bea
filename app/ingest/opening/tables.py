"""Tables in delimited text. A table is read as it goes, with its first rows kept for telling the format."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from statistics import median_low
from typing import IO, Any

from app.errors import BadInput, TooLarge
from app.ingest.opening import text
from app.ingest.parsing.values import fold

Row = Sequence[Any]  # its cells are text, unless the table was made from JSON
NumberedRow = tuple[int, Row]  # a row after its number in the file, by which a report names it
Column = int | None  # a column's position, or None if the table has no such column

HEAD_ROWS = 100
_MAX_LINE_CHARACTERS = 100_000
_MAX_COLUMNS = 1000
_SEPARATORS = "\t;,|"
_UNUSED_SEPARATOR = "\x1f"  # splitting at it only takes the quotes off a line
_DECLARED_SEPARATOR = re.compile(r'"?sep=(?P<separator>.)"?\s*', re.IGNORECASE)  # a first line that Excel honours
_QUOTED = re.compile(r'"[^"]*"')
_PADDING = "\x1a\0"  # the end mark of DOS, and NULs
_TIME_OR_DATE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d")


class Header:
    """A row taken as column names. Patterns are searched for in its `names`, which are the cells folded."""

    def __init__(self, cells: Row, index: int = 0) -> None:
        self.cells = cells
        self.index = index  # its position in the table's head
        self.names = [fold(cell).replace("_", " ").strip('"') for cell in cells]

    def find_all(self, pattern: str, unless: str | None = None) -> list[int]:
        """The columns whose names match `pattern` and do not match `unless`."""
        wanted = re.compile(pattern)
        columns = [column for column, name in enumerate(self.names) if name and wanted.search(name)]
        if unless is None:
            return columns
        return [column for column in columns if not re.search(unless, self.names[column])]

    def find(self, pattern: str, unless: str | None = None) -> Column:
        columns = self.find_all(pattern, unless)
        return columns[0] if columns else None

    def has(self, *patterns: str) -> bool:
        """Whether there is a column for each of the patterns."""
        return all(self.find(pattern) is not None for pattern in patterns)


class Table:
    """Rows with their numbers in the file. Empty rows are left out.

    `head`, the first rows, may be looked at any number of times. The whole table can be walked only once.
    """

    def __init__(self, rows: Iterable[NumberedRow], name: str = "") -> None:
        self.name = name
        self._rest = ((row_number, row) for row_number, row in rows if not _is_empty(row))
        self.head = list(islice(self._rest, HEAD_ROWS))

    @cached_property
    def possible_headers(self) -> list[Header]:
        """Each row of the head as a header, since any number of titles may come before the real one."""
        return [Header(row, index) for index, (_, row) in enumerate(self.head)]

    def find_header(self, *patterns: str) -> Header | None:
        """The first row that has a cell for each pattern."""
        return next((header for header in self.possible_headers if header.has(*patterns)), None)

    def head_under(self, header: Header) -> list[Row]:
        """The first rows under a header, without walking the table."""
        return [row for _, row in self.head[header.index + 1 :]]

    def all_rows(self) -> Iterator[NumberedRow]:
        """Walk the table from its top, titles and headers included."""
        return chain(self.head, self._rest)

    def rows_under(self, header: Header) -> Iterator[NumberedRow]:
        """Walk the rows under a header, less the repeats of it that joining two files leaves."""
        width = len(header.cells)
        # A repeat is told without its first cell, which may begin with the second file's byte-order mark.
        telling_cell = header.cells[min(1, width - 1)]
        for row_number, row in chain(self.head[header.index + 1 :], self._rest):
            is_repeat = telling_cell in row[:2] and Header(row).names[1:width] == header.names[1:]
            if not is_repeat:
                yield row_number, row


def cell(row: Row, column: Column) -> Any:
    """Empty where the column is not there or the row is short."""
    return row[column] if column is not None and column < len(row) else ""


def _is_empty(row: Row) -> bool:
    for each in row:
        is_filled = each.strip() if isinstance(each, str) else each is not None
        if is_filled:
            return False
    return True


def possible_tables(file: IO[bytes], encoding: str, name: str) -> Iterator[Table]:
    """The file as each separator splits it, the likeliest first. A caller stops at the one that it recognises."""
    filled_lines = (line for line in _lines(file, encoding) if line.strip())
    sample = list(islice(filled_lines, HEAD_ROWS))
    separators = _likely_separators(sample)
    for separator in separators:
        yield Table(_split(_lines(file, encoding), separator), name)
    # A spreadsheet that expected another separator saves each line as one quoted cell.
    if sum(line.startswith('"') for line in sample) > len(sample) / 2:
        for separator in separators:
            yield Table(_split(_unquoted_lines(file, encoding), separator), name)


def _likely_separators(sample: list[str]) -> list[str]:
    """The one that the file declares, or else all that occur, by how often a typical line has them outside quotes."""
    present = [separator for separator in _SEPARATORS if any(separator in line for line in sample)]
    if not present:
        return [","]
    if declared := _DECLARED_SEPARATOR.fullmatch(sample[0]):
        return [declared["separator"] if declared["separator"] in present else ","]
    outside_quotes = [_QUOTED.sub("", line) for line in sample]
    typical_count = {separator: median_low(line.count(separator) for line in outside_quotes) for separator in present}
    return sorted(present, key=lambda separator: -typical_count[separator])


def _lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    read_line = text.decoded(file, encoding).readline
    line = text.without_marks(read_line(_MAX_LINE_CHARACTERS))
    while line:
        if len(line) == _MAX_LINE_CHARACTERS:
            raise TooLarge(
                "line_too_long", f"A line has over {_MAX_LINE_CHARACTERS:,} characters, which no export has."
            )
        yield line.rstrip(_PADDING)
        line = read_line(_MAX_LINE_CHARACTERS)


def _unquoted_lines(file: IO[bytes], encoding: str) -> Iterator[str]:
    for _, row in _split(_lines(file, encoding), _UNUSED_SEPARATOR):
        yield row[0] if row else ""


def _split(lines: Iterable[str], separator: str) -> Iterator[NumberedRow]:
    """A row has the number of its first line. A quoted cell may run over several."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first_line = 1
    try:
        for row in reader:
            if reader.line_num > first_line and any(_holds_rows(each, separator) for each in row):
                raise csv.Error("a quote is not closed, and would swallow the rows after it")
            if len(row) > _MAX_COLUMNS:
                raise csv.Error(f"it has over {_MAX_COLUMNS} columns")
            yield first_line, row
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise BadInput("malformed_file", f"Line {first_line} cannot be read: {error}. Nothing was stored.") from None


def _holds_rows(value: str, separator: str) -> bool:
    """Whether a cell's later lines look like rows of the table rather than the rest of a note."""
    return any(separator in line and _TIME_OR_DATE.search(line) for line in value.splitlines()[1:])
