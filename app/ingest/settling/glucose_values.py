"""From the glucose values as written to mg/dL, each with the sensor limit that it is at.

Every array here has one value for each reading.
"""

from typing import NamedTuple

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array
from app.glucose.units import MG_DL_PER_MMOL_L, POSSIBLE_MG_DL, SENSOR_HIGH_MG_DL, SENSOR_LOW_MG_DL, Unit
from app.ingest.parsing.values import HIGH, LOW
from app.ingest.settling.draft import UNIT_CODES, Draft, LimitStyle, WrittenReadings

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
    value = written.value
    limit = written.limit.astype(np.int16)
    if draft.limit_style is LimitStyle.GLOOKO:  # first, since these numbers would seem to be in the wrong unit
        glooko_low = _is_glooko_low(value, written.unit_code)
        glooko_high = np.isin(value, _GLOOKO_HIGHS)
        value = np.where(glooko_low | glooko_high, np.nan, value)
        limit = np.select([glooko_low, glooko_high], [LOW, HIGH], limit)

    in_mmol = _is_in_mmol(draft, value, written.unit_code, asked_unit)
    if draft.checks_unit:
        _check_mg_dl(value[~in_mmol])
        _check_mmol_l(value[in_mmol])
    glucose_mg_dl = np.where(in_mmol, _from_mmol_l(value), value)
    limit = _with_vendor_limits(glucose_mg_dl, limit, draft.limit_style)
    return SettledGlucose(_with_standard_limit_values(glucose_mg_dl, limit, draft.limit_style), limit)


def _is_glooko_low(value: Array, unit_code: Array) -> Array:
    max_low = np.where(unit_code == UNIT_CODES["mg/dL"], _MAX_GLOOKO_LOW_MG_DL, _MAX_GLOOKO_LOW_MMOL_L)
    return (value > 0) & (value <= max_low)


def _fits_mmol_l(value: Array) -> Array:
    return (value >= _MIN_MMOL_L) & (value <= _MAX_MMOL_L)


def _fits_mg_dl(value: Array) -> Array:
    return (value > _MAX_MMOL_L) & (value <= _MAX_MG_DL)


def _is_in_mmol(draft: Draft, value: Array, unit_code: Array, asked_unit: Unit | None) -> Array:
    """Values that name no unit are in the one asked for, or else in the one that more of them fit."""
    unnamed = (unit_code == UNIT_CODES[None]) & np.isfinite(value)
    if unnamed.any():
        unit = asked_unit
        if unit is None:
            unit = "mmol/L" if _fits_mmol_l(value[unnamed]).sum() > _fits_mg_dl(value[unnamed]).sum() else "mg/dL"
            draft.notice("unit_inferred", f"No unit is named, and the values fit only {unit}. `unit` sets it.")
        unit_code = np.where(unnamed, UNIT_CODES[unit], unit_code)
    return np.asarray(unit_code == UNIT_CODES["mmol/L"])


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


def _with_standard_limit_values(glucose_mg_dl: Array, limit: Array, style: LimitStyle) -> Array:
    """Give "Low" and "<40" one value, and likewise "High" and ">400". "<54" or ">500" keep the sensor's own bound."""
    is_word = np.isnan(glucose_mg_dl)
    means_low = is_word.copy()
    if style is not LimitStyle.LIBRE:  # Libre's 40 stays 40
        means_low |= np.abs(glucose_mg_dl - _RANGE_LOW_MG_DL) < _WHOLE_ROUNDING_MG_DL
    means_high = is_word | (np.abs(glucose_mg_dl - _RANGE_HIGH_MG_DL) < _WHOLE_ROUNDING_MG_DL)
    return np.select(
        [(limit == LOW) & means_low, (limit == HIGH) & means_high], [SENSOR_LOW_MG_DL, SENSOR_HIGH_MG_DL], glucose_mg_dl
    )
