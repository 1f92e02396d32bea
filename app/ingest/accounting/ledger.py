"""The count of everything in an upload that held values and is not stored.

No reader has to remember to count. A table or a listing counts its rows as they leave the file, and hands them out
through `Ledger.walk`, which notes whether a row gave a record, a rejection or a reason. When the table is closed, all
the rows with none of these are booked as ignored. Likewise every column is ignored unless a reader says it reads it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from app.ingest.accounting import reasons
from app.ingest.accounting.people import People
from app.ingest.accounting.reasons import Kind
from app.ingest.parsing.values import has_amount, printable, unit_in
from app.ingest.parsing.vocabulary import Meaning, meaning_of

Sort = Literal["row", "column", "sheet", "file"]
Item = TypeVar("Item")

_MAX_KINDS = 200  # of one sort; further ones are counted together
_FURTHER_KINDS = Kind("(others)", f"Only the first {_MAX_KINDS} kinds are named.")
_MAX_NAME_CHARACTERS = 80
_HARMLESS = (reasons.IN_THE_TOTAL, reasons.COPY, reasons.CALCULATED)  # with these reasons, no amount is lost


@dataclass(frozen=True, slots=True)
class Ignored:
    sort: Sort
    name: str
    count: int
    reason: str


class Ledger:
    def __init__(self) -> None:
        self.people = People()
        self.is_row_settled = False  # the draft sets it when the row that is being read gives something
        self.amount_columns: dict[str, None] = {}  # the ignored ones that look like glucose, carbs or insulin, in order
        self.left_behind: set[Meaning] = set()  # the meanings of those among them for which no reader gave a reason
        self._open_rows = 0  # taken from the file, and not yet settled
        self._counts: dict[Sort, Counter[Kind]] = {sort: Counter() for sort in ("row", "column", "sheet", "file")}

    def open_rows(self, count: int) -> None:
        self._open_rows += count

    def settle_rows(self, count: int) -> None:
        """For a header, which holds no values, and for rows that give one record together."""
        self._open_rows -= count

    def pass_rows(self, kind: Kind, count: int = 1) -> None:
        """Settle rows that no reader sees."""
        self._open_rows -= count
        self.ignore("row", *kind, count)

    def walk(self, rows: Iterable[Item]) -> Iterator[Item]:
        """Hand out rows, and settle each for which the reader adds, rejects or ignores something."""
        for row in rows:
            self.is_row_settled = False
            yield row
            self._open_rows -= self.is_row_settled

    def close_rows(self) -> None:
        """Book the rows that are still open."""
        self.pass_rows(reasons.NO_RECORD, self._open_rows)

    def ignore_row(self, kind: Kind) -> None:
        """Give the reason for leaving out the row that is being read."""
        self.is_row_settled = True
        self.ignore("row", *kind)

    def ignore_cells(self, column_name: str, cells: Sequence[Any], reason: str | None = None) -> None:
        """Count the filled cells of a column that is not read. Without a `reason`, its name gives one."""
        meaning = meaning_of(column_name)
        if meaning is Meaning.VALUE and unit_in(column_name):
            meaning = Meaning.GLUCOSE
        is_amount = meaning in reasons.OF_AMOUNT_COLUMNS and reason not in _HARMLESS
        if is_amount and len(self.amount_columns) < _MAX_KINDS and any(map(has_amount, cells)):
            self.amount_columns[_shown(column_name)] = None
            if reason is None:
                self.left_behind.add(meaning)
        if meaning is Meaning.FOOD and any(map(_holds_carbs, cells)):
            self.amount_columns[_shown(column_name)] = None
        by_name = reasons.OF_AMOUNT_COLUMNS.get(meaning) or reasons.OF_OTHER_COLUMNS.get(meaning, reasons.NOT_KEPT)
        self.ignore("column", column_name, reason or by_name, len(cells))

    def ignore(self, sort: Sort, name: str, reason: str, count: int = 1) -> None:
        if count <= 0:
            return
        counts = self._counts[sort]
        kind = Kind(_shown(name), reason)
        if kind not in counts and len(counts) >= _MAX_KINDS:
            kind = _FURTHER_KINDS
        counts[kind] += count

    def ignored(self) -> list[Ignored]:
        return [
            Ignored(sort, name, count, reason)
            for sort, counts in self._counts.items()
            for (name, reason), count in counts.items()
        ]


def _holds_carbs(cell: Any) -> bool:
    """As the meal in {"time": ..., "meal": {"carbs": 30}} does."""
    return isinstance(cell, dict) and any(meaning_of(key) is Meaning.CARBS for key in cell)


def _shown(name: str) -> str:
    return printable(name[:_MAX_NAME_CHARACTERS]).strip()
