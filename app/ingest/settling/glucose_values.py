"""From the glucose values as written to mg/dL, each with the sensor limit that it is at.

Every array here has one value for each reading.
"""

from typing import NamedTuple

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array
from app.glucose.units import MG_DL_PER_MMOL_L, POSSIBLE_MG_DL, SENSOR_HIGH_MG_DL, SENSOR_LOW_MG_DL, Unit
from app.ingest.parsing.values import HIGH, LOW, NO_LIMIT
from app.ingest.settling.draft import UNIT_CODES, Draft, LimitStyle, Source
from app.ingest.settling.rows import WrittenReadings

_MIN_MG_DL, _MAX_MG_DL = POSSIBLE_MG_DL
_MIN_MMOL_L = 1.0
_MAX_MMOL_L = 33.4  # no sensor reports more in mmol/L, or less in mg/dL
_MMOL_ROUNDING_MG_DL = 1.0  # a value in mmol/L has one decimal, which may put it nearly this far off
_WHOLE_ROUNDING_MG_DL = 0.5

# The ends of the range that sensors report.
_RANGE_LOW_MG_DL = 40
_RANGE_HIGH_MG_DL = 400
_LIBRE_RANGE_HIGH_MG_DL = 500

# Glooko writes 0.1 mmol/L for Low and 111.1 for High. The other numbers are those two in mg/dL.
_MAX_GLOOKO_LOW_MMOL_L = 0.11
_MAX_GLOOKO_LOW_MG_DL = 2
_GLOOKO_HIGHS = (111.1, 2001, 2002)


class SettledGlucose(NamedTuple):
    mg_dl: Array
    limit: Array


def in_mg_dl(draft: Draft, written: WrittenReadings, asked_unit: Unit | None) -> SettledGlucose:
    """Convert the values, and mark those beyond the sensor's range. `asked_unit` is for values that name none."""
    settled = SettledGlucose(np.empty(len(written.value)), np.empty(len(written.value), np.int8))
    for source, span in draft.spans(draft.readings):
        unit = asked_unit or _inferred_unit(draft, written, span)
        of_source = _of_source(source, WrittenReadings(*(column[span] for column in written)), unit)
        settled.mg_dl[span] = of_source.mg_dl
        settled.limit[span] = of_source.limit
    return settled


def _of_source(source: Source, written: WrittenReadings, unit: Unit | None) -> SettledGlucose:
    value = written.value
    limit = written.limit
    if source.limit_style is LimitStyle.GLOOKO:  # first, since these numbers would seem to be in the wrong unit
        glooko_low = _is_glooko_low(value, written.unit_code)
        glooko_high = np.isin(value, _GLOOKO_HIGHS)
        value = np.where(glooko_low | glooko_high, np.nan, value)
        limit = np.select([glooko_low, glooko_high], [LOW, HIGH], limit)

    in_mmol = written.unit_code == UNIT_CODES["mmol/L"]
    if unit == "mmol/L":
        in_mmol |= written.unit_code == UNIT_CODES[None]
    if source.checks_unit:
        _check_mg_dl(value[~in_mmol])
        _check_mmol_l(value[in_mmol])
    glucose_mg_dl = value.copy()
    glucose_mg_dl[in_mmol] = _from_mmol_l(value[in_mmol])
    limit = _with_vendor_limits(glucose_mg_dl, limit, source.limit_style)
    at_limit = limit != NO_LIMIT
    glucose_mg_dl[at_limit] = _standard_limit_values(glucose_mg_dl[at_limit], limit[at_limit], source.limit_style)
    return SettledGlucose(glucose_mg_dl, limit)


def _is_glooko_low(value: Array, unit_code: Array) -> Array:
    max_low = np.where(unit_code == UNIT_CODES["mg/dL"], _MAX_GLOOKO_LOW_MG_DL, _MAX_GLOOKO_LOW_MMOL_L)
    return (value > 0) & (value <= max_low)


def _fits_mmol_l(value: Array) -> Array:
    return (value >= _MIN_MMOL_L) & (value <= _MAX_MMOL_L)


def _fits_mg_dl(value: Array) -> Array:
    return (value > _MAX_MMOL_L) & (value <= _MAX_MG_DL)


def _inferred_unit(draft: Draft, written: WrittenReadings, span: slice) -> Unit | None:
    """The unit that more of a source's values fit, among those that name none.

    From 20 to 33 a value fits both. A source with nothing else follows the rest of the upload.
    """
    unnamed = _unnamed_values(written, span)
    if not len(unnamed):
        return None
    if ((unnamed >= _MIN_MG_DL) & (unnamed <= _MAX_MMOL_L)).all():
        unnamed = _unnamed_values(written, slice(None))
    unit: Unit = "mmol/L" if _fits_mmol_l(unnamed).sum() > _fits_mg_dl(unnamed).sum() else "mg/dL"
    draft.notice("unit_inferred", f"No unit is named, and the values fit only {unit}. `unit` sets it.")
    return unit


def _unnamed_values(written: WrittenReadings, span: slice) -> Array:
    value = written.value[span]
    return np.asarray(value[(written.unit_code[span] == UNIT_CODES[None]) & np.isfinite(value)])


def _check_mg_dl(value: Array) -> None:
    # A whole number such as 32 may be a real low.
    misfits = _fits_mmol_l(value) & ((value < _MIN_MG_DL) | (value % 1 > 0))
    if misfits.sum() > _fits_mg_dl(value).sum():
        raise _unit_mismatch(given="mg/dL", likely="mmol/L", example=value[misfits][0])


def _check_mmol_l(value: Array) -> None:
    misfits = _fits_mg_dl(value)
    if misfits.sum() > _fits_mmol_l(value).sum():
        raise _unit_mismatch(given="mmol/L", likely="mg/dL", example=value[misfits][0])


def _unit_mismatch(*, given: Unit, likely: Unit, example: float) -> BadInput:
    detail = f"The unit is given as {given}, but values such as {example:g} look like {likely}."
    return BadInput("unit_mismatch", f"{detail} Correct `unit`; nothing was stored.")


def _from_mmol_l(value: Array) -> Array:
    """A value that only rounding puts outside the possible range is moved to its end: 1.1 mmol/L is 19.8 mg/dL."""
    glucose_mg_dl = value * MG_DL_PER_MMOL_L
    middle_mg_dl = (_MIN_MG_DL + _MAX_MG_DL) / 2
    half_range_mg_dl = (_MAX_MG_DL - _MIN_MG_DL) / 2
    nearly_possible = np.abs(glucose_mg_dl - middle_mg_dl) < half_range_mg_dl + _MMOL_ROUNDING_MG_DL
    return np.where(nearly_possible, glucose_mg_dl.clip(_MIN_MG_DL, _MAX_MG_DL), glucose_mg_dl)


def _with_vendor_limits(glucose_mg_dl: Array, limit: Array, style: LimitStyle) -> Array:
    """The limits, with those added that the vendor writes as plain numbers."""
    if style is LimitStyle.LIBRE:
        low = glucose_mg_dl <= _RANGE_LOW_MG_DL
        high = glucose_mg_dl >= _LIBRE_RANGE_HIGH_MG_DL
    elif style is LimitStyle.DEXCOM:
        low = np.round(glucose_mg_dl) == SENSOR_LOW_MG_DL
        high = glucose_mg_dl > _RANGE_HIGH_MG_DL + _WHOLE_ROUNDING_MG_DL
    else:
        return limit
    return np.select([low, high], [LOW, HIGH], limit)


def _standard_limit_values(glucose_mg_dl: Array, limit: Array, style: LimitStyle) -> Array:
    """Give "Low" and "<40" one value, and likewise "High" and ">400". "<54" or ">500" keep the sensor's own bound."""
    is_word = np.isnan(glucose_mg_dl)
    means_low = is_word.copy()
    if style not in (LimitStyle.LIBRE, LimitStyle.STATED):  # Libre's 40 stays 40
        means_low |= np.abs(glucose_mg_dl - _RANGE_LOW_MG_DL) < _WHOLE_ROUNDING_MG_DL
    means_high = is_word.copy()
    if style is not LimitStyle.STATED:
        means_high |= np.abs(glucose_mg_dl - _RANGE_HIGH_MG_DL) < _WHOLE_ROUNDING_MG_DL
    return np.select(
        [(limit == LOW) & means_low, (limit == HIGH) & means_high], [SENSOR_LOW_MG_DL, SENSOR_HIGH_MG_DL], glucose_mg_dl
    )
