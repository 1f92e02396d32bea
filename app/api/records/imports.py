"""Files from sensors' apps and food logs."""

from functools import cache, partial
from typing import Annotated

from fastapi import Query, Request
from pydantic import Field

from app.api.concurrency.pools import Pool
from app.api.http import files
from app.api.http.call import CurrentCall
from app.api.http.params import PatientId, RequestBody, Timezone, UnitName
from app.api.http.routing import Router
from app.ingest.formats.named_columns import NamedColumns
from app.ingest.settling.settle import DateOrder
from app.services.answers import Answer
from app.services.records import imports
from app.services.records.imports import Hints, ImportReport

router = Router(prefix="/v1/patients/{id}", tags=["records"])

_BODY = files.described("text/csv", {"type": "string"}, "time,glucose (mg/dL)\n2025-03-14 09:00,112\n")

ColumnName = Annotated[str, Field(max_length=200)]


class ImportOptions(RequestBody):
    timezone: Timezone | None = Field(None, description="Of times with no offset. The default is the patient's.")
    unit: UnitName | None = Field(None, description="Of values whose file names no unit, and of the report.")
    date_order: DateOrder | None = Field(None, description="Needed when the dates fit both orders.")
    encoding: str | None = Field(None, max_length=30, description="The code page of a file that is not Unicode.")
    dry_run: bool = Field(False, description="Report, and store nothing.")
    time_column: ColumnName | None = Field(None, description="The name of the column with the time.")
    date_column: ColumnName | None = Field(None, description="The one with the date, if it stands apart.")
    glucose_column: ColumnName | None = Field(None, description="The one with the sensor's glucose.")
    carbs_column: ColumnName | None = Field(None, description="The one with grams of carbs.")
    bolus_column: ColumnName | None = Field(None, description="The one with boluses, in units.")
    basal_column: ColumnName | None = Field(None, description="The one with long-acting doses, in units.")

    def hints(self) -> Hints:
        columns = NamedColumns(
            time=self.time_column,
            date=self.date_column,
            glucose=self.glucose_column,
            carbs=self.carbs_column,
            bolus=self.bolus_column,
            basal=self.basal_column,
        )
        return Hints(
            timezone=self.timezone, unit=self.unit, date_order=self.date_order, encoding=self.encoding, columns=columns
        )


@router.post("/imports", openapi_extra=_BODY, response_model=ImportReport)
async def import_file(
    id: PatientId, query: Annotated[ImportOptions, Query()], request: Request, call: CurrentCall
) -> Answer:
    """The format is told from the content. All of the file is stored but the rows that the report names, or none."""
    await call.find_patient(id)  # so that no file is received for an unknown patient
    async with files.upload(request, query) as (file, options):
        hints = options.hints()
        read_once = cache(partial(imports.read_file, file, hints))  # the work is done again if the patient is locked

        def work() -> Answer:
            read = read_once()
            with call.write_records(id) as writer:
                read_once.cache_clear()  # storing uses the draft up, so after a missing partition the file is read anew
                delayed = call.context.alert_delays.notices_by_query(writer.connection, writer.patient)
                return imports.store_file(writer, read, hints, delayed, dry_run=options.dry_run)

        return await call.run_in(Pool.FILES, work)
