"""The event that tells of a signal."""

from typing import Literal, cast

import numpy as np

from app.errors import Notice
from app.models import trend
from app.models.alerts.episodes import Signal
from app.models.alerts.observations import Observation
from app.models.alerts.rules import Rules
from app.models.readiness import moments_of
from app.services.answers import SHARE_DECIMALS, warnings_of
from app.services.events.payloads import EventData, new_event
from app.store.db.database import to_time
from app.store.events.log import NewEvent
from app.store.records.histories import ForecastInput


def of_signal(
    signal: Signal, tenant_id: int, patient: ForecastInput, rules: Rules, reading: Observation, notices: list[Notice]
) -> NewEvent:
    """The trend is the one at the reading's own time."""
    rate_mg_dl_per_min = trend.rate_mg_dl_per_min(moments_of(patient.history, np.array([reading.time_s])))
    data = EventData(
        patient_id=patient.name,
        time=to_time(reading.time_s),
        glucose=reading.glucose_mg_dl,
        trend=None if rate_mg_dl_per_min is None else trend.trend_of(rate_mg_dl_per_min),
        rate_per_min=rate_mg_dl_per_min,
        repeat=signal.is_repeat,
        warnings=warnings_of(notices, simulated=patient.simulated),
    )
    if signal.name == "recovered":
        data["episode"] = signal.side
    elif signal.name == "low_soon":
        data["chance"] = None if reading.chance is None else round(reading.chance, SHARE_DECIMALS)
        data["cause"] = _cause(rules, reading)
    else:
        data["limit"] = cast(float, rules.limit_mg_dl(signal.name))
    return new_event(tenant_id, patient.patient_id, f"glucose.{signal.name}", data)


def _cause(rules: Rules, reading: Observation) -> Literal["chance", "insulin"]:
    is_likely = reading.chance is None or reading.chance >= cast(float, rules.low_soon_chance)
    return "insulin" if reading.insulin_brings_low and not is_likely else "chance"
