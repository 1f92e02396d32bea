"""The limit on the requests of one key."""

import fcntl
import math
import os
import struct
from pathlib import Path
from typing import NamedTuple

from app.errors import TooMany
from app.glucose.units import MINUTE_S

_PACKED_BUCKET = struct.Struct("dd")


class _Bucket(NamedTuple):
    spent_tokens: float = 0
    counted_at_s: float = 0


_FULL = _Bucket()


class RateLimit:
    """A token bucket for each key, in this process. It holds a minute's worth of requests, and starts full."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: dict[int, _Bucket] = {}

    def take(self, key_id: int, now_s: float) -> None:
        """Take a token for one request, or raise TooMany."""
        self._buckets[key_id] = self._after_taking(self._buckets.get(key_id, _FULL), now_s)

    def _after_taking(self, bucket: _Bucket, now_s: float) -> _Bucket:
        refill = (now_s - bucket.counted_at_s) * self._per_minute / MINUTE_S
        spent_tokens = max(0, bucket.spent_tokens - refill) + 1
        if spent_tokens > self._per_minute:
            wait_s = math.ceil((spent_tokens - self._per_minute) * MINUTE_S / self._per_minute)
            detail = f"This key may make {self._per_minute} requests a minute. Try again in {wait_s} s."
            raise TooMany("rate_limited", detail, retry_after_s=wait_s)
        return _Bucket(spent_tokens, now_s)


class SharedRateLimit(RateLimit):
    """For several processes. The buckets are in a sparse file, by key id, where zeros are a full bucket."""

    def __init__(self, per_minute: int, file: Path) -> None:
        super().__init__(per_minute)
        self._file = os.open(file, os.O_RDWR | os.O_CREAT, 0o600)

    def take(self, key_id: int, now_s: float) -> None:
        size = _PACKED_BUCKET.size
        offset = key_id * size
        fcntl.lockf(self._file, fcntl.LOCK_EX, size, offset)
        try:
            packed = os.pread(self._file, size, offset)
            bucket = _Bucket(*_PACKED_BUCKET.unpack(packed)) if packed else _FULL
            os.pwrite(self._file, _PACKED_BUCKET.pack(*self._after_taking(bucket, now_s)), offset)
        finally:
            fcntl.lockf(self._file, fcntl.LOCK_UN, size, offset)
