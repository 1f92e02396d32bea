"""The week-ahead risk of one patient, and the ranking of a tenant's."""

import logging
import time
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, FiniteFloat, SkipValidation

from app.compiled import NotCompiled
from app.errors import BadInput, GlycastError, Notice
from app.glucose.history import History
from app.glucose.sentences import Sentence, sentence_in
from app.glucose.units import Unit, in_unit
from app.models import catalog
from app.models.hypo_risk.base import CONTEXT_S, RiskModel
from app.models.physiology.body import may_take_insulin
from app.services.answers import SHARE_DECIMALS, Answer, ModelUsed, Prediction, warnings_of
from app.services.context import Active, Context
from app.services.paging import CursorName, Page, PageRequest, SortOrder
from app.store.auth.access import Access
from app.store.db.database import UNREACHABLE, Connection, to_time
from app.store.patients import patients
from app.store.patients.patients import Patient
from app.store.predictions import risks
from app.store.predictions.risks import Rank, RiskDocument, StoredRisk
from app.store.records import histories

BY_RANK: SortOrder[Rank] = SortOrder(tuple[FiniteFloat, CursorName], Rank._make)

_MAX_RANKED_ON_THE_SPOT = 500
_GLUCOSE_FACTORS = ("usual_daily_low", "glucose_spread")  # whose `value` is glucose

log = logging.getLogger("glycast.risk")


class Factor(Answer):
    name: str
    text: SkipValidation[str]  # so that a Sentence stays one
    value: SkipValidation[float]  # so that a count is stored and exported as a whole number
    effect: float | None = Field(
        description="On the log odds. Above 0 raises the risk from `baseline`; below lowers it."
    )


class Risk(Prediction):
    at: datetime
    probability: float
    baseline: float = Field(description="A typical type 1 patient's. Its log odds plus the effects give `probability`.")
    threshold: float = Field(description="Where sensitivity met specificity in training.")
    applies: bool = Field(description="False for a patient who takes no insulin. Do not show the figure to them.")
    at_risk: bool = Field(description="Whether the risk applies and reaches the threshold.")
    wear: float = Field(description="The share of the last seven days that readings cover.")
    unit: Unit
    outcome: dict[str, float] = Field(description="What this version calls a serious low, and the wear that it needs.")
    factors: list[Factor]


class NoRisk(Answer):
    """Why a patient has no risk. It is ranked too, so that no one is missing or mistaken for low risk."""

    status: str
    detail: str
    wear: float | None = None


class Ranked(Answer):
    patient_id: str
    status: str = Field(description="`ok`, `pending`, or the code of a refusal such as `insufficient_data`.")
    detail: str | None = None
    computed_at: datetime | None
    probability: float | None = None
    baseline: float | None = None
    threshold: float | None = None
    applies: bool | None = None
    at_risk: bool | None = None
    wear: float | None = None
    unit: Unit
    factors: list[Factor] = []
    model: ModelUsed | None = None
    warnings: list[Notice] = []


class Assessed(NamedTuple):
    outcome: Risk | NoRisk
    history: History  # also where it gave no risk; empty if it could not be loaded


_PENDING = NoRisk(status="pending", detail="No worker has computed this patient's risk yet.")
_FAULT = NoRisk(status="internal_error", detail="A fault in Glycast. The log has its trace.")


def assess(
    context: Context, connection: Connection, patient: Patient, at_s: float, method: str | None, unit: Unit
) -> Risk:
    active = context.active(connection, patient.tenant_id, RiskModel, method)
    risk = _risk(active, patient, _history(connection, patient, at_s), at_s)
    return Risk.model_validate(document_in(as_stored(patient, at_s, risk), unit) | {"at": risk.at})


def assess_for_ranking(
    context: Context, connection: Connection, patient: Patient, at_s: float, method: str | None
) -> Assessed:
    """As `assess`, but with a reason in place of an error, or one patient would hold up everyone after them."""
    history = History(np.empty(0), np.empty(0))
    try:
        history = _history(connection, patient, at_s)
        active = context.active(connection, patient.tenant_id, RiskModel, method)
        return Assessed(_risk(active, patient, history, at_s), history)
    except (*UNREACHABLE, NotCompiled):
        raise
    except GlycastError as error:
        reason = NoRisk(status=error.code, detail=error.detail, wear=error.facts.get("wear"))
    except Exception:
        log.exception("a risk could not be computed")
        reason = _FAULT
    return Assessed(reason, history)


def _history(connection: Connection, patient: Patient, at_s: float) -> History:
    return histories.load(connection, patient, at_s - CONTEXT_S, at_s)


def _risk(active: Active[RiskModel], patient: Patient, history: History, at_s: float) -> Risk:
    version, model = active
    risk = model.assess(history, at_s)
    # Rounded before they are compared, so that `at_risk` agrees with the numbers that are shown.
    probability = round(risk.probability, SHARE_DECIMALS)
    threshold = round(risk.threshold, SHARE_DECIMALS)
    applies = may_take_insulin(history, at_s)
    return Risk(
        model=ModelUsed.of(model, version),
        warnings=warnings_of(risk.notices, simulated=patient.simulated),
        at=to_time(at_s),
        probability=probability,
        baseline=round(risk.baseline, SHARE_DECIMALS),
        threshold=threshold,
        applies=applies,
        at_risk=applies and probability >= threshold,
        wear=round(risk.wear, SHARE_DECIMALS),
        unit="mg/dL",
        outcome=model.outcome_settings(),
        factors=[Factor.model_validate(factor, from_attributes=True) for factor in risk.factors],
    )


def is_stored(at_s: float | None, method: str | None) -> bool:
    """Workers keep the present risk by the default method."""
    is_default_method = catalog.method_class(RiskModel.kind, method) is catalog.method_class(RiskModel.kind)
    return is_default_method and at_s is None


def ranking(
    context: Context,
    connection: Connection,
    access: Access,
    at_s: float | None,
    method: str | None,
    unit: Unit,
    paging: PageRequest[Rank],
) -> Page[Ranked]:
    """From the stored risks. Another moment or method has none, and is worked out on the spot."""
    paging = replace(paging, descending=not paging.descending)  # the highest risk has the lowest rank
    if is_stored(at_s, method):
        stored = risks.ranking(
            connection, access, after=paging.after, limit=paging.fetch_limit, descending=paging.descending
        )
        ranked = [_ranked(risk, unit) for risk in stored]
    else:
        ranked = paging.remaining(_assess_everyone(context, connection, access, at_s, method, unit), _rank)
    return paging.page(ranked, _rank, lambda item: item)


def _assess_everyone(
    context: Context, connection: Connection, access: Access, at_s: float | None, method: str | None, unit: Unit
) -> list[Ranked]:
    everyone = patients.listing(connection, access, limit=_MAX_RANKED_ON_THE_SPOT + 1)
    if len(everyone) > _MAX_RANKED_ON_THE_SPOT:
        detail = f"`at` and `method` work for up to {_MAX_RANKED_ON_THE_SPOT} patients. Leave them out."
        raise BadInput("too_many_patients", detail)
    now_s = time.time()
    ranked = []
    for patient in everyone:
        outcome, _ = assess_for_ranking(context, connection, patient, now_s if at_s is None else at_s, method)
        ranked.append(_ranked(as_stored(patient, now_s, outcome), unit))
    return ranked


def as_stored(patient: Patient, computed_s: float, outcome: Risk | NoRisk) -> StoredRisk:
    """JSON cannot hold a sentence's values, so its wording in mmol/L is kept beside the answer."""
    if isinstance(outcome, NoRisk):
        return StoredRisk(patient.name, to_time(computed_s), outcome.model_dump(exclude_unset=True), {})
    sentences = [factor.text for factor in outcome.factors if isinstance(factor.text, Sentence)]
    in_mmol_l = {str(each): sentence_in(each, "mmol/L") for each in sentences}
    answer = outcome.model_dump(exclude={"at"}) | {"status": "ok"}  # its moment has a column of its own
    return StoredRisk(patient.name, to_time(computed_s), answer, in_mmol_l)


def document_in(stored: StoredRisk, unit: Unit) -> RiskDocument:
    """A risk is computed and stored in mg/dL. A refusal holds no glucose."""
    risk = stored.answer or _PENDING.model_dump(exclude_unset=True)
    if unit == "mg/dL" or "factors" not in risk:
        return risk
    outcome = risk["outcome"] | {"low_mmol_l": in_unit(risk["outcome"]["low_mg_dl"], unit)}
    factors = [_in_mmol_l(each, stored.sentences_mmol_l or {}) for each in risk["factors"]]
    return risk | {"unit": unit, "outcome": outcome, "factors": factors}


def _in_mmol_l(factor: dict[str, Any], sentences: dict[str, str]) -> dict[str, Any]:
    value = in_unit(factor["value"], "mmol/L") if factor["name"] in _GLUCOSE_FACTORS else factor["value"]
    return factor | {"text": sentences.get(factor["text"], factor["text"]), "value": value}


def _ranked(stored: StoredRisk, unit: Unit) -> Ranked:
    answer = document_in(stored, unit) | {"unit": unit}
    return Ranked.model_validate(answer | {"patient_id": stored.patient_name, "computed_at": stored.computed_at})


def _rank(item: Ranked) -> Rank:
    return Rank.of(risks.ranked_probability(dict(item)), item.patient_id)
