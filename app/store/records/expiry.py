"""What the expiry of readings needs beside `RecordWriter`, which deletes them."""

from contextlib import suppress

import psycopg
import sqlalchemy as sa
from psycopg import sql

from app.store.db.database import Connection, Database, driver, to_time
from app.store.db.tables import patients

# An empty table's indexes have a page each, and these tables have at most three.
_PARTITIONS_THAT_TAKE_ROOM = """
    SELECT relname FROM pg_inherits JOIN pg_class ON oid = inhrelid
    WHERE inhparent IN ('readings'::regclass, 'nightscout_entries'::regclass) AND pg_indexes_size(oid) > 3 * 8192"""


def server_time_s(connection: Connection) -> float:
    return connection.execute(sa.select(sa.func.now())).scalar_one().timestamp()


def patients_with_readings_before(connection: Connection, before_s: float, after_id: int, limit: int) -> list[int]:
    query = sa.select(patients.c.id).where(patients.c.first_reading_at < to_time(before_s), patients.c.id > after_id)
    return list(connection.scalars(query.order_by(patients.c.id).limit(limit)))


def truncate_emptied_partitions(database: Database) -> None:
    """Vacuum never shrinks an index, and no new rows will fill that of a past month. One in use is left for later."""
    with database.transaction() as connection:
        names = connection.scalars(sa.text(_PARTITIONS_THAT_TAKE_ROOM)).all()
    for partition in map(sql.Identifier, names):
        with suppress(psycopg.errors.LockNotAvailable), database.transaction() as connection:
            if _is_empty(connection, partition):
                driver(connection).execute(sql.SQL("LOCK TABLE {} NOWAIT").format(partition))
                if _is_empty(connection, partition):  # still, now that no one can write to it
                    driver(connection).execute(sql.SQL("TRUNCATE {}").format(partition))


def _is_empty(connection: Connection, partition: sql.Identifier) -> bool:
    return driver(connection).execute(sql.SQL("SELECT FROM {} LIMIT 1").format(partition)).rowcount == 0
