"""JSON files, read as streams of objects.

A path is ijson's: keys joined by dots, with `item` for the members of a list. The readings in {"data": [...]} are at
`data.item`, those in a bare list at `item`, and the document itself at the empty path.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, Any, NamedTuple

import ijson

from app.errors import BadInput, TooLarge
from app.ingest.opening import json_shape, text
from app.ingest.opening.json_shape import JsonShape
from app.ingest.opening.tables import HEAD_ROWS, Table

JsonObject = dict[str, Any]

_HEAD_ITEMS = 2 * HEAD_ROWS
_MAX_LISTS = 20
_MAX_ENVELOPE_VALUES = 100
_MAX_COLUMNS = 200


@dataclass(slots=True)
class Listing:
    """One list in a JSON file. Its head may be looked at any number of times, but it can be walked only once."""

    name: str  # the keys that lead to the list
    envelope: JsonObject  # the strings and numbers of the objects around it
    head: list[JsonObject]  # its first objects, for telling the format
    _items: Iterator[Any]

    def has(self, key: str) -> bool:
        """Whether any of the first objects has the key."""
        return any(key in item for item in self.head)

    def objects(self) -> Iterator[tuple[int, JsonObject]]:
        """Walk the items that are objects, each after its position in the list, from 1."""
        return ((row_number, item) for row_number, item in enumerate(self._items, 1) if isinstance(item, dict))

    def table(self) -> Table:
        """The list as a table with a column for each key in the head. A list of lists is a table as it stands."""
        if not self.head:
            lists = ((row_number, item) for row_number, item in enumerate(self._items, 1) if isinstance(item, list))
            return Table(lists, self.name)
        defaults = {key: value for key, value in self.envelope.items() if key in ("unit", "units")}
        keys = list(dict.fromkeys(chain(*self.head, defaults)))[:_MAX_COLUMNS]
        rows = ((row_number, [item.get(key, defaults.get(key)) for key in keys]) for row_number, item in self.objects())
        return Table(chain([(0, keys)], rows), self.name)


class _Outline(NamedTuple):
    envelope: JsonObject
    paths: list[str]  # of the items of each list


def nested(value: Any, *keys: str) -> Any:
    """The value at a path of keys, or None if the path is not there."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def listings(source: IO[bytes], encoding: str) -> Iterator[Listing]:
    """The lists in a file. Objects one to a line, or a lone object, are one list."""
    with tempfile.TemporaryFile() as file:
        shape = json_shape.copy_and_measure(text.decoded(source, encoding), file)
        try:
            outline = _outline(file, shape)
        except (ijson.JSONError, UnicodeError) as error:
            raise _malformed(error) from None
        for path in outline.paths:
            depth = len(path.split(".")) if path else 0
            if shape.largest_bytes[depth] > json_shape.MAX_RECORD_BYTES:
                raise TooLarge("record_too_large", "One JSON record is over 1 MB, which no export has.")
            items = _items_at(file, path)
            first_items = list(islice(items, _HEAD_ITEMS))
            name = path.removesuffix("item").rstrip(".")
            head = [item for item in first_items if isinstance(item, dict)]
            yield Listing(name, outline.envelope, head, chain(first_items, items))


def _items_at(file: IO[bytes], path: str) -> Iterator[Any]:
    file.seek(0)
    try:
        yield from ijson.items(file, path, use_float=True, multiple_values=True)
    except (ijson.JSONError, UnicodeError) as error:
        raise _malformed(error) from None


def _malformed(error: Exception) -> BadInput:
    message = error.args[0]
    cause = message.decode(errors="replace") if isinstance(message, bytes) else str(error)
    return BadInput("malformed_file", f"The JSON is cut off or damaged ({cause.splitlines()[0]}). Nothing was stored.")


def _outline(file: IO[bytes], shape: JsonShape) -> _Outline:
    """Where a file's items are."""
    if shape.first_character == "[":
        return _Outline({}, ["item"])
    if shape.first_character != "{" or shape.documents != 1:
        return _Outline({}, [""])
    outline = _outline_of_object(file)
    is_one_fhir_resource = "resourceType" in outline.envelope and "entry.item" not in outline.paths
    if is_one_fhir_resource or not outline.paths:
        return _Outline(outline.envelope, [""])
    return outline


def _outline_of_object(file: IO[bytes]) -> _Outline:
    """The strings and numbers outside any list, and the outermost lists that hold objects or lists."""
    envelope: JsonObject = {}
    paths: list[str] = []
    open_lists = 0
    items_path = ""  # of the outermost open list
    file.seek(0)
    for path, event, value in ijson.parse(file, use_float=True):
        starts_item = open_lists == 1 and path == items_path and event in ("start_map", "start_array")
        if starts_item and path not in paths and len(paths) < _MAX_LISTS:
            paths.append(path)
        if event == "start_array":
            if open_lists == 0:
                items_path = f"{path}.item"
            open_lists += 1
        elif event == "end_array":
            open_lists -= 1
        elif open_lists == 0 and event in ("string", "number") and len(envelope) < _MAX_ENVELOPE_VALUES:
            *_, key = path.split(".")
            envelope.setdefault(key, value)
    return _Outline(envelope, paths)
