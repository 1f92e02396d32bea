"""What counts as a break between a release and today. Additions and rewording do not."""

import math
from functools import reduce
from operator import itemgetter

PROSE = {"detail", "reason", "text"}
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def answer_differences(old, new, where=""):
    """Where an answer lost or changed something. It may have gained fields and warnings."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [each for field in old for each in _field_differences(field, old[field], new, f"{where}/{field}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = enumerate(zip(old, new, strict=True))
        return [each for index, pair in pairs for each in answer_differences(*pair, f"{where}/{index}")]
    if isinstance(old, float) and isinstance(new, float):
        same = _is_same_number(old, new)
    else:
        same = type(old) is type(new) and old == new
    return [] if same else [f"{where} was {old!r:.200} and is {new!r:.200}"]


def _field_differences(field, old, answer, where):
    if field not in answer:
        return [f"{where} is gone"]
    if field == "warnings":
        lost = {each["code"] for each in old} - {each["code"] for each in answer[field]}
        return [f"{where} lost {code}" for code in sorted(lost)]
    if field == "calibrations":  # an export orders them by time alone, and those of one job share theirs
        return answer_differences(*(sorted(each, key=itemgetter("version")) for each in (old, answer[field])), where)
    if field in PROSE and isinstance(old, str) and isinstance(answer[field], str):
        return []
    return answer_differences(old, answer[field], where)


def _is_same_number(old, new):
    """Another processor sums in another order, which can tip the last digit that an answer shows."""
    decimals = max(len(f"{value:.12f}".rstrip("0").partition(".")[2]) for value in (old, new))
    last_digit = 10.0 ** -max(decimals, 1)
    return math.isclose(old, new, rel_tol=1e-5, abs_tol=1.001 * last_digit)


def openapi_differences(old, new):
    """The routes, parameters and fields of a release that today's document has dropped or narrowed."""
    found = []
    for path, operations in old["paths"].items():
        for method, operation in operations.items():
            today = new["paths"].get(path, {}).get(method)
            if today is None:
                found.append(f"{method} {path} is gone")
            else:
                found += _operation_differences(_inlined(operation, old), _inlined(today, new), f"{method} {path}")
    return found


def _inlined(node, document):
    if isinstance(node, list):
        return [_inlined(each, document) for each in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return _inlined(document["components"]["schemas"][node["$ref"].rpartition("/")[2]], document)
    if "oneOf" in node:
        return reduce(_either, _inlined(node["oneOf"], document))
    return {key: _inlined(value, document) for key, value in node.items()}


def _either(one, other):
    """Two members of a union as one schema, which has the fields and values of both and requires what both require."""
    merged = one | other
    if "properties" in one and "properties" in other:
        both = one["properties"].keys() & other["properties"].keys()
        shared = {name: _either(one["properties"][name], other["properties"][name]) for name in both}
        merged["properties"] = one["properties"] | other["properties"] | shared
        merged["required"] = [name for name in one.get("required", ()) if name in other.get("required", ())]
    elif "enum" in one and "enum" in other:
        merged["enum"] = one["enum"] + other["enum"]
    elif one != other:
        merged = {"anyOf": [*one.get("anyOf", [one]), *other.get("anyOf", [other])]}
    return merged


def _operation_differences(old, new, where):
    if old["operationId"] != new["operationId"]:  # generated clients name their functions by it
        yield f"{where} has another operationId"
    yield from _schema_differences(_parameters(old), _parameters(new), f"{where} parameters", is_input=True)
    yield from _content_differences(old.get("requestBody", {}), new.get("requestBody", {}), where, is_input=True)
    for status, response in old["responses"].items():
        if status not in new["responses"]:
            yield f"{where} {status} is gone"
        else:
            yield from _content_differences(response, new["responses"][status], f"{where} {status}", is_input=False)


def _parameters(operation):
    """As the schema of one object."""
    named = {f"{each['in']} {each['name']}": each for each in operation.get("parameters", ())}
    return {
        "properties": {name: each["schema"] for name, each in named.items()},
        "required": [name for name, each in named.items() if each.get("required")],
    }


def _content_differences(old, new, where, *, is_input):
    for media_type, content in old.get("content", {}).items():
        today = new.get("content", {}).get(media_type)
        if today is None:
            yield f"{where} {media_type} is gone"
        else:
            yield from _schema_differences(content.get("schema", {}), today.get("schema", {}), where, is_input=is_input)


def _schema_differences(old, new, where, *, is_input):
    """An input must still take all that it took. An answer may take no form that it did not have."""
    if not old or (is_input and not new):  # an empty schema allows anything
        return
    old_forms, new_forms = ({form.get("type"): form for form in each.get("anyOf", [each])} for each in (old, new))
    unmet = old_forms.keys() - new_forms.keys() if is_input else new_forms.keys() - old_forms.keys()
    if unmet and None not in (new_forms if is_input else old_forms):
        yield f"{where} changed its type"
    if is_input and "default" in old and old["default"] != new.get("default"):
        yield f"{where} changed its default"
    for form in old_forms.keys() & new_forms.keys():
        yield from _form_differences(old_forms[form], new_forms[form], where, is_input=is_input)


def _form_differences(old, new, where, *, is_input):
    if "enum" in new and not set(old.get("enum", [None] if is_input else [])) <= set(new["enum"]):
        yield f"{where} lost a value"
    if is_input and _is_narrowed(old, new):
        yield f"{where} has a narrower limit"
    old_required, new_required = set(old.get("required", ())), set(new.get("required", ()))
    for field in sorted(new_required - old_required if is_input else old_required - new_required):
        yield f"{where}/{field} {'became required' if is_input else 'may be left out'}"
    for field, schema in old.get("properties", {}).items():
        if field not in new.get("properties", {}):
            yield f"{where}/{field} is gone"
        else:
            yield from _schema_differences(schema, new["properties"][field], f"{where}/{field}", is_input=is_input)
    if "items" in old:
        yield from _schema_differences(old["items"], new.get("items", {}), f"{where}[]", is_input=is_input)


def _is_narrowed(old, new):
    raised = any(new.get(bound, -math.inf) > old.get(bound, -math.inf) for bound in LOWER_BOUNDS)
    lowered = any(new.get(bound, math.inf) < old.get(bound, math.inf) for bound in UPPER_BOUNDS)
    return raised or lowered or new.get("pattern") not in (None, old.get("pattern"))
