"""A pump's basal rates: their checks, copies, overlaps and limits, and the single statement that stores a plain one."""

import math
import secrets
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from app.ingest import live
from app.services.alerts import delay_monitor
from app.services.records import batches
from tests.api.backstage import sql
from tests.support import NOON_S, PATIENT, codes, iso, ok, problem

BASAL = f"{PATIENT}/basal"
OVERLAP = ["rates_overlap"]


def rate(minute, duration_min=None, units_an_hour=1):
    return {"time": iso(NOON_S + 60 * minute), "units_an_hour": units_an_hour, "duration_min": duration_min}


def send(tenant, *rates):
    return ok(tenant.post(BASAL, rates=rates))


def listed(tenant, patient=PATIENT):
    return [{name: each[name] for name in rate(0)} for each in tenant.items("basal", patient)]


def counts(report):
    return report["stored"], report["duplicates"], report["conflicts"]


def minutes(first, last):
    return {"from": rate(first)["time"], "to": rate(last)["time"]}


def test_rates_and_suspends_are_stored_listed_and_deleted(tenant):
    rates = [rate(0, 30, 0), rate(30, 1440, 35), rate(1470)]
    report = send(tenant, *reversed(rates))
    assert (counts(report), report["warnings"]) == ((3, 0, 0), [])
    assert tenant.items("basal") == [row | {"id": id} for row, id in zip(rates, reversed(report["ids"]), strict=True)]
    assert ok(tenant.request("DELETE", BASAL, params=minutes(0, 30))) == {"deleted": 2}
    assert listed(tenant) == [rate(1470)]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"units_an_hour": 35.1}, "units_an_hour: 35.1 is not from 0 to 35"),
        ({"units_an_hour": -0.1}, "units_an_hour: -0.1 is not from 0 to 35"),
        ({"units_an_hour": None}, "units_an_hour is missing"),
        ({"units_an_hour": True}, "units_an_hour: "),
        ({"duration_min": 1441}, "duration_min: 1441 is not from 0 to 1440"),
        ({"duration_min": -5}, "duration_min: -5 is not from 0 to 1440"),
        ({"time": "2099-01-01T00:00:00Z"}, "time: "),
        ({"time": "0001-01-01T00:00:00Z"}, "time: "),
    ],
)
def test_a_bad_rate_is_rejected_with_its_reason_and_costs_no_other(tenant, change, reason):
    for others in ([], [rate(5)]):
        (rejected,) = send(tenant, rate(0) | change, *others)["rejected"]
        assert rejected["index"] == 0
        assert rejected["reason"].startswith(reason)
        assert listed(tenant) == others


@pytest.mark.parametrize(
    ("stored", "sent", "warnings"),
    [
        pytest.param([], [rate(0, 30), rate(10, 30)], OVERLAP, id="in one upload"),
        pytest.param([rate(0, 30)], [rate(10)], OVERLAP, id="with an earlier one"),
        pytest.param([rate(10)], [rate(0, 30)], OVERLAP, id="with a later one"),
        pytest.param([rate(0, 30)], [rate(29)], [], id="by a clock's jitter"),
        pytest.param([rate(0)], [rate(10, 30)], [], id="after an open end"),
        pytest.param([rate(0, 60), rate(10, 5)], [rate(20)], [], id="with one that has been ended"),
        pytest.param([rate(10, 30), rate(20, 5)], [rate(0, 5), rate(60)], [], id="between stored ones"),
    ],
)
def test_rates_that_overlap_are_both_stored_with_a_warning(tenant, stored, sent, warnings):
    send(tenant, *stored)
    assert codes(send(tenant, *sent)) == warnings
    assert listed(tenant) == sorted(stored + sent, key=lambda each: each["time"])


def test_an_import_and_its_dry_run_warn_of_an_overlap_too(tenant):
    send(tenant, rate(0, 30), rate(10, 30))
    export = tenant.get(f"{PATIENT}/export").content
    tenant.add_patient("copy")
    for dry_run in (True, False):
        assert codes(ok(tenant.upload(export, "/v1/patients/copy", dry_run=dry_run))) == OVERLAP


def test_of_two_rates_at_one_time_the_first_stays(tenant):
    report = send(tenant, rate(0, 30, 1), rate(0, 30, 2))
    assert (counts(report), report["ids"][1]) == ((1, 0, 1), None)
    assert report["conflicting"] == [{"index": 1, "reason": "an earlier row has this time or id, and differs"}]
    assert counts(send(tenant, rate(0, 30, 0))) == (0, 0, 1)

    (later_id,) = send(tenant, rate(30, 30, 2))["ids"]
    problem(tenant.request("PATCH", f"{BASAL}/{later_id}", json={"time": rate(0)["time"]}), 409, "duplicate_rate")
    assert listed(tenant) == [rate(0, 30, 1), rate(30, 30, 2)]


@pytest.mark.parametrize("units_an_hour", [0, 2])
@pytest.mark.parametrize(("first_min", "again_min"), [(30, 30), (None, None), (30, None)])
def test_a_rate_that_is_sent_again_is_a_duplicate(tenant, first_min, again_min, units_an_hour):
    first = send(tenant, rate(0, first_min, units_an_hour))
    again = send(tenant, rate(0, again_min, units_an_hour))
    assert (counts(again), again["ids"], again["warnings"]) == ((0, 1, 0), first["ids"], [])
    assert listed(tenant) == [rate(0, first_min, units_an_hour)]


@pytest.mark.parametrize("first_min", [30, None])
def test_a_shorter_duration_is_a_conflict_and_takes_a_patch(tenant, first_min):
    (rate_id,) = send(tenant, rate(0, first_min))["ids"]
    (conflict,) = send(tenant, rate(0, 10))["conflicting"]
    assert f"entry {rate_id} " in conflict["reason"]
    assert listed(tenant) == [rate(0, first_min)]
    ok(tenant.request("PATCH", f"{BASAL}/{rate_id}", json={"duration_min": 10}))
    assert listed(tenant) == [rate(0, 10)]


RATES = st.builds(
    rate,
    st.sampled_from([0, 0.005, 0.01, 5, 10, 29, 29.5, 60, 1500]),
    st.sampled_from([None, 0, 5, 30, 720, 1440]),
    st.sampled_from([0, 0.85]),
)


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(RATES, min_size=1, max_size=5))
@example([rate(0, 60), rate(10, 5), rate(20)])
def test_the_single_statement_ends_as_the_long_way_does(tenant, rates):
    def outcome(*, is_statement_used):
        name = secrets.token_hex(4)
        path = f"/v1/patients/{name}"
        tenant.add_patient(name)
        with pytest.MonkeyPatch.context() as patch:
            if not is_statement_used:
                patch.setattr(live, "read_rate", lambda *_: None)
            reports = [ok(tenant.post(f"{path}/basal", rates=[each])) for each in rates]
        times = {each["id"]: each["time"] for each in tenant.items("basal", path)}
        verdicts = [(counts(each), each["warnings"], times.get(each["ids"][0])) for each in reports]
        return verdicts, listed(tenant, path)

    assert outcome(is_statement_used=True) == outcome(is_statement_used=False)


def test_a_pumps_next_rate_needs_no_draft_and_queues_the_alert_check(tenant, monkeypatch):
    checks = "SELECT count(*) FROM checks JOIN patients p ON p.id = patient_id WHERE p.tenant_id = %(tenant)s"
    ok(tenant.request("PUT", f"{PATIENT}/alerts", json={"low": {"glucose": 70}}))
    ((before,),) = sql(tenant, checks)
    monkeypatch.setattr(batches, "read_entries", None)
    monkeypatch.setattr(delay_monitor, "MAX_DELAY_S", math.inf)  # no worker runs
    assert codes(send(tenant, rate(0, 30))) == []
    assert codes(send(tenant, rate(5, 30))) == OVERLAP
    assert sql(tenant, checks) == [(before + 2,)]
    ok(tenant.request("DELETE", PATIENT))


def test_copies_that_race_are_stored_once(tenant):
    def stored(index):
        row = rate(5 * (index // 8))
        is_local = index % 2  # a time with no offset goes the long way
        return send(tenant, row | {"time": row["time"].rstrip("Z" * is_local)})["stored"]

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(stored, range(40))) == 5
    assert len(listed(tenant)) == 5


def test_the_single_statement_holds_a_key_to_its_patient_and_scopes(tenant, stranger):
    row = rate(0) | {"time": iso(time.time())}
    problem(stranger.post(BASAL, rates=[row]), 404, "patient_not_found")
    problem(tenant.for_patient("another").post(BASAL, rates=[row]), 404, "patient_not_found")
    problem(tenant.with_scopes("read").post(BASAL, rates=[row]), 403, "insufficient_scope")
    assert listed(tenant) == []
    assert send(tenant.for_patient("p", scopes=["write"]), row)["stored"] == 1


def test_without_admin_a_request_deletes_a_day_of_rates_and_no_more(tenant):
    send(tenant, *(rate(minute) for minute in range(301)))
    phone = tenant.with_scopes("write")
    problem(phone.request("DELETE", BASAL, params=minutes(0, 300)), 403, "insufficient_scope")
    assert len(listed(tenant)) == 301
    assert ok(phone.request("DELETE", BASAL, params=minutes(0, 299))) == {"deleted": 300}
    assert [each["details"] for each in tenant.items("audit", "/v1", action="records.deleted")] == [{"count": 300}]
