"""Files from sensors' apps and food logs."""

import time
from functools import partial
from typing import Annotated, Any

import anyio
from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field

from app.api import uploads
from app.api.params import Body, Caution, PatientId, Timezone, UnitName
from app.api.routes.records import Counts, RowNote
from app.api.runtime import Called
from app.errors import BadInput, Notice
from app.ingest import files
from app.ingest.opening import text
from app.ingest.settling.settle import DateOrder, Options, settle
from app.services import records as recording
from app.store import histories

router = APIRouter(prefix="/v1/patients/{id}", tags=["records"])

_BODY = uploads.described("text/csv", {"type": "string"}, "time,glucose (mg/dL)\n2025-03-14 09:00,112\n")
_NOTHING = Notice("no_records", "The format is known, but the file holds no readings, meals or insulin.")


class ImportOptions(Body):
    timezone: Timezone | None = Field(None, description="Of times with no offset. The default is the patient's.")
    unit: UnitName | None = Field(None, description="Of values whose file names no unit.")
    date_order: DateOrder | None = Field(None, description="Needed when the dates fit both orders.")
    encoding: str | None = Field(None, max_length=30, description="The code page of a file that is not Unicode.")
    dry_run: bool = Field(False, description="Report, and store nothing.")


class FileRowNote(RowNote):
    row: int = Field(description="The line of a table, or the number of a JSON or XML record, from 1.")


class FileCounts(Counts):
    conflicting: list[FileRowNote]  # type: ignore[assignment]
    rejected: list[FileRowNote]  # type: ignore[assignment]


class ImportReport(BaseModel):
    format: str
    dry_run: bool
    readings: FileCounts
    meals: FileCounts
    insulin: FileCounts
    warnings: list[Caution]


@router.post("/imports", response_model=ImportReport, openapi_extra=_BODY)
async def import_file(id: PatientId, query: Annotated[ImportOptions, Query()], request: Request, call: Called) -> Any:
    """The format is told from the content. All of the file is stored but the rows that the report names, or none."""
    await anyio.to_thread.run_sync(call.patient, id)
    async with uploads.upload(request, query) as (file, options):

        def load() -> dict[str, Any]:
            name, draft = files.read(file, options.encoding and text.checked_encoding(options.encoding))
            with call.writing(id) as (connection, patient):
                stored = partial(histories.load_readings, connection, patient.id)
                timezone = options.timezone or patient.timezone
                new = settle(draft, Options(timezone, time.time(), options.unit, options.date_order, stored=stored))
                reports = recording.store(connection, patient, new, dry_run=options.dry_run)
            notes = [note for report in reports.values() for note in report["rejected"] + report["conflicting"]]
            if not any(report[count] for report in reports.values() for count in ("stored", "duplicates", "conflicts")):
                if notes:
                    detail = (
                        f"The file is {name}, but no row can be stored. Row {notes[0]['index']}: {notes[0]['reason']}."
                    )
                    raise BadInput("unreadable_rows", detail)
                new.notices.append(_NOTHING)
            for note in notes:
                note["row"] = note["index"]
            return {"format": name, "dry_run": options.dry_run, **reports, "warnings": new.notices}

        return await call.runtime.slowly("files", load)
