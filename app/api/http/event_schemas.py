"""Events in the OpenAPI document: a schema for each type, their union, and the requests that webhooks get."""

from copy import deepcopy
from typing import Any

from app.store.events.event_types import EVENT_TYPES, EventDeclaration

_Node = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
_UNION = "TypedEvent"
_HEADERS = {
    "webhook-id": "The event's id, which is the same on every try.",
    "webhook-timestamp": "When this try was signed, in seconds since 1970.",
    "webhook-signature": "As Standard Webhooks describes it. During a rotation it holds several, between spaces.",
}
_RESPONSES = {
    "2XX": {"description": "The event is delivered."},
    "410": {"description": "The webhook is disabled."},
    "default": {"description": "The event is sent again later, and `Retry-After` can lengthen the wait."},
}


def describe(document: _Node) -> None:
    schemas = document["components"]["schemas"]
    document["webhooks"] = {}
    references = {}
    for event_type, declaration in EVENT_TYPES.items():
        name = event_type.title().replace(".", "").replace("_", "")
        data_name = declaration.data_name or f"{name}Data"
        schemas[data_name] = _data_schema(schemas["EventData"], declaration)
        schemas[f"{name}Event"] = _event_schema(schemas["Event"], event_type, declaration, f"{_SCHEMAS}{data_name}")
        references[event_type] = f"{_SCHEMAS}{name}Event"
        document["webhooks"][event_type] = {"post": _operation(event_type, declaration, references[event_type])}
    union = {"oneOf": [{"$ref": reference} for reference in references.values()]}
    schemas[_UNION] = union | {"discriminator": {"propertyName": "type", "mapping": references}}
    schemas["Page_Event_"]["properties"]["items"]["items"] = {"$ref": f"{_SCHEMAS}{_UNION}"}
    # Programs import `Event` from their generated clients. A generator makes no class of a union, but does of this.
    schemas["Event"]["allOf"] = [union]


def _data_schema(any_data: _Node, declaration: EventDeclaration) -> _Node:
    required = ["patient_id", *declaration.fields]
    properties = {name: deepcopy(any_data["properties"][name]) for name in (*required, *declaration.optional_fields)}
    if declaration.has_patient:
        properties["patient_id"] = {"type": "string"}
    return {"type": "object", "properties": properties, "required": required}


def _event_schema(any_event: _Node, event_type: str, declaration: EventDeclaration, data_reference: str) -> _Node:
    own = {"type": {"type": "string", "enum": [event_type]}, "data": {"$ref": data_reference}}
    return {
        "type": "object",
        "description": declaration.summary,
        "properties": any_event["properties"] | own,
        "required": any_event["required"],
    }


def _operation(event_type: str, declaration: EventDeclaration, reference: str) -> _Node:
    return {
        "operationId": f"on_{event_type.replace('.', '_')}",
        "summary": declaration.summary,
        "parameters": [
            {"name": name, "in": "header", "required": True, "description": description, "schema": {"type": "string"}}
            for name, description in _HEADERS.items()
        ],
        "requestBody": {"required": True, "content": {"application/json": {"schema": {"$ref": reference}}}},
        "responses": _RESPONSES,
    }
