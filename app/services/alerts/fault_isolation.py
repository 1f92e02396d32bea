"""Work for many patients at once, such that one patient's fault costs the others nothing."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

from app.store.db.database import UNREACHABLE

Item = TypeVar("Item")
Result = TypeVar("Result")

_log = logging.getLogger("glycast.alerts")


def in_halves(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item], *, fault_message: str
) -> tuple[list[Result], list[Item]]:
    """The results, and the items that failed. After a fault each half is tried apart, until its item is alone.

    So `work` must leave nothing changed when it fails. A database that is out of reach is no item's fault.
    """
    try:
        return work(items), []
    except UNREACHABLE:
        raise
    except Exception:  # of any kind, since the same items would otherwise fail together for ever
        if len(items) <= 1:
            _log.exception(fault_message)
            return [], list(items)
    half = len(items) // 2
    first_results, first_failed = in_halves(work, items[:half], fault_message=fault_message)
    last_results, last_failed = in_halves(work, items[half:], fault_message=fault_message)
    return first_results + last_results, first_failed + last_failed
