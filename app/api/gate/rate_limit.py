"""The limit on the requests of one key."""

import math
from dataclasses import dataclass

from app.errors import TooMany
from app.glucose.units import MINUTE_S


@dataclass(slots=True)
class _Bucket:
    tokens: float
    counted_at_s: float


class RateLimit:
    """A token bucket for each key, in this process. It holds a minute's worth of requests, and starts full."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: dict[int, _Bucket] = {}

    def take(self, key_id: int, now_s: float) -> None:
        """Take a token for one request, or raise TooMany."""
        bucket = self._buckets.get(key_id)
        if bucket is None:
            bucket = _Bucket(self._per_minute, now_s)
            self._buckets[key_id] = bucket
        refill = (now_s - bucket.counted_at_s) * self._per_minute / MINUTE_S
        tokens = min(self._per_minute, bucket.tokens + refill)
        if tokens < 1:
            wait_s = math.ceil((1 - tokens) * MINUTE_S / self._per_minute)
            detail = f"This key may make {self._per_minute} requests a minute. Try again in {wait_s} s."
            raise TooMany("rate_limited", detail, retry_after_s=wait_s)
        bucket.tokens = tokens - 1
        bucket.counted_at_s = now_s
