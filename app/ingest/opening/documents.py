"""JSON files, read as streams of records."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, Any

import ijson
import numpy as np

from app.compiled import kernel
from app.errors import BadInput, TooLarge
from app.glucose.history import Array
from app.ingest.opening import text
from app.ingest.opening.tables import HEAD_ROWS, Table

MAX_DEPTH = 40
_LARGEST_RECORD = 1 << 20
_MOST_VALUES = 20_000_000
_MOST_LISTS = 20
_DEPTH, _IN_TEXT, _ESCAPED, _POSITION, _ROOTS, _VALUES, _TOKEN, _LONGEST_TOKEN = range(8)


@dataclass(slots=True)
class Listing:
    """A list of records, with the plain values of the objects around it."""

    name: str
    envelope: dict[str, Any]
    head: list[dict[str, Any]]
    _items: Iterator[Any]

    def has(self, key: str) -> bool:
        return any(key in record for record in self.head)

    def records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Numbered from 1. Can be walked only once."""
        return ((number, item) for number, item in enumerate(self._items, 1) if isinstance(item, dict))

    def table(self) -> Table:
        """With a column for each key in the first records. A list of lists is a table as it stands."""
        if not self.head:
            return Table(
                ((number, row) for number, row in enumerate(self._items, 1) if isinstance(row, list)), self.name
            )
        shared = {key: value for key, value in self.envelope.items() if key in ("unit", "units")}
        keys = list(dict.fromkeys(chain(*self.head, shared)))[:200]
        rows = ((number, [record.get(key, shared.get(key)) for key in keys]) for number, record in self.records())
        return Table(chain([(0, keys)], rows), self.name)


def nested(value: Any, *keys: str) -> Any:
    """The value at a path of keys, or None if the path is not there."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def listings(source: IO[bytes], encoding: str) -> Iterator[Listing]:
    """The lists in a document. Records one to a line, or a lone record, are one list."""
    with tempfile.TemporaryFile() as file:
        largest, roots, opening = _copy_and_measure(text.decoded(source, encoding), file)
        try:
            envelope, paths = _outline(file) if roots == 1 and opening == "{" else ({}, [])
            if "resourceType" in envelope and "entry.item" not in paths:  # one FHIR resource
                paths = []
            for path in paths or ["item" if opening == "[" else ""]:
                if largest[len(path.split(".")) if path else 0] > _LARGEST_RECORD:
                    raise TooLarge("record_too_large", "One JSON record is over 1 MB, which no export has.")
                file.seek(0)
                items = _guarded(ijson.items(file, path, use_float=True, multiple_values=True))
                head = list(islice(items, 2 * HEAD_ROWS))
                objects = [item for item in head if isinstance(item, dict)]
                yield Listing(path.removesuffix("item").rstrip("."), envelope, objects, chain(head, items))
        except (ijson.JSONError, UnicodeError) as error:
            raise _malformed(error) from None


def _malformed(error: Exception) -> BadInput:
    cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
    return BadInput("malformed_file", f"The JSON is cut off or damaged ({cause.splitlines()[0]}). Nothing was stored.")


def _guarded(items: Iterator[Any]) -> Iterator[Any]:
    try:
        yield from items
    except (ijson.JSONError, UnicodeError) as error:
        raise _malformed(error) from None


def _outline(file: IO[bytes]) -> tuple[dict[str, Any], list[str]]:
    """The plain values outside any list, and the paths of the outermost lists of records."""
    envelope: dict[str, Any] = {}
    paths: dict[str, None] = {}
    inside, items_path = 0, ""
    file.seek(0)
    for path, event, value in ijson.parse(file, use_float=True):
        if inside == 1 and path == items_path and event in ("start_map", "start_array") and len(paths) < _MOST_LISTS:
            paths[path] = None
        if event in ("start_array", "end_array"):
            items_path = items_path if inside else f"{path}.item"
            inside += 1 if event == "start_array" else -1
        elif not inside and event in ("string", "number") and len(envelope) < 100:
            envelope.setdefault(path.rpartition(".")[2], value)
    return envelope, list(paths)


def _copy_and_measure(source: IO[str], copy: IO[bytes]) -> tuple[Array, int, str]:
    """Copy as UTF-8. Returns the largest value at each depth, the number of documents, and the first character."""
    state, opened, largest = np.zeros(8, np.int64), np.zeros(MAX_DEPTH + 1, np.int64), np.zeros(MAX_DEPTH + 1, np.int64)
    chunk = text.without_marks(source.read(text.CHUNK)).lstrip()
    opening = chunk[:1]
    while chunk:
        data = chunk.encode(errors="replace")
        _measure(np.frombuffer(data, np.uint8), state, opened, largest)
        if state[_DEPTH] > MAX_DEPTH:
            raise BadInput("nested_too_deeply", f"The JSON is nested over {MAX_DEPTH} levels deep, which no export is.")
        if state[_VALUES] > _MOST_VALUES or state[_LONGEST_TOKEN] > _LARGEST_RECORD:
            raise TooLarge("file_too_large", f"The JSON has over {_MOST_VALUES:,} values, or one of over 1 MB.")
        copy.write(data)
        chunk = source.read(text.CHUNK)
    if state[_DEPTH]:
        raise BadInput("malformed_file", "The JSON is cut off: a bracket is not closed. Nothing was stored.")
    return largest, int(state[_ROOTS]), opening


@kernel
def _measure(data: Array, state: Array, opened: Array, largest: Array) -> None:
    """The parser has no limits of its own, so the shape is measured before it builds anything."""
    for byte in data:
        state[_POSITION] += 1
        state[_TOKEN] += 1
        state[_LONGEST_TOKEN] = max(state[_LONGEST_TOKEN], state[_TOKEN])
        if state[_IN_TEXT]:
            state[_IN_TEXT] = state[_ESCAPED] or byte != 0x22  # "
            state[_ESCAPED] = not state[_ESCAPED] and byte == 0x5C  # \
        elif byte == 0x22:
            state[_IN_TEXT] = 1
        elif byte == 0x2C:  # ,
            state[_VALUES] += 1
            state[_TOKEN] = 0
        elif byte | 0x20 == 0x7B:  # [ or {
            state[_ROOTS] += state[_DEPTH] == 0
            state[_VALUES] += 1
            opened[state[_DEPTH]] = state[_POSITION]
            state[_DEPTH] += 1
            if state[_DEPTH] > MAX_DEPTH:
                return
        elif byte | 0x20 == 0x7D and state[_DEPTH] > 0:  # ] or }
            state[_DEPTH] -= 1
            state[_TOKEN] = 0
            largest[state[_DEPTH]] = max(largest[state[_DEPTH]], state[_POSITION] - opened[state[_DEPTH]])
