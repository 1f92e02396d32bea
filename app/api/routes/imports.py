"""Files from sensors' apps and food logs."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request
from pydantic import Field

from app.api import uploads
from app.api.call import CurrentCall
from app.api.lanes import Lane
from app.api.params import Body, PatientId, Timezone, UnitName
from app.api.routing import Router
from app.ingest.settling.settle import DateOrder
from app.services import imports
from app.services.imports import Hints, ImportReport

router = Router(prefix="/v1/patients/{id}", tags=["records"])

_BODY = uploads.described("text/csv", {"type": "string"}, "time,glucose (mg/dL)\n2025-03-14 09:00,112\n")


class ImportOptions(Body):
    timezone: Timezone | None = Field(None, description="Of times with no offset. The default is the patient's.")
    unit: UnitName | None = Field(None, description="Of values whose file names no unit.")
    date_order: DateOrder | None = Field(None, description="Needed when the dates fit both orders.")
    encoding: str | None = Field(None, max_length=30, description="The code page of a file that is not Unicode.")
    dry_run: bool = Field(False, description="Report, and store nothing.")


@router.post("/imports", openapi_extra=_BODY)
async def import_file(
    id: PatientId, query: Annotated[ImportOptions, Query()], request: Request, call: CurrentCall
) -> ImportReport:
    """The format is told from the content. All of the file is stored but the rows that the report names, or none."""
    await call.find_patient(id)  # so that no file is received for an unknown patient
    async with uploads.upload(request, query) as (file, options):
        hints = Hints(
            timezone=options.timezone, unit=options.unit, date_order=options.date_order, encoding=options.encoding
        )
        work = partial(imports.import_file, call.context, call.access, id, file, hints, dry_run=options.dry_run)
        return await call.run_in(Lane.FILES, work)
