"""An upload of several people is refused, and one person's is read however it is divided."""

import json

import numpy as np
import pytest

from app.errors import BadInput
from tests.ingest.samples import (
    APPLE,
    CARELINK,
    CLARITY,
    FIRST,
    GLOOKO,
    LIBRE_GERMAN,
    SECOND,
    TANDEM,
    outline,
    read,
    warnings,
    workbook,
    zipped,
)
from tests.support import NOON_S, iso

DAY_S = 86_400
WAVE = 110 + 20 * np.sin(np.arange(288) / 12)


def rows(glucose, start_s=NOON_S - 9 * DAY_S):
    return [["time", "glucose"], *([iso(start_s + 300 * step), round(each)] for step, each in enumerate(glucose))]


def trace(glucose, **start):
    return "".join(f"{time},{value}\n" for time, value in rows(glucose, **start))


def of_another(content):
    """The same export a month earlier, under another name."""
    earlier = content.replace("2025-03", "2025-02").replace("03-2025", "02-2025").replace("2025/03", "2025/02")
    return earlier.replace("Zebulon", "Yolanda").replace("1980", "1990")


EXPORTS = {
    "clarity": CLARITY,
    "libre": LIBRE_GERMAN,
    "carelink": CARELINK,
    "tandem": TANDEM,
    "glooko": GLOOKO["cgm_data_1.csv"],
}
SEVERAL = {
    **{f"two of {name}": zipped({"a.csv": text, "b.csv": of_another(text)}) for name, text in EXPORTS.items()},
    **{f"{name} joined": f"{text}\n{of_another(text)}" for name, text in EXPORTS.items()},
    "two vendors": zipped({"a.csv": CLARITY, "b.csv": of_another(LIBRE_GERMAN)}),
    "health exports": zipped({"a/export.xml": APPLE, "b/export.xml": of_another(APPLE)}),
    "numbered folders": zipped({"Subject 1/a.csv": trace([100]), "Subject 2/a.csv": trace([90], start_s=NOON_S - 900)}),
    "numbered files": zipped({"HUPA0001P.csv": trace([100]), "HUPA0002P.csv": trace([90], start_s=NOON_S - 900)}),
    "traces far apart": zipped({"ada/a.csv": trace([100, 104, 108]), "bo/a.csv": trace([200, 204, 208])}),
    "traces a little apart": zipped({"a.csv": trace([100, 104, 108]), "b.csv": trace([115, 119, 123])}),
    "plain tables joined": trace([100, 104, 108]) + trace([200, 204, 208]),
    "own exports": zipped(
        {f"{who}.json": json.dumps({"format": "glycast", "patient": {"id": who}, "meals": [{}]}) for who in "ab"}
    ),
    "traces out of step": workbook({"Ada": rows(WAVE), "Bo": rows(WAVE[::-1] + 3)}),
    "lists": json.dumps(
        {
            who: [dict(zip(("time", "bg"), row, strict=True)) for row in rows([level] * 4)[1:]]
            for who, level in [("ada", 90), ("bo", 190)]
        }
    ),
    "ids in turn": f"id,time,gl\nA,{FIRST},100\nB,{FIRST},102\nA,{SECOND},101\nB,{SECOND},103\n",
    "study ids": f"PtID|DeviceDtTm|Glucose\n1|{FIRST}|100\n2|{SECOND}|102\n",
    "ids beside a vendor's keys": json.dumps([{"sgv": 100, "date": FIRST, "user_id": who} for who in "ab"]),
}


@pytest.mark.parametrize("case", SEVERAL)
def test_several_people_are_refused(case):
    with pytest.raises(BadInput) as refusal:
        read(SEVERAL[case])
    assert refusal.value.code == "several_people"
    assert "olanda" not in refusal.value.detail


@pytest.mark.parametrize("name", EXPORTS)
def test_two_exports_of_one_person_are_read(name):
    text = EXPORTS[name]
    earlier = of_another(text).replace("Yolanda", "Zebulon")
    for content in (zipped({"a.csv": text, "b.csv": earlier}), f"{text}\n{earlier}"):
        found = outline(content)
        assert (len(found.readings), found.rejected) == (2 * len(outline(text).readings), [])


def test_meal_names_and_uploaders_are_no_people():
    meals = [{"time": FIRST, "carbs": 30, "name": name} for name in ("Toast", "Toast", "Rice")]
    assert outline(json.dumps([{"time": FIRST, "glucose": 100}] * 9 + meals)).carbs_g == [30] * 3
    entries = [{"date": FIRST, "sgv": 100, "subject": "xdrip"}, {"date": SECOND, "sgv": 100, "subject": "aaps"}]
    assert len(outline(json.dumps(entries)).readings) == 2


def test_two_sensors_on_one_person_are_read():
    other = [{"date": time, "sgv": glucose} for time, glucose in rows(WAVE * 1.15, NOON_S - 9 * DAY_S + 120)[1:]]
    content = zipped({"one.csv": trace(WAVE), "other.json": json.dumps(other)})
    assert len(outline(content).readings) == 2 * len(WAVE)


def test_folders_that_name_nobody_are_read_with_a_warning():
    content = zipped({"March/cgm.csv": trace([100] * 5), "April/cgm.csv": trace([200] * 5, start_s=NOON_S - DAY_S)})
    assert len(outline(content).readings) == 10
    assert "one_person_assumed" in warnings(content)
    assert "one_person_assumed" not in warnings(zipped(GLOOKO))


def two_days(names):
    return zipped({name: trace([100] * 3, start_s=NOON_S - day * DAY_S) for day, name in enumerate(names, 1)})


@pytest.mark.parametrize("names", [("P01", "P02"), ("ID_1", "ID_2"), ("patient_A", "patient_B")])
def test_files_that_are_named_as_people_are_refused(names):
    with pytest.raises(BadInput, match="another person"):
        read(two_days(f"{name}.csv" for name in names))


@pytest.mark.parametrize(
    "names",
    [("user_202501", "user_202502"), ("Patient_14-03-2025", "Patient_15-03-2025"), ("patient (1)", "patient (2)")],
)
def test_a_date_or_a_copy_is_no_persons_number(names):
    assert len(outline(two_days(f"{name}.csv" for name in names)).readings) == 6


@pytest.mark.parametrize(
    "name", ["Study ID", "record_id", "Teilnehmer", "id_paciente", "Full name", "First Name", "Date of birth"]
)
def test_any_column_of_people_is_checked(name):
    lines = [f"{who},{time},100" for who, (time, _) in zip("AABB", rows([100] * 4)[1:], strict=True)]
    with pytest.raises(BadInput, match="another person"):
        read("\n".join([f"{name},time,glucose", *lines]))


def test_an_id_that_is_saved_as_a_fraction_is_the_same():
    assert len(outline(f"subject,time,glucose\n7,{FIRST},100\n7.0,{SECOND},101\n").readings) == 2


def test_people_inside_json_records():
    groups = [{"id": who, "readings": [{"time": time, "glucose": 100}]} for who, time in enumerate((FIRST, SECOND))]
    nested = [{"patient": {"id": group["id"]}} | group["readings"][0] for group in groups]
    for content in ({"patients": groups}, nested):
        with pytest.raises(BadInput) as refusal:
            read(json.dumps(content))
        assert refusal.value.code == "several_people"
    assert "one_person_assumed" in warnings(json.dumps(groups))


def test_joined_tables_of_one_person_may_overlap_and_differ_in_unit():
    in_mmol = f"time,glucose\n{FIRST},6\n{SECOND},7\n"
    found = outline(trace(WAVE) + trace(WAVE) + in_mmol)
    assert found.rejected == []
    assert {(FIRST, 108), (SECOND, 126)} <= set(found.readings)
