"""The comparison with a release has to be able to fail."""

import copy

import pytest

from tests.release.differences import answer_differences, openapi_differences
from tests.release.record import FIXTURES
from tests.release.test_releases import read

ANSWER = {"points": [{"glucose": 101.3}], "at_risk": False, "warnings": [{"code": "recent_gap", "detail": "Old."}]}
FORECAST = "/v1/patients/{id}/forecast"


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"on_board": None}, False),
        ({"points": [{"glucose": 101.4, "if_no_action": 99.0}]}, False),
        ({"warnings": [{"code": "old_reading"}, {"code": "recent_gap", "detail": "New."}]}, False),
        ({"points": [{"glucose": 101.5}]}, True),
        ({"points": [{}]}, True),
        ({"points": []}, True),
        ({"at_risk": 0}, True),
        ({"warnings": []}, True),
    ],
)
def test_an_answer_may_gain_but_not_lose_or_change(change, is_break):
    assert bool(answer_differences(ANSWER, ANSWER | change)) == is_break


def parameter(document, name):
    return next(each for each in document["paths"][FORECAST]["get"]["parameters"] if each["name"] == name)


def schema(document, name):
    return document["components"]["schemas"][name]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda document: document["paths"].pop(FORECAST), "forecast is gone"),
        (lambda document: parameter(document, "level").update(name="coverage"), "query level is gone"),
        (lambda document: parameter(document, "at").update(required=True), "query at became required"),
        (lambda document: parameter(document, "horizon")["schema"].update(maximum=30), "narrower limit"),
        (lambda document: parameter(document, "horizon")["schema"].update(default=30), "changed its default"),
        (lambda document: parameter(document, "unit")["schema"]["enum"].pop(), "lost a value"),
        (lambda document: schema(document, "Point")["properties"].pop("lower"), "points[]/lower is gone"),
        (lambda document: schema(document, "Point")["required"].remove("lower"), "may be left out"),
        (lambda document: schema(document, "Point")["properties"]["minutes"].update(type="string"), "its type"),
        (lambda document: schema(document, "PatientIn")["required"].append("weight_kg"), "became required"),
    ],
)
def test_a_narrowed_interface_is_found(change, expected):
    released = read(FIXTURES / "0.1.0" / "openapi.json.gz")
    changed = copy.deepcopy(released)
    change(changed)
    assert openapi_differences(released, released) == []
    assert any(expected in each for each in openapi_differences(released, changed))


def test_an_answer_may_become_a_union_only_if_no_member_drops_what_was_required():
    released = read(FIXTURES / "0.1.0" / "openapi.json.gz")
    point = schema(released, "Point")

    def differences_with(member):
        changed = copy.deepcopy(released)
        changed["components"]["schemas"]["Point"] = {"oneOf": [point, member]}
        return openapi_differences(released, changed)

    assert differences_with(point | {"properties": point["properties"] | {"note": {"type": "string"}}}) == []
    assert any("lower may be left out" in each for each in differences_with(point | {"required": []}))
