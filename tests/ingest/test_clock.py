from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.ingest.samples import CLARITY_HEADER, read

BERLIN = ZoneInfo("Europe/Berlin")
SPRING, AUTUMN = datetime(2024, 3, 30, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)


def night(start, set_back_after=None):
    """Six hours of rows: the wall clock, a glucose that rises with true time, and the transmitter's count."""
    for index in range(72):
        wall = (start + timedelta(minutes=5 * index)).astimezone(BERLIN).replace(tzinfo=None)
        yield wall - timedelta(hours=set_back_after is not None and index > set_back_after), 100 + index, 300 * index


def plain(rows):
    return "time,glucose (mg/dL)\n" + "".join(f"{wall},{glucose}\n" for wall, glucose, _ in rows)


def clarity(rows):
    return CLARITY_HEADER + "".join(
        f"1,{wall},EGV,,,,x,{glucose},,,,,{count},A\n" for wall, glucose, count in sorted(rows)
    )


def check(content, start, notices):
    records = read(content, "Europe/Berlin")[1]
    order = np.argsort(records.readings.time_s)
    assert records.readings.glucose_mg_dl[order].tolist() == list(range(100, 172))
    assert (records.readings.time_s[order] == start.timestamp() + 300 * np.arange(72)).all()
    assert [notice.code for notice in records.notices] == notices


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("write", [plain, lambda rows: plain([*rows][::-1]), clarity])
def test_the_files_order_or_the_transmitter_settles_a_clock_change(start, write):
    check(write(night(start)), start, [])


def test_two_passes_sorted_together_are_parted_and_the_report_says_so():
    check(plain(sorted(night(AUTUMN))), AUTUMN, ["ambiguous_local_time"])


def test_the_transmitter_settles_a_clock_set_back():
    start = SPRING + timedelta(days=20)
    check(clarity(night(start, set_back_after=50)), start, ["clock_corrected"])


@pytest.mark.parametrize("arrange", [list, sorted])
def test_without_a_transmitter_the_report_tells_of_a_clock_set_back(arrange):
    records = read(plain(arrange(night(SPRING + timedelta(days=20), set_back_after=50))), "Europe/Berlin")[1]
    assert ([notice.code for notice in records.notices], len(records.readings.time_s)) == (["clock_set_back"], 72)
