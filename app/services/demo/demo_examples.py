"""The stored things that the examples at /docs name by id, under `--demo`.

Ids are the database's to choose, so no fixed example can name one. Each start finds such things, and makes those
that are missing. Deleting any of them leaves the demo and its printed key working.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from app.errors import NotFound
from app.ingest.experiments import Sheet
from app.models.sensor.traces import Trace
from app.records.declaration import EntryKind
from app.records.kinds import ENTRY_KINDS
from app.services.context import Context
from app.services.demo import demo
from app.services.events import webhooks
from app.services.events.encryption import Cipher, SecretKeyError
from app.services.jobs import queueing
from app.services.jobs.queueing import JobRequest
from app.services.paging import PageRequest
from app.services.sensors import sensors
from app.store.auth import keys
from app.store.auth.access import Access, Permissions
from app.store.db.database import Connection
from app.store.db.periods import Period
from app.store.events import webhooks as stored_webhooks
from app.store.jobs.jobs import JobFilter
from app.store.patients import patients
from app.store.patients.patients import PatientBusy
from app.store.records import entries
from app.store.sensors import sensors as stored_sensors

SENSOR = "bench-1"
WEBHOOK_URL = "https://app.example/hooks/glycast"

_SPARE_KEY_NAME = "For the example that revokes a key"
_CONCENTRATIONS = (1, 2, 3, 8, 12, 20)  # one more than a calibration needs, since an example deletes one


class ExampleIds(NamedTuple):
    """Each id is named as the parameter of a path that takes it, but for a key's, which is `id` there."""

    entry_ids: dict[str, int]
    job_id: int
    webhook_id: int
    experiment_id: int
    key_id: int


def prepare(context: Context) -> ExampleIds | None:
    """None if the patient is gone or busy, or no secret can be stored, since an API process must start all the same."""
    with suppress(NotFound, PatientBusy, SecretKeyError), context.database.transaction() as connection:
        # This locks the tenant, so several API processes take turns and find the same things.
        access = Access.to_tenant(keys.ensure_tenant(connection, demo.TENANT))
        patient = patients.get(connection, access, demo.PATIENT)
        return ExampleIds(
            entry_ids={f"{kind.noun}_id": _entry_id(connection, kind, patient.id) for kind in ENTRY_KINDS},
            job_id=_job_id(context, connection, access),
            webhook_id=_webhook_id(connection, context.cipher, access.tenant_id),
            experiment_id=first_experiment_id(connection, access.tenant_id),
            key_id=_key_id(connection, access.tenant_id),
        )
    return None


def _entry_id(connection: Connection, kind: EntryKind[Any], patient_id: int) -> int:
    """If the demo's visitors have deleted every entry, no id is better than another."""
    oldest = entries.listing(connection, kind, patient_id, Period(), limit=1)
    return oldest[0].id if oldest else 1


def _job_id(context: Context, connection: Connection, access: Access) -> int:
    any_job = JobFilter(Period(), kind=None, status=None, patient_name=None)
    if newest := queueing.listing(connection, access, any_job, PageRequest(1, None, descending=True)).items:
        return newest[0].id
    return queueing.request(context, connection, access, JobRequest("calibrate", demo.PATIENT, None, None, {})).id


def _webhook_id(connection: Connection, cipher: Cipher, tenant_id: int) -> int:
    """It is disabled, so that the demo sends nothing that nobody asked for."""
    found = stored_webhooks.listing(connection, tenant_id)
    for webhook in found:
        if webhook.url == WEBHOOK_URL and webhook.disabled_at:
            return webhook.id
    if len(found) >= webhooks.MAX_WEBHOOKS:  # a refusal would stop the service from starting
        return found[-1].id
    added = webhooks.add(connection, cipher, tenant_id, WEBHOOK_URL, ["glucose.low"], "mg/dL", expires_at=None)
    stored_webhooks.disable(connection, added.id)
    return added.id


def first_experiment_id(connection: Connection, tenant_id: int) -> int:
    """Simulated runs whose change in voltage saturates, as an enzyme's does. The examples' own run lies among them."""
    sensor_id = stored_sensors.ensure(connection, tenant_id, SENSOR)
    if ids := stored_sensors.experiment_ids(connection, sensor_id, limit=1):
        return ids[0]
    minutes = np.linspace(0, 10, 61)
    for concentration in _CONCENTRATIONS:
        change_v = 2 * concentration / (concentration + 5)
        voltages = np.round(3 - change_v * (1 - np.exp(-0.8 * minutes)), 3)
        sheet = Sheet(Trace.checked(minutes.tolist(), voltages.tolist()), concentration, [])
        ids.append(sensors.add_experiment(connection, tenant_id, SENSOR, sheet, None).id)
    return ids[0]


def _key_id(connection: Connection, tenant_id: int) -> int:
    """Its secret is never shown, so nobody can use it."""
    for key in keys.listing(connection, demo.TENANT):
        if key.name == _SPARE_KEY_NAME and key.state == "active":
            return key.id
    permissions = Permissions(Access(tenant_id, demo.PATIENT), frozenset(["read"]), expires_at=None)
    return keys.add(connection, permissions, _SPARE_KEY_NAME, by_key_id=None).key.id
