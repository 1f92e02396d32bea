"""Store readings and rates: together with others on the event loop if they are plain, or else in a pool."""

import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from app.api.concurrency.batching import Batcher
from app.api.concurrency.pools import Pool, WorkPools
from app.errors import GlycastError, NotFound
from app.glucose.units import Unit
from app.ingest import live
from app.services.context import Context
from app.services.jobs import queueing
from app.services.records import batches, live_uploads
from app.services.records.batches import EntryReport, ReadingsResult
from app.services.records.live_uploads import LiveResult, LiveUpload, RateUpload
from app.services.records.writer import writing
from app.store.auth.access import Access
from app.store.auth.keys import Caller
from app.store.patients import patients
from app.store.patients.patients import PatientBusy


class ReadingsUpload(NamedTuple):
    patient_name: str
    rows: Sequence[object]
    unit: Unit


class UploadRunner:
    def __init__(self, context: Context, pools: WorkPools) -> None:
        self._context = context
        self._database = context.database
        self._pools = pools
        self._batcher: Batcher[int, LiveUpload, LiveResult] = Batcher(self._store_live)  # a group is a tenant
        self._rate_batcher: Batcher[int, RateUpload, EntryReport] = Batcher(self._store_rates)

    async def one(self, caller: Caller, upload: ReadingsUpload) -> ReadingsResult:
        live_upload = _as_live(caller.access, upload)
        outcome = None if live_upload is None else await self._batcher.ask(caller.access.tenant_id, live_upload)
        return await self._finish(caller, upload, outcome)

    async def many(self, caller: Caller, uploads: Sequence[ReadingsUpload]) -> list[ReadingsResult | GlycastError]:
        """A result for each upload, in the same order. One that fails does not undo the others."""
        live_ones = [_as_live(caller.access, upload) for upload in uploads]
        outcomes = await self._store_live(caller.access.tenant_id, [each for each in live_ones if each])
        results: list[ReadingsResult | GlycastError] = []
        for upload, live_upload in zip(uploads, live_ones, strict=True):
            try:
                results.append(await self._finish(caller, upload, outcomes.get(live_upload) if live_upload else None))
            except GlycastError as error:
                results.append(error)
        return results

    async def plain_rate(self, access: Access, patient_name: str, rows: Sequence[object]) -> EntryReport | None:
        """None if nothing was stored, and the upload has to go the way of any entry's."""
        rate = live.read_rate(rows, time.time())
        if rate is None or not access.sees(patient_name):
            return None
        return await self._rate_batcher.ask(access.tenant_id, RateUpload(patient_name, rate))

    async def _store_rates(self, tenant_id: int, uploads: list[RateUpload]) -> dict[RateUpload, EntryReport]:
        async with self._pools.async_query(tenant_id):
            return await live_uploads.store_rates(self._context, tenant_id, uploads)

    async def _store_live(self, tenant_id: int, uploads: list[LiveUpload]) -> dict[LiveUpload, LiveResult]:
        async with self._pools.async_query(tenant_id):
            return await live_uploads.store(self._context, tenant_id, uploads)

    async def _finish(self, caller: Caller, upload: ReadingsUpload, outcome: LiveResult | None) -> ReadingsResult:
        if outcome is None:
            return await self._pools.run(
                Pool.QUICK, caller.access.tenant_id, partial(self._store_alone, caller, upload)
            )
        if outcome.is_calibration_due:
            await self._pools.run(
                Pool.QUICK, caller.access.tenant_id, partial(self._calibrate, caller.access, upload.patient_name)
            )
        return outcome.result

    def _store_alone(self, caller: Caller, upload: ReadingsUpload) -> ReadingsResult:
        draft = batches.read_readings(upload.rows, upload.unit)
        with self._database.transaction() as connection:
            patient = patients.get(connection, caller.access, upload.patient_name, lock=True)
            with writing(connection, patient, caller) as writer:
                result = batches.add_readings(writer, draft)
            return result.with_notices(self._context.alert_delays.notices_by_query(connection, patient))

    def _calibrate(self, access: Access, patient_name: str) -> None:
        """This need not share the readings' commit: if it is missed, the next upload finds the job due as well."""
        with suppress(PatientBusy, NotFound), self._database.transaction() as connection:
            queueing.calibrate_if_due(connection, patients.get(connection, access, patient_name, lock=True))


def _as_live(access: Access, upload: ReadingsUpload) -> LiveUpload | None:
    if not access.sees(upload.patient_name):
        return None
    readings = live.read(upload.rows, upload.unit, time.time())
    return None if readings is None else LiveUpload(upload.patient_name, readings)
