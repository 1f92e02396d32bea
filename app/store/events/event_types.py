"""The declaration of each type of event. Filters, subscriptions and the OpenAPI document follow from it."""

from typing import TYPE_CHECKING, Final, Literal, NamedTuple


class EventDeclaration(NamedTuple):
    """Fields are named as in `EventData`, which gives their types. Every event also has `patient_id`."""

    summary: str
    fields: tuple[str, ...]
    optional_fields: tuple[str, ...] = ()
    has_patient: bool = True
    data_name: str | None = None  # of the schema, where several types share their fields


TEST_TYPE: Final = "webhook.test"  # it goes to one webhook, and is neither subscribed to nor listed

_READING = ("time", "glucose", "unit", "trend", "rate_per_min", "repeat", "warnings")


def _beyond_a_limit(summary: str) -> EventDeclaration:
    return EventDeclaration(summary, (*_READING, "limit"), data_name="GlucoseLimitData")


EVENT_TYPES: Final = {
    "glucose.low_soon": EventDeclaration("A low is likely.", (*_READING, "chance", "cause")),
    "glucose.low": _beyond_a_limit("A reading is under the low limit."),
    "glucose.urgent_low": _beyond_a_limit("A reading is under the urgent low limit."),
    "glucose.high": _beyond_a_limit("A reading is over the high limit."),
    "glucose.urgent_high": _beyond_a_limit("A reading is over the urgent high limit."),
    "glucose.recovered": EventDeclaration("The low or the high is over.", (*_READING, "episode")),
    "readings.stale": EventDeclaration(
        "No reading has come for a while.", ("last_reading_at", "minutes", "repeat"), optional_fields=("episode",)
    ),
    "meal.detected": EventDeclaration("Glucose rises as after a meal.", ("detected_at", "onset", "probability")),
    "risk.changed": EventDeclaration(
        "The weekly risk has crossed its threshold.", ("at_risk", "probability", "threshold")
    ),
    "job.finished": EventDeclaration(
        "A job has succeeded or failed.", ("job_id", "kind", "status", "code", "automatic"), has_patient=False
    ),
    TEST_TYPE: EventDeclaration("Someone has asked for a test of this webhook.", ("webhook_id",), has_patient=False),
}

# A reading gives only its most urgent event, so a webhook that wants the milder type gets the urgent one too.
MILDER_TYPES: Final = {"glucose.urgent_low": "glucose.low", "glucose.urgent_high": "glucose.high"}

# A webhook that has all of these gets every type. The list never grows, because a webhook's answer shows it, and
# clients that were generated from release 0.2.0 fail on a type that they do not know.
DEFAULT_TYPES: Final = (
    "glucose.low_soon",
    "glucose.low",
    "glucose.high",
    "glucose.recovered",
    "readings.stale",
    "meal.detected",
    "risk.changed",
    "job.finished",
)

if TYPE_CHECKING:
    EventType = str
    SentType = str
else:
    EventType = Literal[*(name for name in EVENT_TYPES if name != TEST_TYPE)]
    SentType = Literal[*EVENT_TYPES]
