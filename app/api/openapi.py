"""What the OpenAPI document needs beyond what FastAPI finds in the routes."""

from typing import Any

from app.api.problems import MEDIA_TYPE, Problem
from app.store.registry import Registry

_ERRORS = {
    "401": "No key, or one that is unknown or revoked.",
    "404": "It does not exist, or this key may not see it.",
    "409": "The data is unfit for an answer.",
    "413": "Past a size limit.",
    "422": "The input cannot be read.",
    "429": "Too many requests or jobs; see `Retry-After`.",
    "503": "The database or a model is out of reach.",
}


def complete(document: dict[str, Any], registry: Registry) -> dict[str, Any]:
    """The gate checks keys and writes errors before any route runs, so no route declares them."""
    components = document["components"]
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    schemas = components["schemas"]
    schemas["Problem"] = Problem.model_json_schema()
    schemas["Activation"]["examples"] = [{"version": registry.shipped_version("forecast", "quantile_net")}]
    for name in ("HTTPValidationError", "ValidationError"):
        schemas.pop(name, None)
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path, operations in document["paths"].items():
        guarded = path.startswith(("/v1/", "/api/v1/"))
        for operation in operations.values():
            operation["security"] = [{"key": []}] if guarded else []
            for status in _ERRORS if guarded else ("503",):
                operation["responses"][status] = {"description": _ERRORS[status], "content": content}
            for parameter in operation.get("parameters", ()):
                if examples := parameter["schema"].get("examples"):
                    parameter["example"] = examples[0]  # Swagger UI fills its form from this one
    return document
