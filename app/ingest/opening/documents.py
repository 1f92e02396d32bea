"""One list of a JSON file. Like a table's, its records can be had only through a walk that keeps the ledger's count."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from app.errors import TooLarge
from app.ingest.accounting import reasons
from app.ingest.accounting.ledger import Ledger
from app.ingest.opening.tables import BATCH_ROWS, HEAD_ROWS, KEYS_ROW, MAX_COLUMNS, Header, NumberedRow, Table
from app.ingest.parsing.vocabulary import Meaning, meaning_of

JsonObject = dict[str, Any]

_HEAD_ITEMS = 2 * HEAD_ROWS
_SHARED_BY_A_GROUP = (Meaning.DATE, Meaning.TIME_ZONE, Meaning.UNIT, Meaning.PERSON)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_DEFAULT_KEYS = ("unit", "units")  # beside a list, these hold for each of its records


class Listing:
    """`head` has the first objects, for telling the format. The whole list can be walked only once."""

    def __init__(self, name: str, envelope: JsonObject, read_items: Callable[[], Iterator[Any]]) -> None:
        self.name = name  # the keys that lead to the list
        self.envelope = envelope  # the strings and numbers of the objects around it
        self.ledger = Ledger()  # a caller that keeps account puts its own here before the list is walked
        self._read_items = read_items  # from the start, each time
        self._first_items = list(islice(read_items(), _HEAD_ITEMS))
        self.head = [item for item in self._first_items if isinstance(item, dict)]
        self._batches = self._counted_batches()
        self._table: Table | None = None
        self._misfits = 0  # the items that are no row of the table

    @property
    def is_empty(self) -> bool:
        return not self._first_items

    @property
    def holds_records(self) -> bool:
        return any(isinstance(item, dict | list) for item in self._first_items)

    def has(self, key: str) -> bool:
        """Whether any of the first objects has the key."""
        return any(key in item for item in self.head)

    def sample(self) -> "Listing":
        """A listing of the first items alone, on which a reader can be tried."""
        return Listing(self.name, self.envelope, lambda: iter(self._first_items))

    def flattened(self) -> "Listing | None":
        """The records one level down, if the items are groups of them, such as a list or an object for each day."""
        if not any(map(_groups_in, self._first_items)):
            return None
        return Listing(self.name, self.envelope, lambda: chain.from_iterable(map(_ungrouped, self._read_items())))

    def objects(
        self, read: Collection[str] | None = (), explained: Mapping[str, str] | None = None
    ) -> Iterator[tuple[int, JsonObject]]:
        """Walk the objects, each after its position in the list, from 1.

        The keys that are not `read` are counted as ignored columns, for the reason in `explained` if any. `read` is
        None where whole objects are ignored, so that their keys need no count.
        """
        for batch in self._batches:
            objects = [(row_number, item) for row_number, item in batch if isinstance(item, dict)]
            self.ledger.pass_rows(reasons.NOT_OBJECTS, len(batch) - len(objects))
            for key in dict.fromkeys(chain.from_iterable(item for _, item in objects)):
                if read is not None and key not in read:
                    self._ignore_key(key, objects, (explained or {}).get(key))
            yield from self.ledger.walk(objects)

    def table(self) -> Table:
        """The list as a table with a column for each key of any of its objects. A list of lists is one as it stands."""
        self._table = Table(self._rows_of_objects() if self.head else self._rows_of(list), self.name, is_text=False)
        self._table.ledger = self.ledger
        return self._table

    def headers(self) -> list[Header]:
        """The rows that may be the header of `table`."""
        return self.sample().table().possible_headers if not self.head else [Header(list(self._all_keys()))]

    def ignore_all(self, kind: reasons.Kind) -> None:
        """In place of any walk."""
        for _ in self.objects():
            self.ledger.ignore_row(kind)

    def close(self) -> None:
        """Book every item that gave nothing, whether or not the reader came to it."""
        if self._table is not None:
            self._table.close()
            self.ledger.ignore("row", *reasons.NOT_OBJECTS, self._misfits)
            return
        for _ in self.objects():
            pass
        self.ledger.close_rows()

    def _counted_batches(self) -> Iterator[list[tuple[int, Any]]]:
        items = enumerate(self._read_items(), 1)
        while batch := list(islice(items, BATCH_ROWS)):
            self.ledger.open_rows(len(batch))
            yield batch

    def _ignore_key(self, key: str, objects: list[tuple[int, JsonObject]], reason: str | None) -> None:
        if meaning_of(key) is Meaning.PERSON:
            for row_number, item in objects:
                self.ledger.people.check(f"key {key}", item.get(key), f"Record {row_number}")
        if filled := [item[key] for _, item in objects if item.get(key)]:
            self.ledger.ignore_cells(key, filled, reason)

    def _rows_of(self, shape: type) -> Iterator[tuple[int, Any]]:
        self._misfits = 0
        for row_number, item in enumerate(self._read_items(), 1):
            if isinstance(item, shape) and item:
                yield row_number, item
            else:
                self._misfits += 1

    def _rows_of_objects(self) -> Iterator[NumberedRow]:
        defaults = {key: self.envelope[key] for key in _DEFAULT_KEYS if key in self.envelope}
        defaults |= self._date_in_name()
        keys = list(self._all_keys() | defaults)
        yield KEYS_ROW, keys
        for row_number, item in self._rows_of(dict):
            yield row_number, list(map((defaults | item).get, keys))

    def _date_in_name(self) -> JsonObject:
        """As in {"2025-03-14": [{"time": "08:00"}]}, whose records give only the time of day."""
        date = _ISO_DATE.search(self.name)
        first = self.head[0]
        has_own_date = any(meaning_of(key) is Meaning.DATE for key in first)
        times = [value for key, value in first.items() if meaning_of(key) is Meaning.TIME]
        if date is None or has_own_date or not all(_TIME_OF_DAY.match(str(time)) for time in times):
            return {}
        return {"date": date.group()} if times else {}

    def _all_keys(self) -> JsonObject:
        """This takes a pass of its own, since the only meal may be the last record."""
        keys: JsonObject = {}
        for item in self._read_items():
            if isinstance(item, dict) and not item.keys() <= keys.keys():
                keys |= dict.fromkeys(item)
                if len(keys) > MAX_COLUMNS:
                    raise TooLarge("record_too_large", f"The records of one list have over {MAX_COLUMNS:,} keys.")
        return keys


def _is_group(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _groups_in(item: Any) -> dict[str, list[Any]]:
    if isinstance(item, dict):
        return {key: value for key, value in item.items() if _is_group(value)}
    return {"": item} if _is_group(item) else {}


def _ungrouped(item: Any) -> Iterator[Any]:
    """A group's records, each with the group's date, unit and person, and with its key as their source.

    What else the group holds follows as a record of its own.
    """
    groups = _groups_in(item)
    if not groups:
        yield item
        return
    others = {key: value for key, value in item.items() if key not in groups} if isinstance(item, dict) else {}
    shared = {key: value for key, value in others.items() if meaning_of(key) in _SHARED_BY_A_GROUP}
    for key, records in groups.items():
        source = {"record source": key} if key else {}
        yield from (shared | source | record if isinstance(record, dict) else record for record in records)
    if len(others) > len(shared):
        yield others


def nested(value: Any, *keys: str) -> Any:
    """The value at a path of keys, or None if the path is not there."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def unpacked(value: Any) -> Any:
    """An object or a list that was written as a string of JSON. Any other value is returned as it is."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value
