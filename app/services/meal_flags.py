"""Meal flags. They are worked out from the readings at each request, so late readings are taken in at once."""

import sqlalchemy as sa

from app.glucose.units import DAY_S
from app.models.meal_detection import labels
from app.models.meal_detection.base import LEAD_IN_S, Detector, Sensitivity
from app.services.context import Answer, Context, provenance
from app.store import calibrations, histories, records
from app.store.database import to_time
from app.store.patients import Patient
from app.store.records import Period

LONGEST_S = 400 * DAY_S


def listing(
    context: Context,
    connection: sa.Connection,
    patient: Patient,
    period: Period,
    method: str | None,
    sensitivity: Sensitivity,
) -> Answer:
    version, model = context.active(connection, patient.tenant_id, Detector, method)
    start_s, end_s = period.recent(records.reading_span(connection, patient.id), LONGEST_S - 1, LONGEST_S)
    history = histories.load(
        connection, patient, start_s - LEAD_IN_S, min(end_s + labels.MATCH_AFTER_S, period.known_s)
    )
    fitted = calibrations.during(connection, patient.id, model.kind, version, start_s - LEAD_IN_S, end_s)
    flags = model.flags(history.until(end_s), sensitivity, [(each.data_until_s, each.weights) for each in fitted])
    logged = labels.is_logged(history.meals[:, 0], flags.detected_s)
    items = [
        {
            "detected_at": to_time(detected_s),
            "onset": to_time(onset_s),
            "probability": round(probability, 3),
            "logged": is_logged,
            "personal": calibration >= 0,
        }
        for detected_s, onset_s, probability, calibration, is_logged in zip(
            *(each.tolist() for each in (*flags, logged)), strict=True
        )
        if detected_s >= start_s
    ]
    newest = fitted[-1].version if fitted else None
    return provenance(model, version, newest, [], simulated=patient.simulated) | {
        "sensitivity": sensitivity,
        "items": items,
    }
