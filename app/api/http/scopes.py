"""The scopes that each route needs. A route that is not listed here cannot be made, so the service does not start.

A route that needs more for some requests asks `Caller.require` for it.
"""

from typing import TypeAlias

from app.records.kinds import ENTRY_KINDS
from app.store.auth.access import KeyScope

Needs: TypeAlias = frozenset[KeyScope] | None  # all of these scopes, or with None no key at all

_NO_KEY: Needs = None
_ANY_KEY = frozenset[KeyScope]()
_READ = frozenset[KeyScope](["read"])
_WRITE = frozenset[KeyScope](["write"])
_ADMIN = frozenset[KeyScope](["admin"])

_PATIENT = "/v1/patients/{id}"
_SENSOR = "/v1/sensors/{id}"

_NEEDS: dict[str, dict[str, Needs]] = {
    "/v1/patients": {"GET": _READ},
    _PATIENT: {"GET": _READ, "PUT": _WRITE, "PATCH": _WRITE, "DELETE": _ADMIN},
    f"{_PATIENT}/export": {"GET": _READ},
    f"{_PATIENT}/therapy": {"GET": _READ, "PUT": _WRITE, "DELETE": _WRITE},
    # Records. The answer to a PATCH shows all of its entry.
    "/v1/readings": {"POST": _WRITE},
    f"{_PATIENT}/readings": {"GET": _READ, "POST": _WRITE, "DELETE": _WRITE},
    **{f"{_PATIENT}/{kind.name}": {"GET": _READ, "POST": _WRITE, "DELETE": _WRITE} for kind in ENTRY_KINDS},
    **{
        f"{_PATIENT}/{kind.name}/{{{kind.noun}_id}}": {"GET": _READ, "PATCH": _READ | _WRITE, "DELETE": _WRITE}
        for kind in ENTRY_KINDS
    },
    f"{_PATIENT}/imports": {"POST": _WRITE},
    # Predictions and reports
    "/v1/forecasts": {"POST": _READ},
    "/v1/hypo-risk": {"GET": _READ},
    "/v1/overview": {"GET": _READ},
    f"{_PATIENT}/now": {"GET": _READ},
    f"{_PATIENT}/forecast": {"GET": _READ},
    f"{_PATIENT}/meal-forecast": {"POST": _READ},
    f"{_PATIENT}/meal-flags": {"GET": _READ},
    f"{_PATIENT}/meal-responses": {"GET": _READ},
    f"{_PATIENT}/hypo-risk": {"GET": _READ},
    f"{_PATIENT}/night-risk": {"GET": _READ},
    f"{_PATIENT}/summary": {"GET": _READ},
    f"{_PATIENT}/accuracy": {"GET": _READ},
    f"{_PATIENT}/calibration": {"GET": _READ},
    # Events. Whoever makes or enables a webhook gets to read them.
    f"{_PATIENT}/alerts": {"GET": _READ, "PUT": _WRITE, "DELETE": _WRITE},
    f"{_PATIENT}/alerts/snooze": {"POST": _WRITE},
    "/v1/alerts": {"GET": _READ, "PUT": _WRITE, "DELETE": _WRITE},
    "/v1/events": {"GET": _READ},
    "/v1/events/stream": {"GET": _READ},
    "/v1/webhooks": {"GET": _ADMIN, "POST": _READ | _ADMIN},
    "/v1/webhooks/{webhook_id}": {"GET": _ADMIN, "DELETE": _ADMIN},
    "/v1/webhooks/{webhook_id}/enable": {"POST": _READ | _ADMIN},
    "/v1/webhooks/{webhook_id}/test": {"POST": _ADMIN},
    "/v1/webhooks/{webhook_id}/rotate": {"POST": _ADMIN},
    # Keys, jobs and versions
    "/v1/key": {"GET": _ANY_KEY},
    "/v1/keys": {"GET": _ADMIN, "POST": _ADMIN},
    "/v1/keys/{id}": {"DELETE": _ADMIN},
    "/v1/audit": {"GET": _ADMIN},
    "/v1/jobs": {"GET": _READ, "POST": _WRITE},
    "/v1/jobs/{job_id}": {"GET": _READ},
    "/v1/models": {"GET": _READ},
    "/v1/models/{kind}/activate": {"POST": _ADMIN},
    # Enzyme sensors
    "/v1/sensors": {"GET": _READ},
    _SENSOR: {"GET": _READ, "DELETE": _ADMIN},
    f"{_SENSOR}/experiments": {"GET": _READ, "POST": _WRITE},
    f"{_SENSOR}/experiments/{{experiment_id}}": {"GET": _READ, "DELETE": _WRITE},
    f"{_SENSOR}/calibrate": {"POST": _WRITE},
    f"{_SENSOR}/estimate": {"POST": _READ},
    # Nightscout. Any app has to be able to test its connection, and to learn what it may do.
    "/api/v1/status": {"GET": _NO_KEY},
    "/api/v1/verifyauth": {"GET": _NO_KEY},
    "/api/v1/experiments/test": {"GET": _ANY_KEY},
    "/api/v1/entries": {"GET": _READ, "POST": _WRITE, "DELETE": _WRITE},
    "/api/v1/entries/sgv": {"GET": _READ, "DELETE": _WRITE},
    "/api/v1/entries/current": {"GET": _READ},
    "/api/v1/treatments": {"GET": _READ, "POST": _WRITE, "PUT": _WRITE, "DELETE": _WRITE},
    "/api/v1/treatments/{treatment_id}": {"DELETE": _WRITE},
    "/api/v1/profile": {"GET": _READ, "POST": _WRITE, "PUT": _WRITE},
    "/api/v1/profile/current": {"GET": _READ},
    "/api/v1/devicestatus": {"GET": _READ, "POST": _WRITE, "PUT": _WRITE},
    "/api/v1/activity": {"GET": _READ, "POST": _WRITE, "PUT": _WRITE},
    "/api/v2/authorization/request/{key}": {"GET": _ANY_KEY},
    "/api/v3/status": {"GET": _ANY_KEY},
    "/api/v3/version": {"GET": _ANY_KEY},
    "/api/v3/lastModified": {"GET": _READ},
    "/api/v3/{collection}": {"GET": _READ, "POST": _WRITE},
    "/api/v3/{collection}/history/{since_ms}": {"GET": _READ},
    "/api/v3/{collection}/{identifier}": {"PATCH": _WRITE, "DELETE": _WRITE},
    # Monitoring and the page
    "/healthz": {"GET": _NO_KEY},
    "/readyz": {"GET": _NO_KEY},
    "/metrics": {"GET": _NO_KEY},
    "/": {"GET": _NO_KEY},
    "/page/demo.json": {"GET": _NO_KEY},
    "/page/{name}": {"GET": _NO_KEY},
}


def needed_for(method: str, path: str) -> Needs:
    """`path` is a route's pattern."""
    try:
        return _NEEDS[path][method]
    except KeyError:
        raise LookupError(f"{method} {path} has no scope. Give it one in app/api/http/scopes.py.") from None
