"""Readings, meals and insulin."""

import time
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, SkipValidation

from app.api.params import (
    BY_TIME,
    Body,
    Caution,
    Page,
    Paged,
    Paging,
    PatientId,
    RowId,
    Span,
    Spanned,
    UnitName,
    UnitQuery,
    example,
)
from app.api.runtime import Call, Called
from app.glucose.units import Unit
from app.ingest import batches
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Options, settle
from app.services import export
from app.services import records as recording
from app.store import records, tables

router = APIRouter(prefix="/v1/patients/{id}", tags=["records"])
MAX_BATCH = 50_000


class ReadingIn(BaseModel):
    time: str
    glucose: float | Literal["Low", "High"]


class MealIn(BaseModel):
    time: str
    carbs_g: float
    protein_g: float | None = None
    fat_g: float | None = None
    fiber_g: float | None = None
    calories: float | None = None
    name: str | None = None


class DoseIn(BaseModel):
    time: str
    units: float
    kind: Literal["bolus", "basal"]


# Rows are checked one by one later, so that a bad row does not cost the good ones.
class ReadingsIn(Body):
    model_config = example({"unit": "mg/dL", "readings": [{"time": "2025-03-14T08:30:00Z", "glucose": 104}]})

    unit: UnitName = "mg/dL"
    readings: list[SkipValidation[ReadingIn]] = Field(max_length=MAX_BATCH)


class MealsIn(Body):
    model_config = example({"meals": [{"time": "2025-03-14T08:30:00Z", "carbs_g": 45, "name": "Porridge"}]})

    meals: list[SkipValidation[MealIn]] = Field(max_length=MAX_BATCH)


class DosesIn(Body):
    model_config = example({"doses": [{"time": "2025-03-14T08:25:00Z", "units": 4, "kind": "bolus"}]})

    doses: list[SkipValidation[DoseIn]] = Field(max_length=MAX_BATCH)


class MealChange(Body):
    model_config = example({"carbs_g": 50})

    time: str | None = None
    carbs_g: float | None = Field(None, strict=True)
    protein_g: float | None = Field(None, strict=True)
    fat_g: float | None = Field(None, strict=True)
    fiber_g: float | None = Field(None, strict=True)
    calories: float | None = Field(None, strict=True)
    name: str | None = None


class RowNote(BaseModel):
    index: int
    reason: str


class Counts(BaseModel):
    stored: int
    duplicates: int
    conflicts: int
    conflicting: list[RowNote]
    rejected: list[RowNote]


class Report(Counts):
    warnings: list[Caution]


class EntryReport(Report):
    ids: list[int | None] = Field(description="One for each row sent; null for a rejected or conflicting one.")


class Reading(BaseModel):
    time: datetime
    glucose: float
    limit: Literal["low", "high"] | None


class Readings(Page[Reading]):
    unit: Unit


class Meal(BaseModel):
    id: int
    time: datetime
    carbs_g: float
    protein_g: float | None
    fat_g: float | None
    fiber_g: float | None
    calories: float | None
    name: str | None


class Dose(BaseModel):
    id: int
    time: datetime
    units: float
    kind: Literal["bolus", "basal"]


class Deleted(BaseModel):
    deleted: int


def _store(call: Call, name: str, section: str, count: int, fill: Callable[[Draft], None]) -> Any:
    draft = Draft(iso_only=True)
    fill(draft)
    with call.writing(name) as (connection, patient):
        new = settle(draft, Options(patient.timezone, time.time()))
        report = recording.store(connection, patient, new)[section]
    if "ids" in report:
        report["ids"] = [report["ids"].get(index) for index in range(count)]
    return report | {"warnings": new.notices}


def _list(call: Call, name: str, table: sa.Table, span: Span, paging: Paging, item: Callable[[Any], Any]) -> Any:
    with call.reading(name) as (connection, patient):
        period, after = span.period(patient.timezone), paging.after(BY_TIME)
        rows = records.page(connection, table, patient.id, period, after, paging.limit + 1)
    return paging.page(rows, lambda row: (row.time.timestamp(), getattr(row, "id", 0)), item)


def _get(call: Call, name: str, table: sa.Table, entry_id: int) -> Any:
    with call.reading(name) as (connection, patient):
        return recording.get_entry(connection, table, patient, entry_id)


def _delete(call: Call, name: str, table: sa.Table, entry_id: int) -> None:
    with call.writing(name) as (connection, patient):
        if not recording.delete_entries(connection, table, patient, table.c.id == entry_id):
            raise recording.no_entry(table, entry_id)


@router.post("/readings", response_model=Report)
def add_readings(id: PatientId, body: ReadingsIn, call: Called) -> Any:
    """Sending a reading twice stores it once. Bad rows are reported by index, and the good ones are kept."""
    return _store(call, id, "readings", 0, lambda draft: batches.add_readings(draft, body.readings, body.unit))


@router.get("/readings", response_model=Readings)
def list_readings(id: PatientId, call: Called, span: Spanned, paging: Paged, unit: UnitQuery = "mg/dL") -> Any:
    return _list(call, id, tables.readings, span, paging, lambda row: export.reading_item(row, unit)) | {"unit": unit}


@router.delete("/readings", response_model=Deleted)
def delete_readings(
    id: PatientId,
    call: Called,
    start: Annotated[str, Query(alias="from", examples=["2025-03-14T00:00:00Z"])],
    end: Annotated[str, Query(alias="to", examples=["2025-03-15T00:00:00Z"])],
) -> Any:
    """Both ends are included. Calibrations fitted on these readings go too, and are fitted again."""
    with call.writing(id) as (connection, patient):
        return {"deleted": recording.delete_readings(connection, patient, Span(start, end).period(patient.timezone))}


@router.post("/meals", response_model=EntryReport)
def add_meals(id: PatientId, body: MealsIn, call: Called) -> Any:
    return _store(call, id, "meals", len(body.meals), lambda draft: batches.add_meals(draft, body.meals))


@router.get("/meals", response_model=Page[Meal])
def list_meals(id: PatientId, call: Called, span: Spanned, paging: Paged) -> Any:
    return _list(call, id, tables.meals, span, paging, export.meal_item)


@router.get("/meals/{meal_id}", response_model=Meal)
def get_meal(id: PatientId, meal_id: RowId, call: Called) -> Any:
    return export.meal_item(_get(call, id, tables.meals, meal_id))


@router.patch("/meals/{meal_id}", response_model=Meal)
def change_meal(id: PatientId, meal_id: RowId, body: MealChange, call: Called) -> Any:
    """Only the fields sent change. Null clears an optional one."""
    with call.writing(id) as (connection, patient):
        changes = body.model_dump(exclude_unset=True)
        return export.meal_item(recording.change_meal(connection, patient, meal_id, changes, time.time()))


@router.delete("/meals/{meal_id}", status_code=204)
def delete_meal(id: PatientId, meal_id: RowId, call: Called) -> None:
    _delete(call, id, tables.meals, meal_id)


@router.post("/insulin", response_model=EntryReport)
def add_doses(id: PatientId, body: DosesIn, call: Called) -> Any:
    return _store(call, id, "insulin", len(body.doses), lambda draft: batches.add_doses(draft, body.doses))


@router.get("/insulin", response_model=Page[Dose])
def list_doses(id: PatientId, call: Called, span: Spanned, paging: Paged) -> Any:
    return _list(call, id, tables.doses, span, paging, export.dose_item)


@router.get("/insulin/{dose_id}", response_model=Dose)
def get_dose(id: PatientId, dose_id: RowId, call: Called) -> Any:
    return export.dose_item(_get(call, id, tables.doses, dose_id))


@router.delete("/insulin/{dose_id}", status_code=204)
def delete_dose(id: PatientId, dose_id: RowId, call: Called) -> None:
    _delete(call, id, tables.doses, dose_id)
