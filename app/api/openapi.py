"""What the OpenAPI document needs beyond what FastAPI finds in the routes."""

from typing import Any

import orjson

from app.api import unknown_parameters
from app.api.gate.authentication import API_PREFIX, NIGHTSCOUT_PREFIXES
from app.api.problems import MEDIA_TYPE, Problem
from app.store.registry import Registry

# A part of the OpenAPI document, which is JSON of any shape.
Node = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
_ERRORS = {
    "401": "No key, or one that is unknown or revoked.",
    "404": "It does not exist, or this key may not see it.",
    "409": "The data is unfit for an answer.",
    "413": "Past a size limit.",
    "422": "The input cannot be read.",
    "429": "Too many requests or jobs; see `Retry-After`.",
    "503": "The database or a model is out of reach.",
}
_KEYLESS_ERRORS = ("503",)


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
    for path, operations in document["paths"].items():
        for operation in operations.values():
            _add_key_and_errors(operation, needs_key=path.startswith((API_PREFIX, *NIGHTSCOUT_PREFIXES)))
            _add_form_examples(operation)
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


def _add_key_and_errors(operation: Node, *, needs_key: bool) -> None:
    operation["security"] = [{"key": []}] if needs_key else []
    statuses = _ERRORS if needs_key else _KEYLESS_ERRORS
    for status in statuses:
        operation["responses"][status] = problem_response(_ERRORS[status])


def _add_form_examples(operation: Node) -> None:
    """Swagger UI fills its form from a parameter's `example`, and not from its schema's `examples`."""
    for parameter in operation.get("parameters", ()):
        examples = parameter["schema"].get("examples")
        if examples:
            parameter["example"] = examples[0]
