"""The week-ahead risk of one patient, and the ranking of a tenant's."""

import logging
import time
from dataclasses import asdict

import sqlalchemy as sa

from app.errors import BadInput, GlycastError
from app.models import catalog
from app.models.hypo_risk.base import CONTEXT_S, RiskModel
from app.services.context import Answer, Context, provenance
from app.store import histories, patients, risks
from app.store.database import UNREACHABLE, to_time
from app.store.keys import Caller
from app.store.patients import Patient

MOST_REPLAYED = 500
_ROUND_S = 5  # so that a worker that is told to stop need not wait long

log = logging.getLogger("glycast.risk")


def assess(context: Context, connection: sa.Connection, patient: Patient, at_s: float, method: str | None) -> Answer:
    version, model = context.active(connection, patient.tenant_id, RiskModel, method)
    risk = model.assess(histories.load(connection, patient, at_s - CONTEXT_S, at_s), at_s)
    probability, threshold = round(risk.probability, 4), round(risk.threshold, 4)
    answer = provenance(model, version, None, risk.notices, simulated=patient.simulated)
    return answer | {
        "probability": probability,
        "threshold": threshold,
        "at_risk": probability >= threshold,
        "wear": round(risk.wear, 4),
        "unit": "mg/dL",
        "outcome": model.outcome_settings(),
        "factors": [asdict(factor) for factor in risk.factors],
        "warnings": [asdict(notice) for notice in answer["warnings"]],
    }


def _entry(context: Context, connection: sa.Connection, patient: Patient, at_s: float, method: str | None) -> Answer:
    """A refusal is an entry too, so that no one is missing from the ranking or mistaken for low risk."""
    try:
        return assess(context, connection, patient, at_s, method) | {"status": "ok"}
    except UNREACHABLE:
        raise
    except GlycastError as error:
        return {"status": error.code, "detail": error.detail, "wear": error.facts.get("wear")}
    except Exception:  # or one patient would hold up everyone after them
        log.exception("a risk could not be computed")
        return {"status": "internal_error", "detail": "A fault in Glycast. The log has its trace."}


def refresh_due(context: Context) -> None:
    deadline = time.monotonic() + _ROUND_S
    while time.monotonic() < deadline:
        with context.database.transaction() as connection:
            if (patient := risks.take_due(connection)) is None:
                return
            now_s = time.time()
            risks.put(connection, patient.id, now_s, _entry(context, connection, patient, now_s, None))


def ranking(
    context: Context,
    connection: sa.Connection,
    caller: Caller,
    at_s: float | None,
    method: str | None,
    after: tuple[float, str] | None,
    limit: int,
) -> list[Answer]:
    """From the stored results. Another moment or method has none, and is worked out on the spot."""
    is_default = catalog.method_class(RiskModel.kind, method) is catalog.method_class(RiskModel.kind)
    if is_default and at_s is None:
        pending = {"status": "pending", "detail": "No worker has computed this patient's risk yet."}
        return [
            (row.answer or pending)
            | {"patient_id": row.name, "computed_at": row.computed_at, "key": (row.rank, row.name)}
            for row in risks.ranking(connection, caller, after, limit)
        ]
    everyone, now_s = patients.page(connection, caller, None, MOST_REPLAYED + 1), time.time()
    items: list[Answer] = []
    if len(everyone) > MOST_REPLAYED:
        raise BadInput(
            "too_many_patients", f"`at` and `method` work for up to {MOST_REPLAYED} patients. Leave them out."
        )
    for patient in everyone:
        entry = _entry(context, connection, patient, now_s if at_s is None else at_s, method)
        key = (-entry.get("probability", risks.UNRANKED), patient.name)
        items.append(entry | {"patient_id": patient.name, "computed_at": to_time(now_s), "key": key})
    return sorted((item for item in items if after is None or item["key"] > after), key=lambda item: item["key"])[
        :limit
    ]
