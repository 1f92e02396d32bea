"""The clinic's list, and what each kind of key is shown."""

import re

import pytest
from playwright.sync_api import expect

from tests.page.browsing import PHONE, assert_fit_to_show, drop, follow, press
from tests.processes.harness import wait_for
from tests.support import ok

pytestmark = pytest.mark.browser
TABLE = "time,glucose (mg/dL)\n2025-03-14 08:00,100\n"


def test_the_most_urgent_come_first_with_their_reasons(clinic, page, visit):
    wait_for(lambda: ok(clinic.client.get("/v1/overview", params={"search": "Hal"}))["items"][0]["week"])
    visit()
    rows = page.locator(".patients tbody tr")
    expect(rows.first).to_contain_text(re.compile("Lou.*Low now.*44 mg/dL"))
    expect(rows.filter(has_text="Hal")).to_contain_text("Little time in range")
    expect(rows.filter(has_text="Sal")).to_contain_text("3 hours agoIt was 112 mg/dL")
    assert_fit_to_show(page, "clinic")
    page.set_viewport_size(PHONE)
    assert_fit_to_show(page, "clinic-phone")

    page.get_by_role("button", name="No recent data").click()
    expect(rows.filter(has_text="Lou")).to_have_count(0)
    page.get_by_label("Search").fill("sal")
    expect(rows).to_have_count(1)
    page.get_by_role("link", name="Sal").press("Enter")
    expect(page.get_by_role("heading", name="Sal")).to_be_focused()
    page.go_back()
    expect(page.get_by_label("Search")).to_have_value("sal")


def test_a_long_list_comes_a_page_at_a_time(clinic, page, visit):
    for number in range(52):
        clinic.add_patient(f"many-{number}")
    visit()
    page.get_by_label("Search").fill("many-")
    expect(page.get_by_role("button", name="Everyone (52)")).to_be_visible()
    expect(page.locator(".patients tbody tr")).to_have_count(50)
    press(page, "Show more")
    expect(page.locator(".patients tbody tr")).to_have_count(52)
    for number in range(52):
        ok(clinic.client.delete(f"/v1/patients/many-{number}"))


def test_a_follower_signs_in_and_can_only_look(clinic, server, page):
    page.goto(server.url)
    press(page, "Sign out")
    page.get_by_label("Your key").fill("wrong")
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("This key does not work.")
    assert_fit_to_show(page, "sign-in")

    page.get_by_label("Your key").fill(clinic.new_key("read", patient_id="high"))
    press(page, "Sign in")
    expect(page.locator(".value")).to_have_text("330")
    expect(page.locator("header, nav").get_by_role("link")).to_have_text(["Glucose", "Report"])
    page.get_by_label("Unit").select_option("mmol/L")
    expect(page.locator(".value")).to_have_text("18.3")
    drop(page, {"a.csv": TABLE})
    expect(page.get_by_role("alert")).to_have_text("Your key lets you look, but not add files.")


def test_a_phones_key_makes_its_patient_but_cannot_delete_them(clinic, page, visit):
    visit(key=clinic.new_key("read", "write", patient_id="newcomer"))
    page.get_by_role("textbox", name="Name").fill("Nia")
    press(page, "Continue to files")
    expect(page.locator("h1")).to_have_text("Nia")
    expect(page.get_by_role("button", name="Delete")).to_have_count(0)
    follow(page, "Glucose")
    expect(page.locator("#now")).to_contain_text("No readings yet")


def test_a_key_that_only_writes_adds_files(clinic, page, visit):
    clinic.add_patient("sender")
    visit(key=clinic.new_key("write", patient_id="sender"))
    drop(page, {"a.csv": TABLE})
    expect(page.locator("#imports")).to_contain_text("Stored.")
    assert len(clinic.get("sender", "readings")["items"]) == 1


def test_a_list_that_cannot_be_refreshed_does_not_look_current(page, visit):
    page.clock.install()
    visit()
    expect(page.locator(".patients")).to_be_visible()
    page.route("**/overview?*", lambda _route: None)  # as after a sleep, when the network has yet to answer
    page.clock.fast_forward("10:00")
    expect(page.locator("#clinic")).to_contain_text("Not up to date", timeout=5000)
    expect(page.get_by_text("most urgent first")).to_have_count(0)
