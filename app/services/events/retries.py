"""When a delivery that failed is tried again."""

import random
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

# After each failed attempt. They add up to over a day, also with the least jitter.
WAITS_S = (3, 7, 20, 60, 300, 900, 1800, 3600, 2 * 3600, 4 * 3600, 8 * 3600, 12 * 3600)
MAX_ASKED_WAIT_S = 3600  # so that one wrong header cannot put a warning off for days

_JITTER = 0.1  # so that the retries after an outage do not all come at once


def wait_after(attempt_number: int, asked_wait_s: float) -> timedelta | None:
    """None after the last attempt. A receiver can lengthen a wait but not shorten it, which would use attempts up."""
    if attempt_number > len(WAITS_S):
        return None
    scheduled_s = WAITS_S[attempt_number - 1] * random.uniform(1 - _JITTER, 1 + _JITTER)
    asked_s = asked_wait_s * random.uniform(1, 1 + _JITTER)
    return timedelta(seconds=max(scheduled_s, min(asked_s, MAX_ASKED_WAIT_S)))


def asked_wait_s(retry_after: str, now: datetime) -> float:
    """Of a `Retry-After` header, which holds seconds or a date (RFC 9110). It is 0 for any other text."""
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
    except (ValueError, OverflowError):
        return 0
    if date.tzinfo is None:  # the oldest form names no zone
        date = date.replace(tzinfo=UTC)
    return max((date - now).total_seconds(), 0)
