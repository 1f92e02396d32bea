"""How often deliveries have failed. Workers add to these totals, and any API process can report them."""

from collections import Counter
from typing import Literal, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.db.database import Connection
from app.store.db.tables import delivery_failures

DeliveryError = Literal[
    "bad_status",
    "timed_out",
    "connection_failed",
    "host_not_found",
    "address_not_allowed",
    "webhook_disabled",
    "secret_key_missing",
    "secret_key_wrong",
    "secret_lost",
]

HOLDING_ERRORS: tuple[DeliveryError, ...] = ("secret_key_missing", "secret_key_wrong", "secret_lost")
"""With these a delivery cannot be signed, and is held back. They are no fault of its receiver."""


class DeliveryFailure(NamedTuple):
    error: DeliveryError
    is_final: bool  # the event will not be sent again


def add(connection: Connection, counts: Counter[DeliveryFailure]) -> None:
    """It comes last in a transaction, since all webhooks share these rows. They are locked in one order."""
    rows = [failure._asdict() | {"total": count} for failure, count in sorted(counts.items()) if count]
    if rows:
        new = insert(delivery_failures).values(rows)
        added = {"total": delivery_failures.c.total + new.excluded.total}
        connection.execute(new.on_conflict_do_update(constraint=delivery_failures.primary_key, set_=added))


def totals(connection: Connection) -> Counter[DeliveryFailure]:
    rows = connection.execute(sa.select(delivery_failures))
    return Counter({DeliveryFailure(row.error, row.is_final): row.total for row in rows})
