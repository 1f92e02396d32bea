"""Find the lists of records in a JSON file, each of which is read as a stream.

A file is a list, or objects one to a line, or one object with any number of lists in it. In the last case each list is
parsed from its own span of bytes, so that a thousand lists cost no more than one of the same length.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import ijson

from app.errors import BadInput, TooLarge
from app.ingest.accounting.ledger import Ledger
from app.ingest.opening import json_shape, text
from app.ingest.opening.documents import JsonObject, Listing
from app.ingest.opening.json_shape import MAX_LISTS, MAX_RECORD_BYTES, JsonShape
from app.ingest.parsing.vocabulary import Meaning, meaning_of

Span = tuple[int, int]  # the start and the end of some bytes of a file

_MAX_ENVELOPE_VALUES = 100_000
_TELLING_KEYS = ("unit", "units", "format", "recordType", "resourceType")  # the values beside a list that are read


class _Outline(NamedTuple):
    """An object without the content of its lists. A path is keys joined by dots."""

    list_paths: list[str]
    values: dict[str, JsonObject]  # the strings and numbers of each object, by its path


class _Spans:
    """Some spans of a file, as one stream with a position of its own."""

    def __init__(self, file: IO[bytes], spans: list[Span]) -> None:
        self._descriptor = file.fileno()
        self._remaining = spans[::-1]

    def read(self, size: int) -> bytes:
        if not self._remaining or size == 0:
            return b""
        start, end = self._remaining.pop()
        if end - start > size:
            self._remaining.append((start + size, end))
        return os.pread(self._descriptor, min(size, end - start), start)


def listings(source: IO[bytes], encoding: str, ledger: Ledger) -> Iterator[Listing]:
    """The lists in a file. Objects one to a line, or a lone object, are one list."""
    with tempfile.TemporaryFile() as file:
        shape = json_shape.copy_and_measure(text.decoded(source, encoding), file)
        file.flush()
        whole = (0, file.tell())
        _check_record_size(shape.largest_item_bytes)
        if shape.first_character == "[":
            yield Listing("", {}, partial(_items, file, whole, "item"))
            return
        has_lists = False
        if shape.documents == 1:
            for listing in _listings_in_object(file, shape, whole, ledger):
                has_lists = True
                yield listing
        if not has_lists:
            _check_record_size(shape.largest_document_bytes)
            yield Listing("", {}, partial(_items, file, whole, ""))


def _check_record_size(size_bytes: int) -> None:
    if size_bytes > MAX_RECORD_BYTES:
        raise TooLarge("record_too_large", "One JSON record is over 1 MB, which no export has.")


def _listings_in_object(file: IO[bytes], shape: JsonShape, whole: Span, ledger: Ledger) -> Iterator[Listing]:
    """None, if the object is itself the record."""
    if shape.list_count > MAX_LISTS:
        raise TooLarge("file_too_large", f"The JSON has over {MAX_LISTS:,} lists. Split it.")
    spans: list[Span] = [(start, end) for start, end in shape.list_spans.tolist()]
    outline = _outline(file, spans, whole)
    is_one_fhir_resource = "resourceType" in outline.values[""] and "entry" not in outline.list_paths
    if is_one_fhir_resource:
        return
    anywhere = {key: values[key] for values in reversed(outline.values.values()) for key in _telling_keys(values)}

    def each_listing() -> Iterator[Listing]:
        for path, span in zip(outline.list_paths, spans, strict=True):
            yield Listing(path, anywhere | _envelope(outline, path), partial(_items, file, span, "item"))

    if any(listing.holds_records for listing in each_listing()):
        _account_for_values(outline, ledger)
        yield from (listing for listing in each_listing() if not listing.is_empty)


def _outline(file: IO[bytes], list_spans: list[Span], whole: Span) -> _Outline:
    """Parse the file with nothing but the brackets of each list."""
    starts = [whole[0], *(end - 1 for _, end in list_spans)]
    ends = [*(start + 1 for start, _ in list_spans), whole[1]]
    outline = _Outline([], defaultdict(dict))
    value_count = 0
    try:
        for path, event, value in ijson.parse(_Spans(file, list(zip(starts, ends, strict=True))), use_float=True):
            if event == "start_array":
                outline.list_paths.append(path)
            elif event in ("string", "number"):
                parent, _, key = path.rpartition(".")
                outline.values[parent][key] = value
                value_count += 1
                if value_count > _MAX_ENVELOPE_VALUES:
                    detail = f"The JSON has over {_MAX_ENVELOPE_VALUES:,} values outside any list. Send a list."
                    raise TooLarge("record_too_large", detail)
    except (ijson.JSONError, UnicodeError) as error:
        raise _malformed(error) from None
    return outline


def _telling_keys(values: JsonObject) -> list[str]:
    return [key for key in _TELLING_KEYS if key in values]


def _envelope(outline: _Outline, list_path: str) -> JsonObject:
    """The values of the objects around a list. The nearest wins."""
    keys = list_path.split(".")
    envelope: JsonObject = {}
    for depth in range(len(keys)):
        values = outline.values.get(".".join(keys[:depth]), {})
        envelope |= {key: values[key] for key in _telling_keys(values)}
    return envelope


def _account_for_values(outline: _Outline, ledger: Ledger) -> None:
    for path, values in outline.values.items():
        *_, parent = path.split(".")
        for key, value in values.items():
            for name in {key, f"{parent} {key}".strip()}:  # as in "patientId", or "id" inside "patient"
                if meaning_of(name) is Meaning.PERSON:
                    ledger.people.check(f"key {name}", value, "One list")
            if value and key not in _TELLING_KEYS:
                ledger.ignore_cells(key, [value], "It stands outside any list of records.")


def _items(file: IO[bytes], span: Span, path: str) -> Iterator[Any]:
    """`path` is ijson's: "item" for the members of a list, and empty for the documents themselves."""
    try:
        yield from ijson.items(_Spans(file, [span]), path, use_float=True, multiple_values=True)
    except (ijson.JSONError, UnicodeError) as error:
        raise _malformed(error) from None


def _malformed(error: Exception) -> BadInput:
    message = error.args[0]
    cause = message.decode(errors="replace") if isinstance(message, bytes) else str(error)
    return BadInput("malformed_file", f"The JSON is cut off or damaged ({cause.splitlines()[0]}). Nothing was stored.")
