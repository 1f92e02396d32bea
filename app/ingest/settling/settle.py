"""Settle a draft into records: one date order, true times in UTC, and glucose in mg/dL."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np

from app.errors import BadInput, Notice
from app.glucose.history import Array
from app.glucose.units import DAY_S, MG_DL_PER_MMOL_L, POSSIBLE_MG_DL, SENSOR_HIGH_MG_DL, SENSOR_LOW_MG_DL, Unit
from app.ingest.parsing.values import HIGH, LOW
from app.ingest.settling import clock
from app.ingest.settling.draft import (
    DEXCOM_STAND_INS,
    GLOOKO_STAND_INS,
    LIBRE_RANGE,
    UNIT_CODES,
    Draft,
    Rejections,
    Rows,
)

DateOrder = Literal["dmy", "mdy"]
FUTURE_S = 300.0
_MOST_MMOL_L = 33.4  # no sensor reports more in mmol/L, or less in mg/dL


@dataclass(frozen=True, slots=True)
class Options:
    timezone: str
    now_s: float
    unit: Unit | None = None  # for values that name none
    date_order: DateOrder | None = None
    planned_s: float = 0.0  # how far ahead a meal or a dose may be entered
    stored: Callable[[float, float], tuple[Array, Array]] | None = None  # the readings between two times


@dataclass(slots=True)
class Readings:
    rejected: Rejections
    row: Array
    time_s: Array
    other_s: Array  # see clock.Placed
    glucose_mg_dl: Array
    limit: Array
    stream: Array


@dataclass(slots=True)
class Entries:
    """Meals or doses: the row that each came from, and its columns."""

    rows: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    rejected: Rejections = field(default_factory=Rejections)


@dataclass(slots=True)
class Records:
    readings: Readings
    meals: Entries
    doses: Entries
    notices: list[Notice]


def settle(draft: Draft, options: Options) -> Records:
    order, zone = _date_order(draft, options.date_order), ZoneInfo(options.timezone)
    row, written_s, in_utc, value, limit, unit, stream, counter_s = _columns(draft.readings, order)
    if draft.orders_seen or draft.either_order:
        _check_year_is_last(np.concatenate([_columns(rows, order)[1] for rows in draft.kinds]))
    glucose, limit = _in_mg_dl(draft, value, limit.astype(np.int16), unit, options.unit)
    placed = _placed(written_s, in_utc, stream, zone, glucose)
    shifts = _follow_counters(draft, row, placed, stream, counter_s, glucose, options)
    _tell_of_clock_changes(draft, row, placed._replace(time_s=placed.time_s + shifts), stream, in_utc, glucose)
    time_s = np.round(placed.time_s + shifts, 3)

    low, high = POSSIBLE_MG_DL
    keep = _keep_past(draft.readings, row, time_s, options.now_s)
    keep &= _keep(
        draft.readings,
        row,
        ~keep | ((glucose >= low) & (glucose <= high)),
        lambda i: f"glucose: {value[i]:g} is outside {low:g} to {high:g} mg/dL (1.1 to 33.3 mmol/L)",
    )
    readings = Readings(
        draft.readings.rejected, *(each[keep] for each in (row, time_s, placed.other_s, glucose, limit, stream))
    )

    def entries(rows: Rows) -> Entries:
        row, written_s, in_utc = _columns(rows, order)
        own = _placed(written_s, in_utc, np.zeros(len(row)), zone, None)
        _tell_of_doubt(draft, row[own.doubtful])
        time_s = own.time_s + (clock.shifts_near(own.time_s, placed.time_s, shifts) if shifts.any() else 0)
        kept = np.flatnonzero(_keep_past(rows, row, time_s, options.now_s + options.planned_s))
        timed = [
            (int(row[i]), rows.entries[i] | {"time": datetime.fromtimestamp(round(time_s[i], 3), UTC)}) for i in kept
        ]
        return Entries(timed, rows.rejected)

    return Records(readings, entries(draft.meals), entries(draft.doses), draft.notices)


def _date_order(draft: Draft, asked: DateOrder | None) -> str:
    seen = draft.orders_seen
    if len(seen) == 2:
        detail = (
            f"The dates are mixed: {seen['dmy']} is day first and {seen['mdy']} month first, so no `date_order` fits."
        )
        raise BadInput("ambiguous_dates", f"{detail} Export the file again.")
    if asked and seen and asked not in seen:
        (found, example), *_ = seen.items()
        raise BadInput("wrong_date_order", f"`date_order` is {asked}, but the date {example} fits only {found}.")
    if draft.either_order and not (asked or seen):
        raise BadInput(
            "ambiguous_dates",
            f"Dates such as {draft.either_order} fit both day first and month first. Send the file again with "
            "`date_order=dmy` or `date_order=mdy`.",
        )
    return asked or next(iter(seen), "dmy")


def _check_year_is_last(written_s: Array) -> None:
    """Days in a row written as 25-03-14 would pass for the 25th of March in one year after another."""
    dates = np.unique(written_s // DAY_S).astype("datetime64[D]")
    years, days = np.unique(dates.astype("datetime64[Y]")), np.unique(dates - dates.astype("datetime64[M]"))
    if len(years) > len(days) and len(days) <= 2:
        detail = "The dates seem to start with a two-digit year, which no `date_order` fits. Write it with four digits."
        raise BadInput("ambiguous_dates", detail)


def _columns(rows: Rows, order: str) -> list[Array]:
    row, day_first, month_first, in_utc, *rest = np.array(rows.numbers).reshape(-1, 4 + rows.extra).T
    return [row.astype(np.int64), day_first if order == "dmy" else month_first, in_utc > 0, *rest]


def _in_mg_dl(draft: Draft, value: Array, limit: Array, unit: Array, asked: Unit | None) -> tuple[Array, Array]:
    if draft.stand_ins == GLOOKO_STAND_INS:
        low, high = (
            (value > 0) & (value <= np.where(unit == UNIT_CODES["mg/dL"], 2, 0.11)),
            np.isin(value, (111.1, 2001, 2002)),
        )
        value, limit = np.where(low | high, np.nan, value), np.select([low, high], [LOW, HIGH], limit)
    small, large = (value >= 1) & (value <= _MOST_MMOL_L), (value > _MOST_MMOL_L) & (value <= POSSIBLE_MG_DL[1])
    unnamed = (unit == UNIT_CODES[None]) & np.isfinite(value)
    if unnamed.any():
        if asked is None:
            asked = "mmol/L" if small[unnamed].sum() > large[unnamed].sum() else "mg/dL"
            draft.notice("unit_inferred", f"No unit is named, and the values fit only {asked}. `unit` sets it.")
        unit = np.where(unnamed, UNIT_CODES[asked], unit)
    in_mmol = unit == UNIT_CODES["mmol/L"]
    for said, other, rows, wrong, right in (
        (
            "mg/dL",
            "mmol/L",
            ~in_mmol,
            small & ((value < POSSIBLE_MG_DL[0]) | (value % 1 > 0)),
            large,
        ),  # 32 is a real low
        ("mmol/L", "mg/dL", in_mmol, large, small),
    ):
        if draft.checks_unit and (wrong & rows).sum() > (right & rows).sum():
            detail = f"The unit is given as {said}, but values such as {value[wrong & rows][0]:g} look like {other}."
            raise BadInput("unit_mismatch", f"{detail} Correct `unit`; nothing was stored.")
    glucose = np.where(in_mmol, value * MG_DL_PER_MMOL_L, value)
    glucose = np.where(in_mmol & (np.abs(glucose - 310) < 291), glucose.clip(*POSSIBLE_MG_DL), glucose)  # 1.1 is 19.8
    if draft.stand_ins == LIBRE_RANGE:
        limit = np.select([glucose <= 40, glucose >= 500], [LOW, HIGH], limit)
    elif draft.stand_ins == DEXCOM_STAND_INS:
        limit = np.select([np.round(glucose) == SENSOR_LOW_MG_DL, glucose > 400.5], [LOW, HIGH], limit)
    # "Low" and "<40" are one reading; "<54" or ">500" keep the sensor's own bound.
    at_low = (limit == LOW) & (np.isnan(glucose) | (draft.stand_ins != LIBRE_RANGE) & (np.abs(glucose - 40) < 0.5))
    at_high = (limit == HIGH) & (np.isnan(glucose) | (np.abs(glucose - 400) < 0.5))
    return np.select([at_low, at_high], [SENSOR_LOW_MG_DL, SENSOR_HIGH_MG_DL], glucose), limit


def _placed(written_s: Array, in_utc: Array, stream: Array, zone: ZoneInfo, values: Array | None) -> clock.Placed:
    placed = clock.Placed(written_s.copy(), np.full(len(written_s), np.nan), np.zeros(len(written_s), bool))
    for each in np.unique(stream[~in_utc]):
        rows = np.flatnonzero(~in_utc & (stream == each))
        parts = clock.place(written_s[rows], zone, None if values is None else values[rows])
        for whole, part in zip(placed, parts, strict=True):
            whole[rows] = part
    return placed


def _follow_counters(
    draft: Draft, row: Array, placed: clock.Placed, stream: Array, counter_s: Array, glucose: Array, options: Options
) -> Array:
    shifts, counted = np.zeros(len(row)), np.isfinite(counter_s)
    for each in np.unique(stream[counted]):
        rows = np.flatnonzero(counted & (stream == each))
        shifts[rows] = clock.counter_shifts(placed.time_s[rows], counter_s[rows])
        if options.stored is not None:
            time_s = placed.time_s[rows] + shifts[rows]
            stored = options.stored(time_s.min() - 2 * DAY_S, time_s.max() + 2 * DAY_S)
            shifts[rows] += clock.shift_to_match(time_s, glucose[rows], *stored)
    moved = (shifts != 0) & ~placed.doubtful
    if moved.any():
        draft.notice(
            "clock_corrected",
            f"The device's clock was changed. {moved.sum()} readings from row {row[moved][0]} on were moved by "
            f"{shifts[moved][0] / 60:+.0f} minutes to follow the transmitter's own time and its stored readings.",
        )
    if counted.sum() > (counted & placed.doubtful).sum():
        placed.doubtful[counted], placed.other_s[counted] = False, np.nan
    return shifts


def _tell_of_clock_changes(
    draft: Draft, row: Array, placed: clock.Placed, stream: Array, in_utc: Array, glucose: Array
) -> None:
    _tell_of_doubt(draft, row[placed.doubtful])
    main = np.flatnonzero((stream == 0) & ~placed.doubtful & ~in_utc)
    time_s = placed.time_s[main]
    order = np.argsort(time_s, kind="stable")
    # Two passes of one stretch, sorted together, zigzag between two traces.
    change = np.diff(glucose[main][order])
    zigzag = (change[1:] * change[:-1] < -100) & (time_s[order][2:] - time_s[order][:-2] <= 330)
    runs = np.flatnonzero(np.convolve(zigzag, np.ones(6), "same")[: len(zigzag)] >= 5) if len(zigzag) else order[:0]
    suspects = np.concatenate([clock.setbacks(time_s), order[runs]]).astype(np.int64)
    if len(suspects) and len(np.unique(time_s)) > 0.55 * len(time_s):
        draft.notice(
            "clock_set_back",
            f"One stretch of time is covered twice near row {row[main][suspects[0]]}, as when a clock is set back, and "
            "nothing settles the true times. The readings are kept as written; two at one instant are a conflict.",
        )


def _tell_of_doubt(draft: Draft, rows: Array) -> None:
    if len(rows):
        draft.notice(
            "ambiguous_local_time",
            f"{len(rows)} times, the first at row {rows[0]}, fall in an hour that a clock change repeats or skips, and "
            "nothing settles their order. They are kept, and may be an hour off. Times with an offset avoid this.",
        )


def _keep_past(rows: Rows, row: Array, time_s: Array, now_s: float) -> Array:
    return _keep(rows, row, time_s <= now_s + FUTURE_S, lambda _: "time: more than 5 minutes in the future")


def _keep(rows: Rows, row: Array, good: Array, reason: Callable[[int], str]) -> Array:
    for index in np.flatnonzero(~good):
        rows.rejected.add(int(row[index]), reason(int(index)))
    return good
