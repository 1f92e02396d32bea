"""When two records are one, at each edge of the table in docs/api.md."""

import pytest

from tests.support import NOON_S, PATIENT, iso, ok

COUNTS = NEW, DUPLICATE, CONFLICT = "stored", "duplicates", "conflicts"

# Seconds apart, mg/dL apart, and what the second of two readings is.
READINGS = [
    (0, 0.9, DUPLICATE),
    (0, 1, CONFLICT),
    (0, -1, CONFLICT),
    (1, 2.9, DUPLICATE),
    (30, 2.9, DUPLICATE),
    (30, 3, CONFLICT),
    (31, 0, NEW),
    (31, 40, NEW),
]
SOUP = {"time": iso(NOON_S), "carbs_g": 45, "fat_g": 10, "name": "Soup"}
BOLUS = {"time": iso(NOON_S), "units": 4, "kind": "bolus"}


def send(tenant, what, *rows):
    """A verdict for each row, sorted in the order of COUNTS."""
    field = "doses" if what == "insulin" else what
    report = ok(tenant.post(f"{PATIENT}/{what}", **{field: rows}))
    return [count for count in COUNTS for _ in range(report[count])]


def reading(offset_s, glucose):
    return {"time": iso(NOON_S + offset_s), "glucose": glucose}


def without(entry, name):
    return {key: value for key, value in entry.items() if key != name}


@pytest.mark.parametrize("direction", [1, -1], ids=["later", "earlier"])
@pytest.mark.parametrize(("apart_s", "apart_mg_dl", "verdict"), READINGS)
def test_a_reading_beside_a_stored_one(tenant, direction, apart_s, apart_mg_dl, verdict):
    send(tenant, "readings", reading(0, 100))
    (first,) = tenant.items("readings")
    assert send(tenant, "readings", reading(direction * apart_s, 100 + apart_mg_dl)) == [verdict]
    kept = tenant.items("readings")
    assert first in kept
    assert len(kept) == (2 if verdict == NEW else 1)


@pytest.mark.parametrize(("apart_s", "apart_mg_dl", "verdict"), READINGS)
def test_two_readings_in_one_upload(tenant, apart_s, apart_mg_dl, verdict):
    assert send(tenant, "readings", reading(0, 100), reading(apart_s, 100 + apart_mg_dl)) == [NEW, verdict]
    assert tenant.items("readings")[0]["glucose"] == 100


@pytest.mark.parametrize("order", [1, -1], ids=["history first", "scan first"])
def test_at_one_minute_a_libres_history_wins_over_its_scan(tenant, order):
    header = "Device,Serial Number,Device Timestamp,Record Type,Historic Glucose mg/dL,Scan Glucose mg/dL"
    rows = ["Libre,S,14-03-2025 08:00,0,108,", "Libre,S,14-03-2025 08:00,1,,131"]
    ok(tenant.upload("\n".join([header, *rows[::order]])))
    assert [each["glucose"] for each in tenant.items("readings")] == [108]


@pytest.mark.parametrize(
    ("first", "second", "verdict"),
    [
        pytest.param(SOUP, without(SOUP, "fat_g"), DUPLICATE, id="an amount left out"),
        pytest.param(without(SOUP, "fat_g"), SOUP, DUPLICATE, id="an amount added"),
        pytest.param(SOUP, without(SOUP, "name"), DUPLICATE, id="the name left out"),
        pytest.param(without(SOUP, "name"), SOUP, DUPLICATE, id="a name added"),
        pytest.param(SOUP, SOUP | {"fat_g": 10.1}, CONFLICT, id="another amount"),
        pytest.param(SOUP, SOUP | {"name": "Bread"}, NEW, id="another name"),
        pytest.param(SOUP, SOUP | {"time": iso(NOON_S + 1)}, NEW, id="another time"),
    ],
)
def test_a_meal_beside_a_stored_one(tenant, first, second, verdict):
    send(tenant, "meals", first)
    (stored,) = tenant.items("meals")
    assert send(tenant, "meals", second) == [verdict]
    assert tenant.items("meals")[0] == stored


@pytest.mark.parametrize(
    ("what", "first", "second"), [("meals", SOUP, SOUP | {"carbs_g": 20}), ("insulin", BOLUS, BOLUS | {"units": 2})]
)
def test_two_different_entries_at_one_time_in_one_upload_are_both_kept(tenant, what, first, second):
    assert send(tenant, what, first, second) == [NEW, NEW]
    assert send(tenant, what, second, first) == [DUPLICATE, DUPLICATE]
