"""Units, thresholds and durations."""

from typing import Literal

Unit = Literal["mg/dL", "mmol/L"]

MG_DL_PER_MMOL_L = 18.01559  # the factor of Nightscout, Tidepool and xDrip+
DECIMALS: dict[Unit, int] = {"mg/dL": 1, "mmol/L": 2}  # in answers: a digit finer than a sensor shows
_SENSOR_DECIMALS: dict[Unit, int] = {"mg/dL": 0, "mmol/L": 1}  # in sentences: as a sensor shows them

MINUTE_S = 60.0
HOUR_S = 3600.0
DAY_S = 86400.0
WEEK_S = 7 * DAY_S

POSSIBLE_MG_DL = (20.0, 600.0)  # wider than any sensor reports
SENSOR_RANGE_MG_DL = (40.0, 400.0)  # what most sensors report
SENSOR_LOW_MG_DL = 39.0  # stands for "Low"
SENSOR_HIGH_MG_DL = 401.0  # stands for "High"

# The consensus thresholds (Battelino et al. 2019).
VERY_LOW_MG_DL = 54.0
LOW_MG_DL = 70.0
HIGH_MG_DL = 180.0
VERY_HIGH_MG_DL = 250.0


def mg_dl_per(unit: Unit) -> float:
    return MG_DL_PER_MMOL_L if unit == "mmol/L" else 1.0


def in_unit(glucose_mg_dl: float, unit: Unit) -> float:
    """The value as an answer shows it."""
    return round(float(glucose_mg_dl) / mg_dl_per(unit), DECIMALS[unit])


def rate_in_unit(rate_mg_dl_per_min: float, unit: Unit) -> float:
    """With a digit more than glucose has. Adding zero turns -0.0 into 0.0."""
    return round(rate_mg_dl_per_min / mg_dl_per(unit), DECIMALS[unit] + 1) + 0.0


def sensor_figure(glucose_mg_dl: float, unit: Unit) -> str:
    return f"{glucose_mg_dl / mg_dl_per(unit):.{_SENSOR_DECIMALS[unit]}f}"


def glucose_text(glucose_mg_dl: float, unit: Unit) -> str:
    """The value as a sentence gives it, with its unit."""
    return f"{sensor_figure(glucose_mg_dl, unit)} {unit}"
