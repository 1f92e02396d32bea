"""A served Glycast with made-up patients, and what a visitor does with its page."""

import re
import time
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support import days, iso, meals_of, ok, readings_of, trace

SCREENSHOTS = Path(__file__).parents[2] / "build" / "screenshots"
DESKTOP, PHONE = {"width": 1150, "height": 900}, {"width": 360, "height": 740}
MARKUP = '<img src=x onerror="document.title=1">'
STEP_S = 300

# Backticks, field names, version hashes, and what JavaScript prints for a value that is missing.
_PROGRAMMERS_TERMS = re.compile(r"`|\b[a-z]+_[a-z_]+\b|-[0-9a-f]{8}\b|threshold|tenant|undefined|\bnull\b|NaN|\[object")
# The themes differ in colour alone, so one of them is enough for all other rules.
_AXE_OPTIONS_BY_THEME = {"dark": {"runOnly": ["color-contrast", "link-in-text-block"]}, "light": {}}
_DROP = """files => {
    const dropped = new DataTransfer();
    for (const [name, text] of Object.entries(files)) dropped.items.add(new File([text], name));
    return dropped;
}"""


class Clinic:
    """One tenant of a running server."""

    def __init__(self, client, key):
        self.client, self.key = client, key

    def add_patient(self, patient_id, **details):
        details = {"timezone": "UTC", "condition": "type1"} | details
        ok(self.client.put(f"/v1/patients/{patient_id}", json=details))

    def add_simulated(self, patient_id, last_values, *, day_count=1, age_s=60, shift_mg_dl=0, **details):
        """A patient with simulated days, and then these readings, the last of which is `age_s` old."""
        self.add_patient(patient_id, **details)
        end_s = time.time() - age_s
        earlier = days(day_count, end_s - len(last_values) * STEP_S)
        earlier.glucose_mg_dl[:] = (earlier.glucose_mg_dl + shift_mg_dl).clip(41, 399)
        self.add(patient_id, "meals", meals=[meal | {"name": "Porridge"} for meal in meals_of(earlier)])
        self.add(patient_id, "readings", readings=readings_of(earlier) + readings_of(trace(last_values, end_s)))

    def add(self, patient_id, what, **body):
        ok(self.client.post(f"/v1/patients/{patient_id}/{what}", json=body))

    def get(self, patient_id, what="", **params):
        return ok(self.client.get(f"/v1/patients/{patient_id}/{what}".rstrip("/"), params=params))

    def new_key(self, *scopes, patient_id=None):
        return ok(self.client.post("/v1/keys", json={"scopes": scopes, "patient_id": patient_id}))["key"]


def ago(minutes):
    return iso(time.time() - 60 * minutes)


def settle(page):
    expect(page.locator("h1")).to_be_visible()
    expect(page.get_by_text("Loading…").filter(visible=True)).to_have_count(0)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def drop(page, files):
    """`files` has the text of each, by its name."""
    page.dispatch_event("body", "drop", {"dataTransfer": page.evaluate_handle(_DROP, files)})


def assert_fit_to_show(page, name):
    """In plain words, no wider than the window, and accessible in both themes. It leaves a screenshot of each."""
    settle(page)
    assert _PROGRAMMERS_TERMS.findall(page.locator("main").inner_text()) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    for theme, rules in _AXE_OPTIONS_BY_THEME.items():
        page.emulate_media(color_scheme=theme)
        expect(page.locator("html")).to_have_attribute("data-theme", theme)
        page.screenshot(path=SCREENSHOTS / f"{name}-{theme}.png", full_page=True)
        results = Axe().run(page, options={"resultTypes": ["violations"]} | rules)
        assert results.violations_count == 0, results.generate_report()
