"""One real Postgres and one application for the run. Each test gets a tenant of its own."""

import os
from datetime import UTC, datetime
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings as hypothesis_settings
from starlette.testclient import TestClient

from app.api.main import create_app
from app.embedded_postgres.lifetime import embedded
from app.services.context import Context
from app.services.events import payloads
from app.settings import Settings
from app.store.db import schema
from app.store.db.database import Database
from app.store.events.event_types import EVENT_TYPES
from app.store.events.log import NewEvent
from tests.support import Tenant, new_database

hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
hypothesis_settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith("GLYCAST_")]:
    del os.environ[name]  # never touch a developer's own database


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("postgres")) as url:
        yield url


@pytest.fixture
def empty_database(postgres):
    with new_database(postgres) as database:
        yield database


@pytest.fixture(scope="session")
def context(postgres):
    database = Database(postgres)
    schema.migrate(database)
    yield Context.open(Settings(), database)
    database.close()


@pytest.fixture(scope="session")
def client(context):
    with TestClient(create_app(context)) as client:
        yield client


@pytest.fixture
def tenant(client, context):
    """With one patient, `p`, at PATIENT."""
    tenant = Tenant(client, context)
    tenant.add_patient("p")
    return tenant


@pytest.fixture(autouse=True)
def _events_are_as_declared(monkeypatch):
    """Each event that the code makes in any test has the fields that the OpenAPI document gives its type."""
    made = []

    def note(*fields):
        made.append(event := NewEvent(*fields))
        return event

    monkeypatch.setattr(payloads, "NewEvent", note)
    yield
    for event in made:
        declared = EVENT_TYPES[event.type]
        data = payloads.shown(1, event.type, datetime.now(UTC), event.data, "mg/dL").data
        assert data.keys() - set(declared.optional_fields) == {"patient_id", *declared.fields}, event.type
        assert data["patient_id"] or not declared.has_patient, event.type


@pytest.fixture
def stranger(client, context):
    return Tenant(client, context)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the real records in ../shared")
    return folder
