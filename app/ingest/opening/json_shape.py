"""Measure JSON text. The parser has no limits of its own, so the shape is checked before it builds anything."""

from typing import IO, NamedTuple

import numpy as np

from app.compiled import kernel
from app.errors import BadInput, TooLarge
from app.glucose.history import Array
from app.ingest.opening import text

MAX_DEPTH = 40
MAX_RECORD_BYTES = 1 << 20
MAX_LISTS = 10_000  # outside any other list
_MAX_VALUES = 20_000_000

# The scan's state, which is carried from one chunk to the next in an array with these positions.
_DEPTH = 0  # brackets that are open
_IN_STRING = 1
_ESCAPED = 2  # whether the byte before was an escaping backslash
_POSITION = 3  # bytes so far
_DOCUMENTS = 4  # objects and lists at the top level
_VALUES = 5  # commas and opening brackets, which is about one for each value
_VALUE_BYTES = 6  # bytes since the last comma or closing bracket
_PEAK_VALUE_BYTES = 7
_LISTS = 8  # the outermost lists so far
_ITEM_DEPTH = 9  # that of the items of the open outermost list, or 0 if none is open
_PEAK_ITEM_BYTES = 10
_PEAK_DOCUMENT_BYTES = 11
_STATE_SIZE = 12

_QUOTE = ord('"')
_BACKSLASH = ord("\\")
_COMMA = ord(",")
_LIST_BRACKET = ord("[")
_OPENING_BRACKETS = (_LIST_BRACKET, ord("{"))
_CLOSING_BRACKETS = (ord("]"), ord("}"))


class JsonShape(NamedTuple):
    first_character: str
    documents: int  # more than one in a file with a record to a line
    largest_document_bytes: int
    largest_item_bytes: int  # of the items of the outermost lists
    list_count: int
    list_spans: Array  # (lists, 2): where each of the first MAX_LISTS outermost lists starts and ends in the copy


def copy_and_measure(source: IO[str], copy: IO[bytes]) -> JsonShape:
    """Copy the text as UTF-8, and refuse it if it is too deep, too large or cut off."""
    state = np.zeros(_STATE_SIZE, np.int64)
    opened_at = np.zeros(MAX_DEPTH + 1, np.int64)
    list_spans = np.zeros((MAX_LISTS, 2), np.int64)
    chunk = text.without_marks(source.read(text.CHUNK_SIZE)).lstrip()
    first_character = chunk[:1]
    while chunk:
        data = chunk.encode(errors="replace")
        _scan(np.frombuffer(data, np.uint8), state, opened_at, list_spans)
        if state[_DEPTH] > MAX_DEPTH:
            raise BadInput("nested_too_deeply", f"The JSON is nested over {MAX_DEPTH} levels deep, which no export is.")
        if state[_VALUES] > _MAX_VALUES or state[_PEAK_VALUE_BYTES] > MAX_RECORD_BYTES:
            raise TooLarge("file_too_large", f"The JSON has over {_MAX_VALUES:,} values, or one of over 1 MB.")
        copy.write(data)
        chunk = source.read(text.CHUNK_SIZE)
    if state[_DEPTH] > 0:
        raise BadInput("malformed_file", "The JSON is cut off: a bracket is not closed. Nothing was stored.")
    return JsonShape(
        first_character=first_character,
        documents=int(state[_DOCUMENTS]),
        largest_document_bytes=int(state[_PEAK_DOCUMENT_BYTES]),
        largest_item_bytes=int(state[_PEAK_ITEM_BYTES]),
        list_count=int(state[_LISTS]),
        list_spans=list_spans[: state[_LISTS]],
    )


@kernel
def _scan(data: Array, state: Array, opened_at: Array, list_spans: Array) -> None:
    """Follow the brackets through one chunk of bytes, and update the other three arrays. Stops beyond `MAX_DEPTH`.

    `opened_at` holds, for each depth, the position of the bracket that is open there.
    """
    for byte in data:
        state[_POSITION] += 1
        state[_VALUE_BYTES] += 1
        state[_PEAK_VALUE_BYTES] = max(state[_PEAK_VALUE_BYTES], state[_VALUE_BYTES])
        if state[_IN_STRING]:
            if state[_ESCAPED]:
                state[_ESCAPED] = False
            elif byte == _BACKSLASH:
                state[_ESCAPED] = True
            elif byte == _QUOTE:
                state[_IN_STRING] = False
        elif byte == _QUOTE:
            state[_IN_STRING] = True
        elif byte == _COMMA:
            state[_VALUES] += 1
            state[_VALUE_BYTES] = 0
        elif byte in _OPENING_BRACKETS:
            if state[_DEPTH] == 0:
                state[_DOCUMENTS] += 1
            state[_VALUES] += 1
            opened_at[state[_DEPTH]] = state[_POSITION] - 1
            state[_DEPTH] += 1
            if byte == _LIST_BRACKET and state[_ITEM_DEPTH] == 0:
                state[_ITEM_DEPTH] = state[_DEPTH]
            if state[_DEPTH] > MAX_DEPTH:
                return
        elif byte in _CLOSING_BRACKETS and state[_DEPTH] > 0:
            state[_DEPTH] -= 1
            state[_VALUE_BYTES] = 0
            _close_bracket(state, opened_at[state[_DEPTH]], list_spans)


@kernel
def _close_bracket(state: Array, start: int, list_spans: Array) -> None:
    depth = state[_DEPTH]
    size = state[_POSITION] - start
    if depth == 0:
        state[_PEAK_DOCUMENT_BYTES] = max(state[_PEAK_DOCUMENT_BYTES], size)
    if state[_ITEM_DEPTH] == 0:
        return
    if depth == state[_ITEM_DEPTH]:
        state[_PEAK_ITEM_BYTES] = max(state[_PEAK_ITEM_BYTES], size)
    elif depth < state[_ITEM_DEPTH]:
        if state[_LISTS] < MAX_LISTS:
            list_spans[state[_LISTS], 0] = start
            list_spans[state[_LISTS], 1] = state[_POSITION]
        state[_LISTS] += 1
        state[_ITEM_DEPTH] = 0
