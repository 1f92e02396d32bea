"""Clock changes, by daylight saving or by hand."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.ingest.samples import CLARITY_HEADER, read

BERLIN = ZoneInfo("Europe/Berlin")
SPRING = datetime(2024, 3, 30, 22, tzinfo=UTC)
AUTUMN = datetime(2024, 10, 26, 22, tzinfo=UTC)
NO_CHANGE = SPRING + timedelta(days=20)
READINGS = 72  # six hours
STEP_S = 300


class Row(NamedTuple):
    wall: datetime
    glucose: int  # it rises with true time
    counter_s: int


def night(start, set_back_after=None):
    rows = []
    for index in range(READINGS):
        wall = (start + timedelta(seconds=STEP_S * index)).astimezone(BERLIN).replace(tzinfo=None)
        if set_back_after is not None and index > set_back_after:
            wall -= timedelta(hours=1)
        rows.append(Row(wall, glucose=100 + index, counter_s=STEP_S * index))
    return rows


def plain(rows):
    return "time,glucose (mg/dL)\n" + "".join(f"{row.wall},{row.glucose}\n" for row in rows)


def plain_newest_first(rows):
    return plain(reversed(rows))


def clarity(rows):
    lines = [f"1,{row.wall},EGV,,,,x,{row.glucose},,,,,{row.counter_s},A\n" for row in sorted(rows)]
    return CLARITY_HEADER + "".join(lines)


def assert_true_times(content, start, notices):
    records = read(content, "Europe/Berlin")
    by_time = np.argsort(records.readings.time_s)
    assert records.readings.glucose_mg_dl[by_time].tolist() == list(range(100, 100 + READINGS))
    assert (records.readings.time_s[by_time] == start.timestamp() + STEP_S * np.arange(READINGS)).all()
    assert [notice.code for notice in records.notices] == notices


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("write", [plain, plain_newest_first, clarity])
def test_the_files_order_or_the_transmitter_settles_a_clock_change(start, write):
    assert_true_times(write(night(start)), start, notices=[])


def test_two_passes_sorted_together_are_parted_and_the_report_says_so():
    assert_true_times(plain(sorted(night(AUTUMN))), AUTUMN, notices=["ambiguous_local_time"])


def test_the_transmitter_settles_a_clock_set_back():
    assert_true_times(clarity(night(NO_CHANGE, set_back_after=50)), NO_CHANGE, notices=["clock_corrected"])


@pytest.mark.parametrize("arrange", [list, sorted])
def test_without_a_transmitter_the_report_tells_of_a_clock_set_back(arrange):
    records = read(plain(arrange(night(NO_CHANGE, set_back_after=50))), "Europe/Berlin")
    assert [notice.code for notice in records.notices] == ["clock_set_back"]
    assert len(records.readings.time_s) == READINGS
