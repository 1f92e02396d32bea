"""Train a method on a tenant's patients, and make it active if it beats the version in use."""

import hashlib
import math
from collections.abc import Sequence

import sqlalchemy as sa

from app.errors import Refusal
from app.evaluation import catalog as evaluations
from app.evaluation.people import Person
from app.glucose.units import DAY_S
from app.models import catalog, neural
from app.models.base import Training, require
from app.services import versions
from app.services.context import Answer, Context
from app.services.jobs import Finish, report_progress
from app.store import histories, patients, records, registry
from app.store.artifacts import Artifact
from app.store.jobs import Job
from app.store.keys import Caller

_FEWEST_PATIENTS = 3
_MOST_PATIENTS = 300  # with _SPAN_S, this bounds the memory of a job
_SPAN_S = 180 * DAY_S
_BETTER_BY = 0.002  # a smaller gain is noise


def train(context: Context, job: Job) -> Finish:
    neural.require_tensorflow()
    method = catalog.method_class(job.model, job.method)
    with context.database.snapshot() as connection:
        people = _people(connection, job.tenant_id)
        active = context.registry.active(connection, job.tenant_id, method.kind, method.method)
    require(len(people), _FEWEST_PATIENTS, "real patients with a day of readings or more")
    held_out, learned_from = people[: math.ceil(len(people) / 4)], people[math.ceil(len(people) / 4) :]

    # From the shipped weights and not the active ones, which may have met the people now held out.
    shipped = context.registry.shipped(method.kind, method.method).model.weights
    training = Training(
        seed=job.id,
        settings=shipped.settings | job.settings,
        start=shipped,
        progress=lambda share: report_progress(context, job, 0.9 * share),
    )
    candidate = method.train([person.history for person in learned_from], training)
    scores, active_scores = evaluations.compare(candidate, active.model, held_out)
    measure = next(iter(scores))
    if not math.isfinite(scores[measure]):
        raise Refusal("training_failed", "The new model gave no usable score. The active version stays.")
    better = scores[measure] < (1 - _BETTER_BY) * active_scores[measure]
    data = [{"cohort": "tenant", "people": len(learned_from), "licence": "the tenant's own", "credit": None}]
    facts = {"training_data": data, "seed": training.seed, "scores": scores | {"scored_on": "held-out patients"}}
    artifact = Artifact.of(method.kind, method.method, candidate.weights, **facts)

    def finish(connection: sa.Connection) -> Answer:
        registry.add_version(connection, job.tenant_id, artifact)
        # Someone who activated another version meanwhile has the last word.
        unchanged = (
            context.registry.active(connection, job.tenant_id, method.kind, method.method).version == active.version
        )
        if better and unchanged:
            versions.activate(context, connection, job.tenant_id, method.kind, artifact.version)
        return {
            "version": artifact.version,
            "activated": better and unchanged,
            "decided_by": measure,
            "scores": scores,
            "compared_with": {"version": active.version, "scores": active_scores},
            "people": {"trained_on": len(learned_from), "held_out": len(held_out)},
        }

    return finish


def _people(connection: sa.Connection, tenant_id: int) -> Sequence[Person]:
    """In the order of a hash of their ids, so that the same people are held out from one job to the next."""
    everyone = patients.page(connection, Caller(0, tenant_id, None), None, 10**9)
    people: list[Person] = []
    for patient in sorted(everyone, key=lambda each: hashlib.sha256(each.name.encode()).digest()):
        span = None if patient.simulated else records.reading_span(connection, patient.id)
        if span is not None and span[1] - span[0] >= DAY_S:
            people.append(
                Person(patient.name, "tenant", histories.load(connection, patient, span[1] - _SPAN_S, span[1]))
            )
        if len(people) == _MOST_PATIENTS:
            break
    return people
