"""The export and the erasure are whole. The tables say what there is of a patient, so a new one fails here."""

import time

import pytest

from app.records.kinds import ENTRY_KINDS
from app.services.alerts import alerting
from app.services.events import addresses
from app.store.db.tables import metadata
from tests.api.backstage import refresh_risks, sql
from tests.api.nightscout.site import Site, V3App, entry, profile, treatment
from tests.support import days, iso, ok, problem, readings_of, trace

NAME = "zoe-5f1e2d"
ZOE = f"/v1/patients/{NAME}"
# A table's rows are the export's list of the same name, unless it is named here.
EXPORTED_AS = {"patients": "patient", "hypo_risks": "hypo_risk"} | {kind.plural: kind.name for kind in ENTRY_KINDS}
NOT_EXPORTED = {
    "checks": "a queue of work",
    "outdated_patients": "a queue of work",
    "nightscout_backlog": "a queue of work",
    "used_methods": "a note of which calibrations to make",
    "calibration_refusals": "a note of which calibrations to make",
    "deliveries": "the tenant's webhooks, whose events are exported",
    "keys": "they need `admin`, and GET /v1/keys lists them",
    "nightscout_tokens": "secrets of keys",
    "audit_entries": "they need `admin`, and GET /v1/audit lists them",
}


def rows_of_patient(table):
    """The SQL condition that a row is the patient's, or None for a table that holds nothing of patients."""
    if table.name == "patients" or "patient_name" in table.c:
        return f"tenant_id = %(tenant)s AND {'name' if table.name == 'patients' else 'patient_name'} = '{NAME}'"
    for key in sorted(table.foreign_keys, key=lambda key: key.column.table.name != "patients"):
        if owner := rows_of_patient(key.column.table):
            return f"{key.parent.name} IN (SELECT {key.column.name} FROM {key.column.table.name} WHERE {owner})"
    return None


OF_PATIENT = {name: rows for name, table in metadata.tables.items() if (rows := rows_of_patient(table))}


def count(tenant, table, condition="true"):
    return sql(tenant, f"SELECT count(*) FROM {table} t WHERE {condition}")[0][0]


def tables_naming_her(tenant):
    return [table for table in metadata.tables if count(tenant, table, f"strpos(t::text, '{NAME}') > 0")]


@pytest.fixture
def clinic(tenant, monkeypatch):
    """Zoe has a row in every table that can have one of hers."""
    monkeypatch.setattr(addresses, "may_reach", lambda *_: True)  # no worker runs, so nothing is sent
    now_s = time.time()
    ok(tenant.post("/v1/webhooks", url="http://127.0.0.1/"))
    tenant.add_patient(NAME, days(2, now_s - 300))
    for kind in ENTRY_KINDS:
        ok(tenant.post(f"{ZOE}/{kind.name}", **{kind.plural: [kind.example]}))
    site = Site(tenant, NAME)
    for collection, document in (("entries", entry(0, 99)), ("treatments", treatment()), ("profile", profile())):
        site.store(collection, document)
    V3App(tenant.client, site.key)
    ok(tenant.for_patient(NAME).get(f"{ZOE}/forecast", method="ar2"))
    tenant.run_jobs()
    refresh_risks(tenant)
    ok(tenant.get(f"{ZOE}/accuracy", source="served", **{"from": iso(now_s - 600)}))

    ok(tenant.request("PUT", f"{ZOE}/alerts", json={"low": {"glucose": 70}}))
    ok(tenant.post(f"{ZOE}/readings", readings=readings_of(trace([50], now_s))))
    while alerting.check_queued(tenant.context):
        pass
    ok(tenant.request("PUT", f"{ZOE}/alerts", json={"low": {"glucose": 75}}))
    note = f"SELECT tenant_id, id, 'risk' FROM patients WHERE {OF_PATIENT['patients']}"
    sql(tenant, f"INSERT INTO outdated_patients (tenant_id, patient_id, part) {note}")
    refusal = f"SELECT id, 'old', 'Too little.' FROM patients WHERE {OF_PATIENT['patients']}"
    sql(tenant, f"INSERT INTO calibration_refusals {refusal}")
    sql(tenant, f"INSERT INTO nightscout_backlog (patient_id) SELECT id FROM patients WHERE {OF_PATIENT['patients']}")
    assert [table for table, rows in OF_PATIENT.items() if not count(tenant, table, rows)] == []
    yield tenant
    tenant.request("DELETE", ZOE)


def test_the_export_has_every_row(clinic):
    export = ok(clinic.get(f"{ZOE}/export"))
    for table in OF_PATIENT.keys() - NOT_EXPORTED.keys():
        part = export[EXPORTED_AS.get(table, table)]
        assert (len(part) if isinstance(part, list) else 1) == count(clinic, table, OF_PATIENT[table]), table
    assert export["alerts"]["low"] == {"glucose": 75}
    assert "glucose.low" in [event["type"] for event in export["events"]]

    clinic.add_patient("copy")
    report = ok(clinic.upload(clinic.get(f"{ZOE}/export").content, "/v1/patients/copy"))
    for name in ("readings", *(kind.name for kind in ENTRY_KINDS)):
        assert report[name]["stored"] == len(export[name])


def test_an_erasure_leaves_no_row_and_no_name(clinic):
    expected = {table: count(clinic, table) - count(clinic, table, rows) for table, rows in OF_PATIENT.items()}
    del expected["audit_entries"]  # which stay without her name
    ok(clinic.request("DELETE", ZOE))
    assert {table: count(clinic, table) for table in expected} == expected
    assert tables_naming_her(clinic) == []


def test_an_id_that_only_had_a_key_is_erased_too(tenant):
    phone = tenant.for_patient(NAME)
    assert tables_naming_her(tenant) == ["keys", "audit_entries"]
    ok(tenant.request("DELETE", ZOE))
    assert tables_naming_her(tenant) == []
    problem(phone.get("/v1/key"), 401, "unauthorized")
    problem(tenant.request("DELETE", ZOE), 404, "patient_not_found")
    assert [each["action"] for each in tenant.items("audit", "/v1", patient_id=NAME)] == [
        "key.created",
        "patient.erased",
    ]
