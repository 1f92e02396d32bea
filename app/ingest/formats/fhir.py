"""FHIR Observations by HL7's CGM guide: alone, in a Bundle, or one to a line."""

from app.ingest.opening.documents import Listing, nested
from app.ingest.parsing.values import fold, unit_in
from app.ingest.settling.draft import Draft

_SENSOR_GLUCOSE = ("99504-3", "105272-9")  # LOINC, by mass and by moles; summaries and meter values have others


def read(listing: Listing, draft: Draft) -> str | None:
    if not (listing.has("resourceType") or any(nested(entry, "resource", "resourceType") for entry in listing.head)):
        return None
    for row, entry in listing.records():
        resource = entry.get("resource", entry)
        codings, quantity = nested(resource, "code", "coding"), nested(resource, "valueQuantity")
        if not isinstance(codings, list) or not any(nested(coding, "code") in _SENSOR_GLUCOSE for coding in codings):
            continue
        if not isinstance(quantity, dict) or fold(resource.get("status")) in ("entered-in-error", "cancelled"):
            continue
        draft.belongs_to(row, nested(resource, "subject", "reference"))
        when = (
            resource.get("effectiveDateTime")
            or resource.get("effectiveInstant")
            or nested(resource, "effectivePeriod", "start")
        )
        value = (
            f"{quantity['comparator']}{quantity.get('value')}" if quantity.get("comparator") else quantity.get("value")
        )
        draft.reading(row, when, value, unit_in(quantity.get("code")) or unit_in(quantity.get("unit")))
    return "fhir"
