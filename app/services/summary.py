"""The consensus measures of a period."""

import sqlalchemy as sa

from app.errors import Notice, Refusal
from app.glucose import consensus
from app.glucose.sampling import durations_s, wear
from app.glucose.units import DAY_S, Unit
from app.services.context import SIMULATED, Answer
from app.store import histories, records
from app.store.database import to_time
from app.store.patients import Patient
from app.store.records import Period

_SHORT = Notice("short_record", "The consensus asks for 14 days with 70% wear, so these figures may not be typical.")


def summarise(connection: sa.Connection, patient: Patient, period: Period, unit: Unit) -> Answer:
    """An open end is the patient's first or newest reading."""
    start_s, end_s = period.closed(*records.reading_span(connection, patient.id) or (0, 0))
    history = histories.load(connection, patient, start_s, end_s)
    if not len(history):
        raise Refusal("insufficient_data", "There are no readings in this period. Widen `from` and `to`.")
    if period.end_s is None:
        end_s += float(durations_s(history.time_s[-24:])[-1])
    worn = wear(history.time_s, start_s, end_s)
    short = worn < 0.7 or end_s - start_s < 13.9 * DAY_S
    return {
        "from": to_time(start_s),
        "to": to_time(end_s),
        "unit": unit,
        "timezone": patient.timezone,
        "readings": len(history),
        "wear": round(worn, 4),
        **consensus.measures(history, unit),
        "warnings": [_SHORT] * short + [SIMULATED] * patient.simulated,
    }
