"""The rows of the JSON routes."""

from collections.abc import Iterable, Iterator
from typing import Any

from app.glucose.units import Unit
from app.ingest.parsing.values import LIMITS, fold, shown, unit_in
from app.ingest.settling.draft import MAX_NUTRIENTS, Draft, Rows


def _objects(items: Iterable[Any], rows: Rows) -> Iterator[tuple[int, dict[str, Any]]]:
    for index, item in enumerate(items):
        if isinstance(item, dict):
            yield index, item
        else:
            rows.rejected.add(index, "the row is not a JSON object")


def add_readings(draft: Draft, items: Iterable[Any], unit: Unit | None) -> None:
    for index, item in _objects(items, draft.readings):
        own_unit = unit_in(item["unit"]) if item.get("unit") else unit
        if item.get("unit") and own_unit is None:
            draft.readings.rejected.add(index, "unit: neither mg/dL nor mmol/L")
        else:
            limit = LIMITS.get(fold(item.get("limit")), 0)
            draft.reading(index, item.get("time"), item.get("glucose"), own_unit, limit=limit)


def add_meals(draft: Draft, items: Iterable[Any]) -> None:
    for index, item in _objects(items, draft.meals):
        if unknown := sorted(item.keys() - {"id", "time", "name", *MAX_NUTRIENTS}):
            draft.notice("unknown_field", f"A meal has the field {shown(unknown[0])}, which is not stored. See /docs.")
        draft.meal(index, item.get("time"), item, item.get("name"))


def add_doses(draft: Draft, items: Iterable[Any]) -> None:
    for index, item in _objects(items, draft.doses):
        draft.dose(index, item.get("time"), item.get("units"), item.get("kind"))
