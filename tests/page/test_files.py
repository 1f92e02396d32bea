"""Dropping files, and renaming and deleting a patient."""

import re

import pytest
from playwright.sync_api import expect

from tests.page.browsing import MARKUP, ago, assert_fit_to_show, drop, follow, press, settle
from tests.support import calm, iso, ok, problem

pytestmark = pytest.mark.browser
READINGS = [f"{iso(1_741_939_200 + 300 * index)},{value},7" for index, value in enumerate(calm(20))]
EXPORT = "\n".join(["time,glucose (mg/dL),Steps", *READINGS, "2025-03-14T12:00:00Z,9000,7"])
MEALS = "time,carbs (g)\n2025-03-14T08:30:00Z,45\n"


def outcome(page, name):
    return page.locator(".import", has=page.get_by_role("heading", name=name))


def test_the_demo_takes_ones_own_files_into_one_new_patient(server, page):
    page.goto(server.url)
    expect(page.locator(".patients tbody th", has_text="Simulated").nth(4)).to_be_visible()
    page.locator("#patient-simulated").click()
    expect(page.locator(".title")).to_contain_text("Simulated, not a real person")

    drop(page, {"export.csv": EXPORT, "meals.csv": MEALS})
    expect(page.locator("h1")).to_contain_text("New patient")
    expect(outcome(page, "meals.csv").locator("tbody td")).to_have_text(["1", "0", "0"])
    expect(outcome(page, "export.csv").locator("tbody td")).to_have_text(["20", "0", "1"])
    expect(outcome(page, "export.csv")).to_contain_text(re.compile("Row 22: .*Steps"))
    drop(page, {"again.csv": EXPORT})
    expect(outcome(page, "again.csv").locator("tbody td")).to_have_text(["0", "20", "1"])

    follow(page, "See the last day")
    expect(page.locator(".banner")).to_contain_text("14 Mar 2025, 05:35")  # in the browser's zone, New York's
    settle(page)
    expect(page.locator("#trace .mark.meal")).to_have_count(1)


def test_a_file_that_leaves_a_question_open_is_stored_once_it_is_answered(clinic, page, visit):
    clinic.add_patient("asked")
    visit("asked", "files")
    files = {
        "dates.csv": "time,glucose (mg/dL)\n04/03/2025 08:00,101\n",
        "columns.csv": "Wann genau,Wert A\n2025-03-14 08:00,102\n",
        "two.csv": "time,CGM,Sensor glucose\n2025-03-15 08:00,140,103\n",
        MARKUP: "Dear doctor",
    }
    chosen = [{"name": name, "mimeType": "text/csv", "buffer": text.encode()} for name, text in files.items()]
    page.get_by_label("choose them").set_input_files(chosen)
    expect(outcome(page, MARKUP)).to_contain_text("Nothing was stored.")
    assert page.locator("img").count() == 0
    assert_fit_to_show(page, "questions")

    columns, two = outcome(page, "columns.csv"), outcome(page, "two.csv")
    columns.locator("[name=time_column]").select_option("Wann genau")
    press(page, "Day first")
    expect(outcome(page, "dates.csv")).to_contain_text("Stored.")
    for asked, column in ((columns, "Wert A"), (two, "Sensor glucose")):
        asked.locator("[name=glucose_column]").select_option(column)
        asked.get_by_role("button", name="Read the file again").click()
        expect(asked).to_contain_text("Stored.")
    stored = {reading["time"][:10]: reading["glucose"] for reading in clinic.get("asked", "readings")["items"]}
    assert stored == {"2025-03-04": 101, "2025-03-14": 102, "2025-03-15": 103}


def test_a_patient_is_renamed_and_is_deleted_only_after_a_question(clinic, page, visit):
    clinic.add_patient("leaver", weight_kg=70)
    visit("leaver", "files")
    page.get_by_role("textbox", name="Name").fill("Lee")
    press(page, "Save")
    expect(page.locator("h1")).to_have_text("Lee")

    press(page, "Delete this patient…")
    expect(page.get_by_role("dialog")).to_contain_text("Delete Lee?")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert clinic.get("leaver").items() >= {"label": "Lee", "weight_kg": 70, "condition": "type1"}.items()

    press(page, "Delete this patient…")
    press(page, "Delete for good")
    expect(page.locator("h1")).to_have_text("Patients")
    problem(clinic.client.get("/v1/patients/leaver"), 404, "patient_not_found")


def test_renaming_keeps_what_was_changed_elsewhere_meanwhile(clinic, page, visit):
    clinic.add_patient("moved")
    visit("moved", "files")
    changes = {"timezone": "Asia/Tokyo", "timezone_from": ago(5), "condition": "type2"}
    ok(clinic.client.patch("/v1/patients/moved", json=changes))
    for name in ("Mo", "Moe"):
        page.get_by_role("textbox", name="Name").fill(name)
        press(page, "Save")
        expect(page.locator("h1")).to_have_text(name)
        patient = clinic.get("moved")
        assert (patient["timezone"], patient["condition"]) == ("Asia/Tokyo", "type2")


def test_a_waiting_file_is_not_sent_with_the_next_users_key(clinic, page, visit):
    clinic.add_patient("left")
    visit("left", "files")
    held = []
    page.route("**/imports?*", lambda route: held.append(route), times=1)
    with page.expect_request("**/imports?*"):
        drop(page, {"meals.csv": MEALS, "waiting.csv": EXPORT})
    press(page, "Sign out")
    page.get_by_label("Your key").fill(clinic.new_key("write", patient_id="left"))
    press(page, "Sign in")
    expect(page.get_by_role("heading", name="Add files")).to_be_visible()
    held[0].continue_()
    drop(page, {"own.csv": MEALS})  # it is last in the queue
    expect(outcome(page, "own.csv").locator("tbody td")).to_have_text(["0", "1", "0"])
    assert clinic.get("left", "readings")["items"] == []
