"""An enzyme sensor's experiment from a table: a time column, a voltage column, and perhaps the concentration."""

import re
from typing import IO, Literal, NamedTuple

import numpy as np

from app.errors import BadInput, Notice
from app.glucose.history import Array
from app.glucose.units import DAY_S
from app.ingest import files
from app.ingest.opening.tables import Header, Table, cell
from app.ingest.parsing import times
from app.ingest.parsing.values import fold, is_blank, number, shown
from app.models.sensor.traces import MAX_POINTS, Trace

TimeUnit = Literal["minutes", "seconds"]
_TIME = r"time|zeit|temps|tiempo|clock|elapsed|^t\b|\bmin(ute[ns]?|s)?\b|\bsec(ond)?s?\b|sekunde"
_VOLTAGE = r"volt|spannung|potential|signal|tension|^u\b|\bm?v\b"
_CONCENTRATION = r"[ck]on[cz]entra|^conc\b"
_LONGEST_IN_MINUTES, _SHORTEST_IN_SECONDS = 30, 100


class Sheet(NamedTuple):
    trace: Trace
    concentration: float | None
    notices: list[Notice]


def read(file: IO[bytes], time_unit: TimeUnit | None) -> Sheet:
    for table in files.tables_in(file):
        for header in table.headers[:30]:
            voltage = header.find(_VOLTAGE, r"\d\d")
            clocks = [column for column in header.all(_TIME, r"\d\d") if column != voltage]
            if voltage is not None and clocks:
                header = _with_units_row(table, header)
                # An elapsed time says more than a clock beside it.
                return _read(
                    table,
                    header,
                    max(clocks, key=lambda each: _unit_in(header.names[each]) is not None),
                    voltage,
                    time_unit,
                )
    detail = "The format is not known. Send JSON, or a CSV or Excel table with a time column and a voltage column."
    raise BadInput("unknown_format", detail)


def _with_units_row(table: Table, header: Header) -> Header:
    """Loggers often put the units on a row of their own under the names."""
    for below in table.headers[header.index + 1 : header.index + 2]:
        if not re.search(r"\d", "".join(below.names)):
            return Header(below.index, [f"{name} {cell(below.names, i)}" for i, name in enumerate(header.names)])
    return header


def _unit_in(name: str) -> TimeUnit | None:
    if re.search(r"\b(s|sec|secs|seconds?|sekunden?)\b|(?<!h:)\bmm:ss", name):
        return "seconds"
    return "minutes" if re.search(r"\bmin", name) else None


def _read(table: Table, header: Header, time: int, voltage: int, time_unit: TimeUnit | None) -> Sheet:
    column, stated = header.find(_CONCENTRATION), _stated_above(table, header)
    notices: list[Notice] = []
    points, spelled = [], False
    unit = _unit_in(header.names[time]) or time_unit
    for line, row in table.records(header):
        when = fold(cell(row, time))
        try:
            if not is_blank(cell(row, column)):
                stated.add(number(cell(row, column)))
            if not (is_blank(when) and is_blank(cell(row, voltage))):
                if not all(map(is_blank, row[len(header.cells) :])):
                    raise ValueError("it has more cells than the header; a decimal comma needs quotes")
                spelled = ":" in when
                points.append(
                    (_seconds(when) if spelled else number(when), number(cell(row, voltage)), when.count(":"))
                )
        except ValueError as error:
            raise BadInput("malformed_file", f"Line {line}: {error}. Nothing was stored.") from None
        if len(points) > MAX_POINTS:
            break
    if len(stated) > 1:
        raise BadInput("malformed_file", "The table holds several concentrations. Send one experiment at a time.")
    values, voltages, colons = np.reshape(points, (-1, 3)).T
    if spelled:
        minutes = _elapsed_min(values, short=bool((colons == 1).all()), unit=unit)
    else:
        minutes = values / (60 if (unit or _inferred(values, notices)) == "seconds" else 1)
    per_volt = 1000 if re.search(r"\bmv\b|millivolt", header.names[voltage]) else 1
    return Sheet(Trace.checked(minutes, voltages / per_volt), next(iter(stated), None), notices)


def _stated_above(table: Table, header: Header) -> set[float]:
    """From a title line such as "Concentration: 5 mM"."""
    titles = (" ".join(each.names) for each in table.headers[: header.index])
    return {
        number(found[1])
        for title in titles
        if (found := re.search(rf"(?:{_CONCENTRATION})\D*?(\d+(?:[.,]\d+)?)", title))
    }


def _seconds(text: str) -> float:
    """A clock or a date with one. Two parts are read as hours and minutes here."""
    if found := re.fullmatch(r"(\d{1,3}):(\d\d(?:[.,]\d+)?)", text):
        return int(found[1]) * 3600 + number(found[2]) * 60
    try:
        return times.clock_s(text)
    except ValueError:
        return float(np.nanmin(times.spelled(text)[:2])) % DAY_S


def _elapsed_min(seconds: Array, *, short: bool, unit: TimeUnit | None) -> Array:
    """From the first row. An experiment takes minutes, so two parts that would span hours are minutes and seconds."""
    elapsed_s = np.unwrap(seconds, period=DAY_S) - seconds[0]  # past midnight
    return np.asarray(elapsed_s / (3600 if short and (unit == "seconds" or elapsed_s[-1] >= 3600) else 60))


def _inferred(values: Array, notices: list[Notice]) -> TimeUnit:
    end = values.max(initial=0)
    if _LONGEST_IN_MINUTES < end < _SHORTEST_IN_SECONDS:
        raise BadInput("ambiguous_time_unit", f"The times end at {shown(end)}. Set `time_unit` to minutes or seconds.")
    unit: TimeUnit = "minutes" if end <= _LONGEST_IN_MINUTES else "seconds"
    notices.append(
        Notice("time_unit_inferred", f"The time column names no unit, and was read as {unit}. `time_unit` sets it.")
    )
    return unit
