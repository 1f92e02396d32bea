"""What the OpenAPI document needs beyond what FastAPI finds in the routes."""

from typing import Any

import orjson

from app.api.gate.authentication import API_PREFIX, NIGHTSCOUT_PREFIXES
from app.api.http import codes, event_schemas, scopes, unknown_parameters
from app.api.http.problems import MEDIA_TYPE, Problem
from app.store.auth.access import in_order, listed
from app.store.registry.registry import Registry

# A part of the OpenAPI document, which is JSON of any shape.
Node = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
_ERRORS = {
    "401": "No key, or one that is unknown, expired or revoked.",
    "403": "The key lacks a scope, or would make a key that reaches further than itself.",
    "404": "It does not exist, or this key may not see it.",
    "409": "The data is unfit for an answer.",
    "413": "Past a size limit.",
    "422": "The input cannot be read.",
    "429": "Too many requests or jobs; see `Retry-After`.",
    "503": "The database or a model is out of reach.",
}
_KEYLESS_ERRORS = ("503",)
# The parameters and fields of requests that hold a time. Routes take them as text, since a local time can be read
# only in the patient's zone.
_TIME_NAMES = ("at", "from", "to", "time", "timezone_from")
_PLAIN_TEXT = {"type": "string"}
_DATE_TIME = {"type": "string", "format": "date-time"}


def complete(found: Node, registry: Registry) -> Node:
    """The gate checks keys and writes errors before any route runs, so no route declares them."""
    document = _with_schema_renamed(found, "Notice", "Caution")  # generated clients know it by that name
    components = document["components"]
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    schemas = components["schemas"]
    schemas["Problem"] = Problem.model_json_schema()
    schemas["Activation"]["examples"] = [{"version": registry.shipped_version("forecast", "quantile_net")}]
    for fastapi_error in ("HTTPValidationError", "ValidationError"):
        schemas.pop(fastapi_error, None)
    for schema in schemas.values():
        for field in schema.get("properties", {}).values():
            _refer_to_row_schema(field, schemas)
    for schema in schemas.values():
        for name, field in schema.get("properties", {}).items():
            _add_date_time(name, field)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            _add_scopes(operation, scopes.needed_for(method.upper(), path))
            _add_errors(operation, takes_key=path.startswith((API_PREFIX, *NIGHTSCOUT_PREFIXES)))
            for parameter in operation.get("parameters", ()):
                _add_date_time(parameter["name"], parameter["schema"])
            _add_form_examples(operation)
    codes.describe(schemas)
    event_schemas.describe(document)
    unknown_parameters.describe(document, warning_schema="Caution")
    return document


def problem_response(description: str) -> Node:
    return {"description": description, "content": {MEDIA_TYPE: {"schema": {"$ref": f"{_SCHEMAS}Problem"}}}}


def _with_schema_renamed(document: Node, name: str, new_name: str) -> Node:
    """A copy of the document, since FastAPI keeps the original for the next request."""
    text = orjson.dumps(document).decode().replace(f'"{_SCHEMAS}{name}"', f'"{_SCHEMAS}{new_name}"')
    copy: Node = orjson.loads(text)
    schemas = copy["components"]["schemas"]
    schemas[new_name] = schemas.pop(name) | {"title": new_name}
    copy["components"]["schemas"] = dict(sorted(schemas.items()))
    return copy


def _add_scopes(operation: Node, needs: scopes.Needs) -> None:
    operation["security"] = [] if needs is None else [{"key": in_order(needs)}]
    if needs:  # /docs shows the scopes of OAuth alone
        sentence = f"It needs a key with {listed(needs)}."
        operation["description"] = f"{operation.get('description', '')}\n\n{sentence}".lstrip()


def _add_errors(operation: Node, *, takes_key: bool) -> None:
    statuses = _ERRORS if takes_key else _KEYLESS_ERRORS
    for status in statuses:
        operation["responses"][status] = problem_response(_ERRORS[status])


def _refer_to_row_schema(field: Node, schemas: Node) -> None:
    """pydantic puts a copy of a row's schema into each list whose rows skip validation."""
    name = field.get("items", {}).get("title")
    if name in schemas:
        field["items"] = {"$ref": f"{_SCHEMAS}{name}"}


def _add_date_time(name: str, schema: Node) -> None:
    """Plain text stays one of the forms, since a `date-time` can be neither a local time nor a date."""
    if name not in _TIME_NAMES:
        return
    if schema.get("type") == "string" and "format" not in schema:
        schema["anyOf"] = [{"type": schema.pop("type")}]
    if _PLAIN_TEXT in schema.get("anyOf", ()):
        schema["anyOf"].insert(0, _DATE_TIME)


def _add_form_examples(operation: Node) -> None:
    """Swagger UI fills its form from a parameter's `example`, and not from its schema's `examples`."""
    for parameter in operation.get("parameters", ()):
        examples = parameter["schema"].get("examples")
        if examples:
            parameter["example"] = examples[0]
