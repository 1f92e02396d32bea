"""Store the plain readings or rates of many patients together, on the event loop, with the same verdicts as `storing`.

An upload first expects that nothing is stored around it, which is usually so. If something is, it learns what is
there, and tries once more with those of its readings that are new. One that still has no outcome is left to `storing`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.glucose import merging
from app.ingest.live import LiveRate, LiveReadings
from app.services.context import Context
from app.services.jobs import queueing
from app.services.records import overlaps, storing
from app.services.records.batches import EntryReport, ReadingsResult
from app.services.records.storing import Tally
from app.services.records.writer import risk_after
from app.store.records import appending, appending_rates, histories
from app.store.records.appending import Append, Appended

_MAX_TRIES = 2
_ONE_STORED = Tally(stored=1)


@dataclass(frozen=True, slots=True, eq=False)
class LiveUpload:
    patient_name: str
    readings: LiveReadings


@dataclass(frozen=True, slots=True, eq=False)
class RateUpload:
    patient_name: str
    rate: LiveRate


class LiveResult(NamedTuple):
    result: ReadingsResult
    is_calibration_due: bool = False


class _AppendPlan(NamedTuple):
    """What an upload does if the readings around it are those that it expects."""

    append: Append | None  # None if no reading is new
    result: ReadingsResult


async def store(context: Context, tenant_id: int, uploads: Sequence[LiveUpload]) -> dict[LiveUpload, LiveResult]:
    """Each patient must have passed `Access.sees`. Several uploads for one patient are stored one after another."""
    outcomes: dict[LiveUpload, LiveResult] = {}
    while uploads:
        first_by_name = {upload.patient_name: upload for upload in reversed(uploads)}
        outcomes |= await _store_one_each(context, tenant_id, first_by_name)
        uploads = [upload for upload in uploads if upload is not first_by_name[upload.patient_name]]
    return outcomes


async def store_rates(context: Context, tenant_id: int, uploads: Sequence[RateUpload]) -> dict[RateUpload, EntryReport]:
    """Each patient must have passed `Access.sees`. Only the first upload of each is tried."""
    firsts = {upload.patient_name: upload for upload in reversed(uploads)}
    rates = {name: upload.rate for name, upload in firsts.items()}
    added = await appending_rates.append(context.database, tenant_id, rates)
    return {
        firsts[name]: EntryReport(
            stored=1,
            duplicates=0,
            conflicts=0,
            conflicting=[],
            rejected=[],
            warnings=[
                *overlaps.notices(rate.cut_off_s),
                *context.alert_delays.notices_from_memory(tenant_id, name, has_rules=rate.has_alert_rules),
            ],
            ids=[rate.id],
        )
        for name, rate in added.items()
    }


async def _store_one_each(
    context: Context, tenant_id: int, uploads: dict[str, LiveUpload]
) -> dict[LiveUpload, LiveResult]:
    outcomes = {}
    plans = {name: _plan(upload, packed_readings=b"") for name, upload in uploads.items()}
    for _ in range(_MAX_TRIES):
        appends = [plan.append for plan in plans.values() if plan.append]
        if not appends:
            break
        tried, plans = plans, {}
        for name, outcome in (await appending.append(context.database, tenant_id, appends)).items():
            upload = uploads[name]
            delayed = context.alert_delays.notices_from_memory(tenant_id, name, has_rules=outcome.has_alert_rules)
            if isinstance(outcome, Appended):
                outcomes[upload] = LiveResult(tried[name].result.with_notices(delayed), _is_calibration_due(outcome))
                continue
            plans[name] = _plan(upload, outcome.packed_readings)
            if plans[name].append is None:
                outcomes[upload] = LiveResult(plans[name].result.with_notices(delayed))
    return outcomes


def _is_calibration_due(patient: Appended) -> bool:
    return not patient.has_queued_job and queueing.is_routine_calibration_due(patient.span, patient.calibrated_until)


def _plan(upload: LiveUpload, packed_readings: bytes) -> _AppendPlan:
    time_s, glucose_mg_dl = upload.readings
    if len(time_s) == 1 and not packed_readings:  # there is nothing to compare
        return _AppendPlan(_append(upload, [0], packed_readings), ReadingsResult(_ONE_STORED, time_s[0]))

    stored_s, stored_mg_dl = histories.unpack_readings(packed_readings)
    one_stream = np.zeros(len(time_s))
    verdicts, met_mg_dl = merging.classify(
        np.array(time_s), np.array(glucose_mg_dl), one_stream, stored_s, stored_mg_dl
    )
    new = sorted(np.flatnonzero(verdicts == merging.NEW).tolist(), key=time_s.__getitem__)
    result = ReadingsResult(storing.tally_of_readings(verdicts, met_mg_dl, np.arange(len(time_s))), max(time_s))
    return _AppendPlan(_append(upload, new, packed_readings) if new else None, result)


def _append(upload: LiveUpload, new_rows: list[int], packed_readings: bytes) -> Append:
    time_s, glucose_mg_dl = upload.readings
    new_s = [time_s[row] for row in new_rows]
    new_mg_dl = [glucose_mg_dl[row] for row in new_rows]
    risk = risk_after(earliest_s=new_s[0], lowest_mg_dl=min(new_mg_dl))
    return Append(
        name=upload.patient_name,
        time_s=new_s,
        glucose_mg_dl=new_mg_dl,
        around_from_s=min(time_s) - storing.COPY_MARGIN_S,
        around_to_s=max(time_s) + storing.COPY_MARGIN_S,
        expected_hex=packed_readings.hex(),
        risk_wait_s=risk.wait_s,
        risk_is_urgent=risk.is_urgent,
    )
