"""Split delimited text into tables."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import median_low
from typing import IO

from app.errors import BadInput, TooLarge
from app.ingest.opening import text
from app.ingest.opening.tables import HEAD_ROWS, MAX_COLUMNS, NumberedRow, Table

_MAX_LINE_CHARACTERS = 100_000
_SEPARATORS = "\t;,|"
_UNUSED_SEPARATOR = "\x1f"  # splitting at it only takes the quotes off a line
_DECLARED_SEPARATOR = re.compile(r'"?sep=(?P<separator>.)"?\s*', re.IGNORECASE)  # a first line that Excel honours
_QUOTED = re.compile(r'"[^"]*"')
_PADDING = "\x1a\0"  # the end mark of DOS, and NULs
_TIME_OR_DATE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d")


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
    next_number = 1
    for row_number, row in _split(_lines(file, encoding), _UNUSED_SEPARATOR):
        yield from [""] * (row_number - next_number)  # so that the rows keep their numbers
        yield row[0]
        next_number = row_number + 1


def _split(lines: Iterable[str], separator: str) -> Iterator[NumberedRow]:
    """A row has the number of its first line. A quoted cell may run over several. Empty rows are left out."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    first_line = 1
    try:
        for row in reader:
            if reader.line_num > first_line and any(_holds_rows(each, separator) for each in row):
                raise csv.Error("a quote is not closed, and would swallow the rows after it")
            if len(row) > MAX_COLUMNS:
                raise csv.Error(f"it has over {MAX_COLUMNS} columns")
            if "".join(row).strip():
                yield first_line, row
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise BadInput("malformed_file", f"Line {first_line} cannot be read: {error}. Nothing was stored.") from None


def _holds_rows(value: str, separator: str) -> bool:
    """Whether a cell's later lines look like rows of the table rather than the rest of a note."""
    return any(separator in line and _TIME_OR_DATE.search(line) for line in value.splitlines()[1:])
