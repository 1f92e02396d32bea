"""The same routes for each kind of entry, with schemas that follow from its declaration."""

# mypy: disable-error-code="valid-type"
from typing import Annotated, Any

from fastapi import Depends, Path, Response
from pydantic import BaseModel, Field, SkipValidation, create_model

from app.api.concurrency.pools import Pool
from app.api.http.call import CurrentCall
from app.api.http.params import MAX_ROW_ID, PageQuery, PatientId, RequestBody, UnknownQuery, example
from app.api.http.responses import json_response
from app.api.http.routing import Router
from app.api.http.times import ClosedPeriodQuery, PeriodQuery
from app.records.declaration import Amount, EntryKind
from app.records.kinds import ENTRY_KINDS, RATES
from app.services.paging import BY_TIME, Page
from app.services.records import batches, editing, listing
from app.services.records.batches import MAX_BATCH, EntryReport
from app.services.records.editing import Deleted

router = Router(prefix="/v1/patients/{id}", tags=["records"])


def _upload_type(kind: EntryKind[Any]) -> type[BaseModel]:
    """The row's schema is only for /docs. Rows are checked one by one, so that a bad one does not cost the others."""
    fields: dict[str, Any] = {field.name: (field.type, ... if field.is_required else None) for field in kind.fields}
    row_type = create_model(f"{kind.noun.title()}In", time=str, **fields)
    rows: dict[str, Any] = {kind.plural: (list[SkipValidation[row_type]], Field(max_length=MAX_BATCH))}
    config = example({kind.plural: [kind.example]})
    return create_model(f"{kind.plural.title()}In", __base__=RequestBody, __config__=config, **rows)


def _change_type(kind: EntryKind[Any]) -> type[BaseModel]:
    fields: dict[str, Any] = {
        field.name: (field.type | None, Field(None, strict=isinstance(field.rule, Amount) or None))
        for field in kind.fields
    }
    first = kind.fields[0].name
    config = example({first: kind.example[first]})
    return create_model(
        f"{kind.noun.title()}Change", __base__=RequestBody, __config__=config, time=(str | None, None), **fields
    )


async def _never() -> bool:
    return False


def _add_routes(kind: EntryKind[Any]) -> None:
    all_path = f"/{kind.name}"
    one_path = f"/{kind.name}/{{{kind.noun}_id}}"
    EntryId = Annotated[int, Path(alias=f"{kind.noun}_id", ge=1, le=MAX_ROW_ID, examples=[1])]
    WithUnknown = UnknownQuery if kind.unknown_field else Annotated[bool, Depends(_never)]
    UploadBody, ChangeBody, Shown = _upload_type(kind), _change_type(kind), listing.SHOWN_TYPES[kind]

    @router.post(all_path, name=f"add_{kind.plural}", response_model=EntryReport, description=kind.entry_type.__doc__)
    async def add(id: PatientId, body: UploadBody, call: CurrentCall) -> Response:
        rows = getattr(body, kind.plural)

        def store() -> EntryReport:
            draft = batches.read_entries(kind, rows)
            with call.write_records(id) as writer:
                report = batches.add_entries(writer, kind, draft, rows_sent=len(rows))
                report.warnings += call.context.alert_delays.notices_by_query(writer.connection, writer.patient)
                return report

        report = await call.runtime.uploads.plain_rate(call.access, id, rows) if kind is RATES else None
        return json_response(report or await call.run_in(Pool.QUICK, store))

    @router.get(all_path, name=f"list_{kind.plural}")
    def list_all(
        id: PatientId, call: CurrentCall, period: PeriodQuery, page: PageQuery, unknown: WithUnknown = False
    ) -> Page[Shown]:
        with call.read_patient(id) as (connection, patient):
            asked = period.in_zone(patient.itinerary)
            return listing.list_entries(connection, kind, patient, asked, page.in_order(BY_TIME), with_unknown=unknown)

    @router.get(one_path, name=f"get_{kind.noun}", response_model=Shown)
    def get(id: PatientId, entry_id: EntryId, call: CurrentCall) -> object:
        with call.read_patient(id) as (connection, patient):
            return listing.get_entry(connection, kind, patient, entry_id)

    @router.patch(one_path, name=f"change_{kind.noun}", response_model=Shown)
    def change(id: PatientId, entry_id: EntryId, body: ChangeBody, call: CurrentCall) -> object:
        """Only the fields sent change. Null clears an optional one."""
        changes = BaseModel.model_dump(body, exclude_unset=True)
        with call.write_records(id) as writer:
            return listing.shown_entry(kind, editing.change(writer, kind, entry_id, changes))

    @router.delete(one_path, name=f"delete_{kind.noun}", status_code=204)
    def delete(id: PatientId, entry_id: EntryId, call: CurrentCall) -> None:
        with call.write_records(id) as writer:
            editing.delete(writer, kind, entry_id)

    @router.delete(all_path, name=f"delete_{kind.plural}")
    def delete_period(id: PatientId, call: CurrentCall, period: ClosedPeriodQuery) -> Deleted:
        """Those that begin in the period. Both ends are included."""
        with call.write_records(id) as writer:
            return editing.delete_period(writer, kind, period.in_zone(writer.patient.itinerary))


for _kind in ENTRY_KINDS:
    _add_routes(_kind)
