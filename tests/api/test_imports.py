import csv
import json

import numpy as np
import pytest

from tests.ingest.samples import CLARITY, CLARITY_HEADER, PLAIN
from tests.support import PATIENT, days, iso, ok, problem


def stored(report):
    return [report[name]["stored"] for name in ("readings", "meals", "insulin")]


def test_a_dry_run_then_a_form_then_the_same_again(tenant):
    assert stored(ok(tenant.upload(CLARITY, dry_run=True))) == [2, 1, 1]
    assert tenant.items("readings") == []
    form = tenant.request(
        "POST", f"{PATIENT}/imports", files={"file": ("x.bin", CLARITY)}, data={"timezone": "Asia/Tokyo"}
    )
    assert stored(ok(form)) == [2, 1, 1]
    assert tenant.items("readings")[0]["time"] == "2025-03-13T23:00:00Z"
    assert stored(ok(tenant.upload(CLARITY, timezone="Asia/Tokyo"))) == [0, 0, 0]
    exported = tenant.get(f"{PATIENT}/export").text
    assert "Zebulon" not in exported
    assert "SN123" not in exported


def test_bad_rows_are_named_by_line(tenant):
    report = ok(tenant.upload(f"{PLAIN}\n3/14/25,8:10 AM,oops,,,\n"))
    assert (stored(report), report["readings"]["rejected"][0]["row"]) == ([2, 1, 1], 5)


def test_a_refused_file_stores_nothing(tenant):
    problem(tenant.upload(f"{PLAIN}15/3/25,8:10 AM,100,,,\n"), 422, "ambiguous_dates")
    assert "no time of day" in problem(
        tenant.upload("Date,Meal,Calories,Carbohydrates (g)\n2025-03-14,Lunch,1,2\n"), 422, "unreadable_rows"
    )
    assert "encoding" in problem(tenant.upload(PLAIN, encoding="zip"), 422, "invalid_request")
    assert "file" in problem(
        tenant.request("POST", f"{PATIENT}/imports", files={"other": ("a", PLAIN)}), 422, "invalid_request"
    )
    assert tenant.items("readings") == tenant.items("meals") == []


def test_a_copy_without_seconds_adds_nothing(tenant):
    rows = [f"2025-03-14 08:{minute:02}:47,{100 + minute}\n" for minute in range(0, 30, 5)]
    ok(tenant.upload("time,glucose\n" + "".join(rows)))
    assert stored(ok(tenant.upload("time,glucose\n" + "".join(rows).replace(":47", "")))) == [0, 0, 0]


def _cells(path, separator, wanted, encoding="utf-8"):
    rows = csv.reader(path.read_text(encoding).splitlines(), delimiter=separator)
    return [pair for row in rows if (pair := wanted(row + [""] * 40))]


def _clarity(path):
    return _cells(path, ",", lambda row: row[2] == "EGV" and (row[1] + row[12], row[7].replace("Low", "39")))


def _libre(path, separator=",", time=2):
    pairs = _cells(
        path,
        separator,
        lambda row: row[time + 1] in ("0", "1") and (row[time + 1], row[time], row[time + 2] or row[time + 3]),
    )
    return [pair[1:] for pair in sorted(pairs, key=lambda pair: pair[0])]  # history before scans


def _json(path, kind, time, value):
    return [(each[time], each[value]) for each in json.loads(path.read_text()) if each["type"] == kind]


MMOL = 18.01559
# An independent reading of each file as (time, value) pairs, its unit, the first and last time, meals and doses.
REAL = {
    "clarity_clock_changes.csv": (_clarity, 1, "2024-03-29T22:02:05Z", "2024-05-10T21:58:03Z", 0, 19),
    "clarity_double_bom.csv": (_clarity, 1, "1961-04-11T22:56:47Z", "1961-04-25T16:52:23Z", 0, 47),
    "clarity_mmol.csv": (_clarity, MMOL, "2019-03-14T14:16:28Z", "2019-03-15T15:06:27Z", 0, 0),
    "libre3_day_first.csv": (_libre, 1, "1961-04-12T20:30:00Z", "1961-04-27T19:10:00Z", 0, 0),
    "libre_mmol_ambiguous_dates.csv": (_libre, MMOL, "2019-12-05T14:25:00Z", "2019-12-05T15:41:00Z", 0, 0),
    "libre_desktop_mmol.tsv": (
        lambda path: _libre(path, "\t", 1),
        MMOL,
        "2016-11-14T22:04:00Z",
        "2016-11-21T21:54:00Z",
        0,
        55,
    ),
    "carelink_guardian.csv": (
        lambda path: _cells(path, ";", lambda row: row[31][:1].isdigit() and (row[1] + row[2], row[31])),
        1,
        "2021-04-30T11:25:15Z",
        "2021-07-24T21:32:50Z",
        205,
        360,
    ),
    "ipro2_mmol_utf16.csv": (
        lambda path: _cells(path, "\t", lambda row: row[9][:1].isdigit() and (row[3], row[9]), "utf-16"),
        MMOL,
        "2016-02-08T12:01:02Z",
        "2016-02-12T13:26:04Z",
        0,
        0,
    ),
    "nightscout_entries.csv": (
        lambda path: _cells(path, ",", lambda row: (row[1], row[2])),
        1,
        "2026-03-31T10:27:20Z",
        "2026-04-05T20:30:29Z",
        0,
        0,
    ),
    "nightscout_entries.json": (
        lambda path: _json(path, "sgv", "date", "sgv"),
        1,
        "2026-03-31T10:27:20Z",
        "2026-04-05T20:30:29Z",
        0,
        0,
    ),
    "tidepool_loop.json": (
        lambda path: _json(path, "cbg", "time", "value"),
        MMOL,
        "2019-11-07T21:18:49.452000Z",
        "2019-11-07T21:23:49.324000Z",
        1,
        1,
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_real_exports(tenant, shared, name):
    independent, factor, first, last, meals, doses = REAL[name]
    path, options = shared / "exports" / name, {"timezone": "Europe/Bucharest"}
    if "ambiguous" in name:
        assert "date_order" in problem(tenant.upload(path.read_bytes()), 422, "ambiguous_dates")
        options["date_order"] = "dmy"
    values = [float(value) * factor for value in dict(independent(path)[::-1]).values()]
    report, readings = ok(tenant.upload(path.read_bytes(), **options)), tenant.items("readings")
    assert stored(report) == [len(values), meals, doses]
    assert (readings[0]["time"], readings[-1]["time"]) == (first, last)
    assert np.mean([each["glucose"] for each in readings]) == pytest.approx(np.mean(values), abs=0.03)
    assert stored(ok(tenant.upload(path.read_bytes(), **options))) == [0, 0, 0]


@pytest.mark.parametrize(
    ("name", "counts"), [("nightscout_treatments.json", [0, 9, 173]), ("cronometer_servings.csv", [0, 98, 0])]
)
def test_real_logs(tenant, shared, name, counts):
    content = (shared / "exports" / name).read_bytes()
    assert [stored(ok(tenant.upload(content))) for _ in range(2)] == [counts, [0, 0, 0]]


def test_overlapping_exports_across_a_change_of_zone_store_each_reading_once(tenant):
    history = days(1.05)
    walls = [iso(time_s + 6 * 3600 * (i >= 100))[:-1] for i, time_s in enumerate(history.time_s)]
    rows = [f"1,{wall},EGV,,,,x,{history.glucose_mg_dl[i]},,,,,{300 * i},A\n" for i, wall in enumerate(walls)]
    for part in (rows[:150], rows[:250], rows[200:]):
        assert ok(tenant.upload(CLARITY_HEADER + "".join(part)))["readings"]["conflicts"] == 0
    assert [each["time"] for each in tenant.items("readings")] == list(map(iso, history.time_s))


def test_a_misspelt_option_is_refused(tenant):
    assert "dryrun" in problem(tenant.upload(PLAIN, dryrun=True), 422, "invalid_request")


def test_a_treatment_edited_since_is_a_conflict_and_not_a_second_meal(tenant):
    meal = {"_id": "a", "eventType": "Meal Bolus", "created_at": "2025-03-14T08:00:00Z"}
    reports = [ok(tenant.upload(json.dumps([meal | {"carbs": carbs}])))["meals"] for carbs in (30, 50)]
    assert [(each["stored"], each["conflicts"]) for each in reports] == [(1, 0), (0, 1)]
