"""Whatever an upload holds is stored, counted or refused."""

import gzip
import io
import json

import pytest

from app.errors import TooLarge
from app.ingest.accounting.ledger import Ignored
from app.ingest.accounting.reasons import NO_RECORD
from app.ingest.opening import delimited
from tests.ingest.samples import (
    APPLE,
    APPLE_ARCHIVE,
    CLARITY,
    FIRST,
    GLOOKO,
    LIBRE_GERMAN,
    PLAIN,
    SAMPLES,
    SECOND,
    ignored,
    outline,
    read,
    upload,
    warnings,
    workbook,
    zipped,
)
from tests.support import NOON_S, iso

START_S = NOON_S - 400 * 86_400


def reading(step, glucose=100):
    return {"time": iso(START_S + 300 * step), "glucose": glucose}


def table(*steps):
    return "time,glucose (mg/dL)\n" + "".join(f"{reading(step)['time']},100\n" for step in steps)


def test_a_reader_that_stops_early_cannot_hide_the_rest():
    content = next(delimited.possible_tables(io.BytesIO(table(*range(700)).encode()), "utf-8", ""))
    next(content.section(content.possible_headers[0]).rows(read=[0, 1]))
    content.close()
    assert content.ledger.ignored() == [Ignored("row", NO_RECORD.name, 700, NO_RECORD.reason)]


def test_rows_and_columns_are_counted_by_kind():
    assert ignored(CLARITY) == {
        ("row", "patient, device and alert settings"): 2,
        ("row", "finger sticks"): 1,
        ("column", "Index"): 7,
        ("column", "Patient Info"): 1,
        ("column", "Source Device ID"): 6,
    }
    assert ignored(APPLE) == {("row", "HeartRate"): 1, ("row", "finger sticks"): 1}


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.format)
def test_no_name_or_serial_number_is_quoted(sample):
    draft = upload(sample.content).draft
    report = repr([draft.ledger.ignored(), draft.notices]).lower()
    assert "zebulon" not in report
    assert "sn123" not in report


def test_a_skipped_table_is_not_quoted():
    content = zipped({"Zebulon/a.csv": table(0), "Zebulon/notes.csv": "Zebulon,felt dizzy\n"})
    draft = upload(content).draft
    assert ignored(content) == {("file", "notes.csv"): 1}
    assert "Zebulon" not in repr([draft.ledger.ignored(), draft.notices])


@pytest.mark.parametrize("name", ["Finger stick glucose", "Carbs (servings)", "Insulin i.v.", "Basal"])
def test_an_ignored_column_of_amounts_is_a_warning(name):
    content = f"time,CGM (mg/dL),{name},Steps\n{FIRST},100,4,20\n{SECOND},100,,30\n"
    assert ignored(content) == {("column", name): 1, ("column", "Steps"): 2}
    assert name in warnings(content)["columns_ignored"]
    assert warnings(content.replace(",4,", ",0,")) == {}


def test_a_list_for_each_of_many_days():
    content = json.dumps({f"day {day}": [reading(288 * day), reading(288 * day + 1)] for day in range(365)})
    assert len(outline(content).readings) == 730


def test_each_list_has_the_unit_beside_it():
    content = {"a": {"unit": "mmol/L", "data": [reading(0, 25)]}, "b": {"unit": "mg/dL", "data": [reading(9, 25)]}}
    assert [glucose for _, glucose in outline(json.dumps(content)).readings] == [450, 25]


def test_a_key_that_first_comes_in_the_last_record():
    found = outline(json.dumps([*map(reading, range(288)), {"time": FIRST, "carbs": 45}]))
    assert (len(found.readings), found.carbs_g) == (288, [45])


def test_lists_and_items_that_are_not_read_are_counted():
    content = json.dumps({"readings": [reading(0), 7, None], "sleep": [{"hours": 7}] * 3, "carbs": 30})
    assert ignored(content) == {
        ("row", "other items"): 2,
        ("row", "lists of no known format"): 3,
        ("column", "hours"): 3,
        ("column", "carbs"): 1,
    }


def test_a_sheet_for_each_week():
    sheets = {f"Week {week}": [["time", "glucose"], [reading(2016 * week)["time"], 100]] for week in range(52)}
    content = workbook(sheets | {"Empty": [], "Notes": [["hello"]]})
    assert len(outline(content).readings) == 52
    assert ignored(content) == {("sheet", "Notes"): 1}


def test_archives_inside_an_archive():
    content = zipped(
        {
            "a.csv": table(0),
            "b.csv.gz": gzip.compress(table(1).encode()),
            "c.zip": zipped({"d.csv": table(2)}),
            "report.pdf": "%PDF",
            "binary.csv": b"\1\2\3\4",
        }
    )
    assert len(outline(content).readings) == 3
    assert ignored(content) == {("file", "report.pdf"): 1, ("file", "binary.csv"): 1}
    assert "report.pdf" in warnings(content)["parts_skipped"]


def test_a_table_beside_a_health_export_is_read():
    content = zipped(APPLE_ARCHIVE | {"mine.csv": table(0)})
    assert len(outline(content).readings) == 3
    assert ignored(content)["file", "export_cda.xml"] == 1


def nested_archive(depth):
    return zipped({"a.zip": nested_archive(depth - 1)}) if depth else zipped({"a.csv": PLAIN})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: workbook({str(sheet): [] for sheet in range(501)}), "500 sheets"),
        (lambda: json.dumps({str(day): [reading(day)] for day in range(10_001)}), "10,000 lists"),
        (lambda: json.dumps([reading(0) | {str(key): 1} for key in range(1001)]), "1,000 keys"),
        (lambda: nested_archive(4), "nested over 3"),
        (lambda: zipped({f"{n}.zip": zipped({f"{m}.csv": "a" for m in range(150)}) for n in range(2)}), "200 tables"),
    ],
    ids=["sheets", "lists", "keys", "nesting", "tables"],
)
def test_past_a_limit_is_a_refusal(make, cause):
    with pytest.raises(TooLarge, match=cause):
        read(make())


def test_each_part_has_its_own_limits_and_unit():
    libre = LIBRE_GERMAN.replace("108", "40").replace("126", "450")
    glooko = GLOOKO["cgm_data_1.csv"].replace("03-14 08:05,7.0", "03-13 08:05,111.1")
    in_mmol, in_mg_dl = (f"time,glucose\n2025-03-{day} 08:00,{value}\n" for day, value in [(11, 6), (12, 39)])
    readings = read(
        zipped({"libre.csv": libre, "cgm_data_1.csv": glooko, "a.csv": in_mmol, "b.csv": in_mg_dl})
    ).readings
    assert readings.glucose_mg_dl.round().tolist() == [40, 450, 401, 108, 39]
    assert readings.limit.tolist() == [-1, 0, 1, 0, 0]
