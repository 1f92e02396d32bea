"""The manual's lists of codes and settings are those of the code. tests/api/http/test_errors.py raises each error."""

import ast
import re

from app import errors
from app.api.http import codes, unknown_parameters
from app.records.kinds import ENTRY_KINDS
from tests.manual.pages import ROOT, documented_errors, first_cells, section_of
from tests.release import interface

ERROR_CLASSES = {each.__name__ for each in errors.GlycastError.__subclasses__()} | {"GlycastError", "SecretKeyError"}
# A command prints their sentence alone, or they are caught on the way, so no answer holds them.
UNSEEN_ERRORS = {
    *("backup_failed", "bad_dataset", "bad_name", "bad_prior", "bad_setting", "cannot_listen", "database_not_empty"),
    *("database_refused", "database_too_old", "embedded_failed", "file_exists", "fit_failed", "not_personal"),
    *("older_release_running", "tenant_not_found", "unknown_schema"),
}
# Their codes are not written out in a call of an error class.
COMPOSED_ERRORS = {
    *(code for kind in ENTRY_KINDS for code in (f"{kind.noun}_not_found", f"duplicate_{kind.noun}")),
    *("method_not_allowed", "job_interrupted"),
}


def codes_given_to(names):
    """The first argument of each call of these classes or functions, where it is written out."""
    found = set()
    for path in (ROOT / "app").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_such_a_call = isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in names
            if is_such_a_call and node.args and isinstance(node.args[0], ast.Constant):
                found.add(node.args[0].value)
    return found


def test_the_errors_are_those_that_the_code_raises():
    documented = {code for _, code in documented_errors()} | set(
        first_cells(section_of("docs/errors.md", "Failed jobs"))
    )
    assert documented == (codes_given_to(ERROR_CLASSES) | COMPOSED_ERRORS) - UNSEEN_ERRORS


def test_the_warnings_are_those_that_the_code_gives():
    given = codes_given_to({"Notice", "notice", "notify"}) | {unknown_parameters._CODE}
    assert sorted(first_cells(section_of("docs/errors.md", "Warnings"))) == sorted(given)


def test_the_document_lists_the_codes_of_the_manual():
    headings = {"JobFailureCode": "Failed jobs", "DeliveryErrorCode": "Failed deliveries", "WarningCode": "Warnings"}
    documented = {name: first_cells(section_of("docs/errors.md", heading)) for name, heading in headings.items()}
    documented["ProblemCode"] = ["internal_error", *(code for _, code in documented_errors())]
    for name, of_manual in documented.items():
        assert sorted(codes.CODES[name]) == sorted(of_manual)


def test_the_settings_and_their_defaults_are_those_of_the_code():
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \|", section_of("docs/settings.md", "Settings"), re.MULTILINE)
    settings = interface.settings()
    assert sorted(name for name, _ in rows) == sorted(settings)
    with_default = {name: f"`{default}`" for name, default in settings.items() if default}
    assert {name: default for name, default in rows if name in with_default} == with_default
