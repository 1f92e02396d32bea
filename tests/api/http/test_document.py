"""What a generator of clients needs of the OpenAPI document."""

import json
from collections import Counter

import pytest

from tests.support import ok

PROSE = ("title", "description", "examples")
DATE_TIME = {"type": "string", "format": "date-time"}


@pytest.fixture(scope="module")
def document(client):
    return ok(client.get("/openapi.json"))


def nodes_in(node):
    if isinstance(node, dict):
        yield node
        node = list(node.values())
    if isinstance(node, list):
        for each in node:
            yield from nodes_in(each)


def repeated(values):
    return [value for value, count in Counter(values).items() if count > 1]


def test_operation_ids_are_unique(document):
    assert repeated(node["operationId"] for node in nodes_in(document) if "operationId" in node) == []


def test_each_schema_is_there_once_and_is_used(document):
    schemas = document["components"]["schemas"]
    assert [name for name in schemas if name.endswith(("-Input", "-Output")) or "__" in name] == []
    objects = [node for node in nodes_in(schemas) if "properties" in node]
    shapes = [{key: value for key, value in node.items() if key not in PROSE} for node in objects]
    assert repeated(json.dumps(shape, sort_keys=True) for shape in shapes) == []
    used = {node["$ref"].rpartition("/")[2] for node in nodes_in(document) if "$ref" in node}
    assert used | {"Event"} == set(schemas)  # which programs import from their generated clients


def test_every_time_has_the_type_of_one(document):
    nodes = list(nodes_in(document))
    fields = [field for node in nodes for field in node.get("properties", {}).items()]
    fields += [(node["name"], node["schema"]) for node in nodes if "in" in node]
    times = [(name, schema) for name, schema in fields if name in ("at", "from", "to", "time") or name.endswith("_at")]
    assert len(times) > 50
    for name, schema in times:
        assert any(form.items() >= DATE_TIME.items() for form in schema.get("anyOf", [schema])), name


def test_a_request_may_still_hold_a_local_time(document):
    assert document["components"]["schemas"]["ReadingIn"]["properties"]["time"]["anyOf"] == [
        DATE_TIME,
        {"type": "string"},
    ]


def test_the_document_is_the_same_each_time(client, document):
    assert ok(client.get("/openapi.json")) == document
