"""Measure JSON text. The parser has no limits of its own, so the shape is checked before it builds anything."""

from typing import IO, NamedTuple

import numpy as np

from app.compiled import kernel
from app.errors import BadInput, TooLarge
from app.glucose.history import Array
from app.ingest.opening import text

MAX_DEPTH = 40
MAX_RECORD_BYTES = 1 << 20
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
_STATE_SIZE = 8

_QUOTE = ord('"')
_BACKSLASH = ord("\\")
_COMMA = ord(",")
_OPENING_BRACKETS = (ord("["), ord("{"))
_CLOSING_BRACKETS = (ord("]"), ord("}"))


class JsonShape(NamedTuple):
    first_character: str
    documents: int  # more than one in a file with a record to a line
    largest_bytes: Array  # (MAX_DEPTH + 1,): the size of the largest object or list at each depth


def copy_and_measure(source: IO[str], copy: IO[bytes]) -> JsonShape:
    """Copy the text as UTF-8, and refuse it if it is too deep, too large or cut off."""
    state = np.zeros(_STATE_SIZE, np.int64)
    opened_at = np.zeros(MAX_DEPTH + 1, np.int64)
    largest_bytes = np.zeros(MAX_DEPTH + 1, np.int64)
    chunk = text.without_marks(source.read(text.CHUNK_SIZE)).lstrip()
    first_character = chunk[:1]
    while chunk:
        data = chunk.encode(errors="replace")
        _scan(np.frombuffer(data, np.uint8), state, opened_at, largest_bytes)
        if state[_DEPTH] > MAX_DEPTH:
            raise BadInput("nested_too_deeply", f"The JSON is nested over {MAX_DEPTH} levels deep, which no export is.")
        if state[_VALUES] > _MAX_VALUES or state[_PEAK_VALUE_BYTES] > MAX_RECORD_BYTES:
            raise TooLarge("file_too_large", f"The JSON has over {_MAX_VALUES:,} values, or one of over 1 MB.")
        copy.write(data)
        chunk = source.read(text.CHUNK_SIZE)
    if state[_DEPTH] > 0:
        raise BadInput("malformed_file", "The JSON is cut off: a bracket is not closed. Nothing was stored.")
    return JsonShape(first_character, int(state[_DOCUMENTS]), largest_bytes)


@kernel
def _scan(data: Array, state: Array, opened_at: Array, largest_bytes: Array) -> None:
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
            opened_at[state[_DEPTH]] = state[_POSITION]
            state[_DEPTH] += 1
            if state[_DEPTH] > MAX_DEPTH:
                return
        elif byte in _CLOSING_BRACKETS and state[_DEPTH] > 0:
            state[_DEPTH] -= 1
            state[_VALUE_BYTES] = 0
            depth = state[_DEPTH]
            largest_bytes[depth] = max(largest_bytes[depth], state[_POSITION] - opened_at[depth])
