"""The egvs and events answers of Dexcom's API v3."""

from app.ingest.opening.documents import Listing
from app.ingest.parsing.times import InUtc
from app.ingest.parsing.values import fold, is_positive, unit_in
from app.ingest.settling.draft import DEXCOM_STAND_INS, Draft


def read(listing: Listing, draft: Draft) -> str | None:
    if not listing.has("systemTime"):
        return None
    draft.stand_ins = DEXCOM_STAND_INS
    is_meter = fold(listing.envelope.get("recordType")) in ("calibration", "alert") or listing.name == "calibrations"
    for row, record in () if is_meter else listing.records():
        when, value, event = InUtc(record.get("systemTime")), record.get("value"), fold(record.get("eventType"))
        if not event:
            status = fold(record.get("status"))
            glucose = status if status in ("low", "high") else value
            if glucose is not None:
                draft.reading(
                    row, when, glucose, unit_in(record.get("unit") or listing.envelope.get("unit")) or "mg/dL"
                )
        elif fold(record.get("eventStatus")) != "deleted" and is_positive(value):
            if event == "carbs":
                draft.meal(row, when, {"carbs_g": value})
            elif event == "insulin":
                draft.dose(row, when, value, "basal" if fold(record.get("eventSubType")) == "longacting" else "bolus")
    return "dexcom_api"
