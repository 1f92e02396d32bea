"""Turn the rows of a query into typed records."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import sqlalchemy as sa

from app.store.database import Connection

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")
Item = TypeVar("Item")
Row = sa.Row[*tuple[Any, ...]]
Select = sa.Select[*tuple[Any, ...]]

_STREAMED_ROWS = 10_000  # in one round trip


def as_record(record_type: type[Record], row: Row) -> Record:
    """Fill each field of a dataclass from the column of the same name."""
    return record_type(**{field.name: getattr(row, field.name) for field in fields(record_type)})


def first_record(record_type: type[Record], result: sa.Result[*tuple[Any, ...]]) -> Record | None:
    row = result.first()
    return None if row is None else as_record(record_type, row)


def all_records(record_type: type[Record], rows: Iterable[Row]) -> list[Record]:
    return [as_record(record_type, row) for row in rows]


def streamed(connection: Connection, query: Select) -> Iterable[Row]:
    """Fetch the rows in parts, so that a record of any length fits in memory."""
    return connection.execute(query.execution_options(yield_per=_STREAMED_ROWS))


@contextmanager
def lazily(connection: Connection, query: Select, item_of: Callable[[Row], Item]) -> Iterator[Iterator[Item]]:
    """For a search that may stop early: the rows come in parts that start small and grow."""
    with connection.execute(query.execution_options(stream_results=True)) as result:
        yield map(item_of, result)


def page_by_id(
    query: Select, id_column: sa.ColumnElement[int], *, after_id: int | None, limit: int, descending: bool
) -> Select:
    """In the order of the ids. `after_id` is the last one of the page before."""
    if after_id is not None:
        query = query.where(id_column < after_id if descending else id_column > after_id)
    return query.order_by(id_column.desc() if descending else id_column).limit(limit)


def any_of(values: Collection[Any], value_type: Any) -> sa.ColumnElement[Any]:
    """One array parameter, since an upload can hold more values than a statement can have parameters."""
    return sa.any_(sa.bindparam(None, list(values), sa.ARRAY(value_type)))
