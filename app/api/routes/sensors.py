"""A lab's enzyme sensors."""

import math
from datetime import datetime
from typing import IO, Annotated, Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Path, Query, Request
from pydantic import BaseModel, Field, StrictFloat, ValidationError

from app.api import problems, uploads
from app.api.params import BY_ID, BY_NAME, Body, Caution, Page, Paged, Prediction, RowId, example
from app.api.routes.jobs import JobOut, job_item
from app.api.runtime import Call, Called
from app.errors import BadInput, NotFound
from app.ingest import experiments
from app.ingest.experiments import Sheet, TimeUnit
from app.ingest.opening import text
from app.models.sensor.traces import MAX_POINTS, Trace
from app.services import jobs
from app.services import sensors as lab
from app.store import sensors, tables
from app.store.patients import NAME_PATTERN

router = APIRouter(prefix="/v1/sensors", tags=["sensors"])
SensorId = Annotated[str, Path(pattern=NAME_PATTERN, description="Chosen by the client.", examples=["bench-1"])]
Concentration = Annotated[float, Field(ge=0, le=1e9, description="In any unit, the same for all of a sensor's.")]


def _example_trace(points: int) -> dict[str, Any]:
    return {
        "minutes": [i / 2 for i in range(points)],
        "voltages": [round(2 + math.exp(-0.4 * i), 3) for i in range(points)],
    }


class TraceIn(Body):
    minutes: list[StrictFloat] = Field(max_length=MAX_POINTS, description="Since the sample went in.")
    voltages: list[StrictFloat] = Field(max_length=MAX_POINTS)


class ExperimentIn(TraceIn):
    concentration: Concentration | None = None


class EstimateIn(TraceIn):
    model_config = example(_example_trace(8))

    method: Literal["exponential", "logistic", "generalized_logistic"] | None = Field(
        None, description="The default is the calibration's choice."
    )
    level: float = Field(0.95, ge=0.5, le=0.99)


class FileOptions(BaseModel):
    concentration: Concentration | None = Field(None, description="For a table that does not state it.")
    time_unit: TimeUnit | None = Field(None, description="For a time column that names none.")


class Sensor(BaseModel):
    id: str
    experiments: int
    active_version: str | None
    created_at: datetime


class Experiment(BaseModel):
    id: int
    minutes: list[float]
    voltages: list[float]
    concentration: float
    created_at: datetime


class AddedExperiment(Experiment):
    warnings: list[Caution]


class Interval(BaseModel):
    value: float
    lower: float
    upper: float


class FittedCurve(BaseModel):
    """Before the bias correction that `final_voltage` has."""

    parameters: dict[str, float]
    minutes: list[float]
    voltages: list[float]


class Estimate(Prediction):
    level: float
    final_voltage: Interval
    concentration: Interval | None
    curve: FittedCurve


def _sensor(row: sensors.Row) -> dict[str, Any]:
    return row._asdict() | {"id": row.name}


def _sheet(file: IO[bytes], time_unit: TimeUnit | None) -> Sheet:
    if not text.preview(file.read(200)).lstrip().startswith("{"):
        return experiments.read(file, time_unit)
    source = text.decoded(file, text.encoding_of(file, None, lambda _code, _detail: None))
    try:
        sent = ExperimentIn.model_validate_json(text.without_marks(source.read()))
    except ValidationError as error:
        raise problems.invalid([each | {"loc": ("body", *each["loc"])} for each in error.errors()[:10]]) from None
    return Sheet(Trace.checked(sent.minutes, sent.voltages), sent.concentration, [])


def _experiment(connection: sa.Connection, call: Call, name: str, experiment_id: int) -> sensors.Row:
    own = sensors.experiments_of(sensors.get(connection, call.tenant_id, name).id)
    if (row := connection.execute(own.filter_by(id=experiment_id)).first()) is None:
        raise NotFound("experiment_not_found", f"This sensor has no experiment {experiment_id}.")
    return row


@router.get("", response_model=Page[Sensor])
def list_sensors(call: Called, paging: Paged) -> Any:
    with call.context.database.transaction() as connection:
        rows = sensors.page(connection, call.tenant_id, paging.after(BY_NAME), paging.limit + 1)
    return paging.page(rows, lambda row: row.name, _sensor)


@router.get("/{id}", response_model=Sensor)
def get_sensor(id: SensorId, call: Called) -> Any:
    with call.context.database.transaction() as connection:
        return _sensor(sensors.get(connection, call.tenant_id, id))


@router.delete("/{id}", status_code=204)
def delete_sensor(id: SensorId, call: Called) -> None:
    """With its experiments and versions."""
    with call.context.database.transaction() as connection:
        sensors.delete(connection, sensors.get(connection, call.tenant_id, id).id)


_EXPERIMENT_BODY = uploads.described(
    "application/json", ExperimentIn.model_json_schema(), _example_trace(21) | {"concentration": 5}
)


@router.post("/{id}/experiments", response_model=AddedExperiment, openapi_extra=_EXPERIMENT_BODY)
async def add_experiment(id: SensorId, query: Annotated[FileOptions, Query()], request: Request, call: Called) -> Any:
    """A complete run at a known concentration, as JSON, CSV or Excel. The first one makes the sensor."""
    tenant_id = call.tenant_id
    async with uploads.upload(request, query) as (file, options):

        def add() -> Any:
            trace, stated, notices = _sheet(file, options.time_unit)
            concentration = stated if options.concentration is None else options.concentration
            if concentration is None or not 0 <= concentration <= 1e9:
                raise BadInput(
                    "invalid_request", "`concentration` is needed, from 0 on: in the body, or as a parameter."
                )
            with call.context.database.transaction() as connection:
                return lab.add_experiment(connection, tenant_id, id, trace, concentration)._asdict() | {
                    "warnings": notices
                }

        return await call.runtime.slowly("files", add)


@router.get("/{id}/experiments", response_model=Page[Experiment])
def list_experiments(id: SensorId, call: Called, paging: Paged) -> Any:
    with call.context.database.transaction() as connection:
        own = sensors.experiments_of(sensors.get(connection, call.tenant_id, id).id)
        later = own.where(tables.experiments.c.id > (paging.after(BY_ID) or 0))
        return paging.page(
            connection.execute(later.limit(paging.limit + 1)).all(), lambda row: row.id, lambda row: row._asdict()
        )


@router.get("/{id}/experiments/{experiment_id}", response_model=Experiment)
def get_experiment(id: SensorId, experiment_id: RowId, call: Called) -> Any:
    with call.context.database.transaction() as connection:
        return _experiment(connection, call, id, experiment_id)._asdict()


@router.delete("/{id}/experiments/{experiment_id}", status_code=204)
def delete_experiment(id: SensorId, experiment_id: RowId, call: Called) -> None:
    """The active version stays as it is until the sensor is calibrated again."""
    with call.context.database.transaction() as connection:
        connection.execute(
            sa.delete(tables.experiments).filter_by(id=_experiment(connection, call, id, experiment_id).id)
        )


@router.post("/{id}/calibrate", status_code=202, response_model=JobOut)
def calibrate_sensor(id: SensorId, call: Called) -> Any:
    """Needs five settled experiments at three concentrations or more."""
    with call.context.database.transaction() as connection:
        sensor = sensors.get(connection, call.tenant_id, id, lock=True)
        return job_item(
            connection,
            call,
            jobs.ask(call.context, connection, "calibrate", {}, tenant_id=sensor.tenant_id, sensor_id=sensor.id),
        )


@router.post("/{id}/estimate", response_model=Estimate)
async def estimate(id: SensorId, body: EstimateIn, call: Called) -> Any:
    """From the first minutes of a run. With no calibration there is a voltage and no concentration."""
    tenant_id, trace = call.tenant_id, Trace.checked(body.minutes, body.voltages)
    return await call.runtime.slowly(
        "fits", lambda: lab.estimate(call.context, tenant_id, id, trace, body.method, body.level)
    )
