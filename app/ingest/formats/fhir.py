"""FHIR Observations by HL7's CGM guide: alone, in a Bundle, or one to a line.

    {"resourceType": "Observation", "code": {"coding": [{"code": "99504-3"}]},
     "effectiveDateTime": "2025-03-14T08:00:00Z", "valueQuantity": {"value": 108, "code": "mg/dL"}}

They are recognised by `resourceType`, which a Bundle's entries have under `resource`. Only observations with the LOINC
code of a sensor's glucose are read.
"""

from typing import Any

from app.ingest.accounting import reasons
from app.ingest.opening.documents import JsonObject, Listing, nested
from app.ingest.parsing.values import fold, unit_in
from app.ingest.settling.draft import Draft

_SENSOR_GLUCOSE = ("99504-3", "105272-9")  # LOINC, by mass and by moles; summaries and meter values have others
_WITHDRAWN = ("entered-in-error", "cancelled")
_KEYS = (
    "resource", "resourceType", "code", "status", "subject", "valueQuantity",
    "effectiveDateTime", "effectiveInstant", "effectivePeriod",
)  # fmt: skip
_OTHER_RESOURCES = reasons.Kind("other resources", "They do not have the LOINC code of a sensor's glucose.")


def read_listing(listing: Listing, draft: Draft) -> str | None:
    is_bundle = any(nested(item, "resource", "resourceType") for item in listing.head)
    if not (is_bundle or listing.has("resourceType")):
        return None
    for row_number, item in listing.objects(_KEYS):
        resource = item.get("resource", item)
        if not _has_sensor_code(resource):
            draft.ignore(_OTHER_RESOURCES)
        elif fold(resource.get("status")) in _WITHDRAWN:
            draft.ignore(reasons.WITHDRAWN)
        elif isinstance(resource.get("valueQuantity"), dict):
            _add_reading(draft, row_number, resource)
        else:
            draft.ignore(reasons.WITHOUT_VALUE)
    return "fhir"


def _has_sensor_code(resource: Any) -> bool:
    codings = nested(resource, "code", "coding")
    return isinstance(codings, list) and any(nested(coding, "code") in _SENSOR_GLUCOSE for coding in codings)


def _add_reading(draft: Draft, row_number: int, observation: JsonObject) -> None:
    draft.ledger.people.check("fhir", nested(observation, "subject", "reference"), f"Record {row_number}")
    time = (
        observation.get("effectiveDateTime")
        or observation.get("effectiveInstant")
        or nested(observation, "effectivePeriod", "start")
    )
    quantity = observation["valueQuantity"]
    glucose = quantity.get("value")
    if quantity.get("comparator"):
        glucose = f"{quantity['comparator']}{glucose}"  # such as <40
    unit = unit_in(quantity.get("code")) or unit_in(quantity.get("unit"))
    draft.add_reading(row_number, time, glucose, unit)
