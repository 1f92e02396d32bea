"""FHIR Observations by HL7's CGM guide: alone, in a Bundle, or one to a line.

    {"resourceType": "Observation", "code": {"coding": [{"code": "99504-3"}]},
     "effectiveDateTime": "2025-03-14T08:00:00Z", "valueQuantity": {"value": 108, "code": "mg/dL"}}

They are recognised by `resourceType`, which a Bundle's entries have under `resource`. Only observations with the LOINC
code of a sensor's glucose are read.
"""

from typing import Any

from app.ingest.opening.documents import JsonObject, Listing, nested
from app.ingest.parsing.values import fold, unit_in
from app.ingest.settling.draft import Draft

_SENSOR_GLUCOSE = ("99504-3", "105272-9")  # LOINC, by mass and by moles; summaries and meter values have others
_WITHDRAWN = ("entered-in-error", "cancelled")


def read_listing(listing: Listing, draft: Draft) -> str | None:
    is_bundle = any(nested(item, "resource", "resourceType") for item in listing.head)
    if not (is_bundle or listing.has("resourceType")):
        return None
    for row_number, item in listing.objects():
        resource = item.get("resource", item)
        if _is_reading(resource):
            _add_reading(draft, row_number, resource)
    return "fhir"


def _is_reading(resource: Any) -> bool:
    codings = nested(resource, "code", "coding")
    return (
        isinstance(codings, list)
        and any(nested(coding, "code") in _SENSOR_GLUCOSE for coding in codings)
        and isinstance(resource.get("valueQuantity"), dict)
        and fold(resource.get("status")) not in _WITHDRAWN
    )


def _add_reading(draft: Draft, row_number: int, observation: JsonObject) -> None:
    draft.check_person(row_number, nested(observation, "subject", "reference"))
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
