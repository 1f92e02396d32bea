"""A plain table's values are stored as what they are, whatever else their names resemble."""

import json

import pytest

from tests.ingest.samples import FIRST, ignored, outline, warnings, workbook, zipped
from tests.support import NOON_S, iso

START_S = NOON_S - 9 * 86_400


def at(minute):
    return iso(START_S + 60 * minute)


def table(header, cells, step_min=5, start_min=0):
    """A row for each of `cells`, after its time."""
    return f"time,{header}\n" + "".join(f"{at(start_min + step_min * n)},{each}\n" for n, each in enumerate(cells))


def glucose(content):
    return [value for _, value in outline(content).readings]


@pytest.mark.parametrize("name", ["blood glucose", "Glycémie", "value (mg/dL)"])
def test_an_hourly_trace_is_a_sensors(name):
    assert glucose(table(name, range(100, 124), step_min=60)) == list(range(100, 124))


def test_a_short_trace_with_a_gap_is_a_sensors():
    assert glucose(f"time,blood glucose\n{at(0)},100\n{at(5)},101\n{at(300)},102\n") == [100, 101, 102]


def test_sparse_values_in_a_unit_of_glucose_are_a_warning():
    assert "columns_ignored" in warnings(table("value (mg/dL)", [100] * 4, step_min=250))


@pytest.mark.parametrize(
    ("column", "sensor", "meter"),
    [
        ("device", "Flash Glucose Meter", "Meter"),
        ("Measurement method", "CGM", "Capillary"),
        ("category", "In target", "smbg"),
        ("is_calibration", "false", "TRUE"),
        ("type", "Sensor", "Blood"),
        ("event", "manual bolus", "manual"),
    ],
)
def test_a_row_that_is_marked_as_a_meters(column, sensor, meter):
    content = table(f"glucose,{column}", [f"100,{sensor}", f"140,{meter}", f"102,{sensor}"])
    assert glucose(content) == [100, 102]
    assert ignored(content)["row", "finger sticks"] == 1


TRACE = table("glucose", [100, 101, 102])
STICKS = table("glucose", [140, 150], step_min=400, start_min=500)
METER_TABLES = {
    "a heading": f"{TRACE}\nFinger sticks\n{STICKS}",
    "a comment": f"{TRACE}\n# Calibrations\n{STICKS}",
    "a file": zipped({"cgm.csv": TRACE, "blood_glucose.csv": STICKS}),
    "a sheet": workbook(
        {name: [row.split(",") for row in text.split()] for name, text in [("A", TRACE), ("Blood sugar", STICKS)]}
    ),
    "a meal marker": zipped(
        {"a.csv": TRACE, "b.csv": table("glucose,Meal Marker", ["140,Before"] * 3, step_min=400, start_min=500)}
    ),
}


@pytest.mark.parametrize("case", METER_TABLES)
def test_a_short_table_that_is_named_as_a_meters(case):
    assert glucose(METER_TABLES[case]) == [100, 101, 102]
    assert "columns_ignored" in warnings(METER_TABLES[case])


def test_a_trace_in_a_file_named_for_blood_glucose():
    assert glucose(zipped({"blood_glucose.csv": TRACE})) == [100, 101, 102]


@pytest.mark.parametrize(
    "name", ["Glucose (g)", "Urine glucose", "Glycemic response", "Carbs (kcal)", "carb_absorption"]
)
def test_a_column_that_only_resembles_an_amount(name):
    found = outline(table(f"{name},Carbs", ["90,30"] * 3))
    assert (found.readings, found.carbs_g) == ([], [30] * 3)


@pytest.mark.parametrize("name", ["Glucose (5 min)", "Average glucose (mg/dL)"])
def test_readings_that_are_named_as_a_summary(name):
    assert glucose(table(name, [100, 101, 102])) == [100, 101, 102]


def test_a_daily_mean_is_no_reading():
    assert glucose(table("Average glucose,Carbs", ["100,30"] * 3, step_min=1440)) == []


def test_estimated_carbs_are_a_meal():
    assert outline(table("glucose,Carb estimate (g)", ["100,18"])).carbs_g == [18]


@pytest.mark.parametrize("column", ["type", "metric"])
def test_another_analyte_is_no_reading(column):
    assert glucose(table(f"{column},value,unit", ["glucose,100,mg/dL", "cholesterol,190,mg/dL"])) == [100]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Medication,Insulin (U)", ["Humalog,4", "Lantus,20"]),
        ("Name,Insulin (U)", ["Fiasp,4", "Tresiba,20"]),
        ("Rapid insulin,Long insulin", ["4,", ",20"]),
    ],
)
def test_long_acting_insulin_is_no_bolus(header, cells):
    assert outline(table(header, cells, step_min=700)).doses == [(4, "bolus"), (20, "basal")]


def test_basal_rows_are_a_pumps_if_they_come_often():
    assert ignored(table("type,insulin", ["basal,0.075"] * 4)) == {("row", "pump basal"): 4}
    assert outline(table("type,insulin", ["basal,18"] * 4, step_min=1440)).doses == [(18, "basal")] * 4


@pytest.mark.parametrize("time", ["08:00", FIRST])
def test_a_list_under_its_date(time):
    assert outline(json.dumps({"2025-03-14": [{"time": time, "glucose": 100}]})).readings == [(FIRST, 100)]


def test_carbs_inside_an_unread_object_are_a_warning():
    content = json.dumps([{"time": FIRST, "glucose": 100}, {"time": FIRST, "meal": {"carbs": 30}}])
    assert "meal" in warnings(content)["columns_ignored"]
