"""The page in headless Chromium. Screenshots go to build/screenshots."""

import os
import re
import shutil
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.processes.harness import Deployment, connect, wait_for
from tests.support import days, iso, ok

pytestmark = pytest.mark.browser
SCREENSHOTS = Path(__file__).parents[2] / "build" / "screenshots"
MARKUP = '<img src=x onerror="document.title=1">'
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("page")) as deployment:
        server = deployment.serve("--demo")
        connect(server)
        server.key = re.search(r"gly_\w+", server.log.read_text())[0]
        server.client = connect(server, server.key)
        wait_for(lambda: server.client.get("/v1/patients/simulated/forecast").json()["model"]["personal"])
        yield server


@pytest.fixture
def page(site):
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    assert chromium, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, trouble = browser.new_page(viewport={"width": 1150, "height": 900}), []
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: request.url.startswith(site.url) or trouble.append(request.url))
        page.goto(site.url)
        expect(page.locator("#accuracy td").first).to_be_visible()
        yield page
        browser.close()
    assert trouble == []


def sign_in(page, key):
    page.get_by_label("API key").fill(key)
    page.get_by_role("button", name="Use key").click()


def test_the_demo_opens_on_its_patient(page):
    expect(page.locator("#day")).to_contain_text("simulated")
    for drawn in ("#day .band", "#day .meal", "#day .flag", "#meal .band", "#profile .band", "#risk li"):
        expect(page.locator(drawn).first).to_be_visible()
    page.screenshot(path=SCREENSHOTS / "patient.png", full_page=True)


def test_going_back_a_meal_and_the_unit(page):
    assert page.locator("#forecast .later").get_attribute("d") == ""
    page.get_by_role("button", name="− day").click()
    expect(page.locator("#forecast .later")).to_have_attribute("d", re.compile("L"))
    expect(page.locator("#moment")).not_to_contain_text("live")
    page.get_by_label("Unit").select_option("mmol/L")
    expect(page.locator("#forecast")).to_contain_text(re.compile(r"\d\.\d mmol/L"))
    expect(page.locator("#meal")).to_contain_text("mmol/L")
    before = page.locator("#meal p").first.text_content()
    page.get_by_label("Carbs").fill("120")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("#meal p").first).not_to_have_text(before)
    page.screenshot(path=SCREENSHOTS / "replay.png", full_page=True)


def test_it_fits_a_phone_and_names_stay_text(site, page):
    ok(
        site.client.post(
            "/v1/patients/simulated/meals",
            json={"meals": [{"time": iso(time.time() - 9000), "carbs_g": 1, "name": MARKUP}]},
        )
    )
    page.set_viewport_size({"width": 360, "height": 740})
    page.reload()
    expect(page.locator("#day title", has_text=MARKUP)).to_have_count(1)
    expect(page.locator("#accuracy td").first).to_be_visible()
    assert (page.locator("img").count(), page.evaluate("document.documentElement.scrollWidth")) == (0, 360)
    page.screenshot(path=SCREENSHOTS / "phone.png", full_page=True)


def test_a_dropped_file_makes_a_patient_who_is_then_ranked(site, page):
    history = days(2, 1_743_930_000)  # 4 to 6 April, which fit both date orders
    rows = [
        f"{time.strftime('%d/%m/%Y %H:%M', time.gmtime(t))},{g}"
        for t, g in zip(history.time_s, history.glucose_mg_dl, strict=True)
    ]
    sign_in(page, "wrong")
    expect(page.locator("#message")).to_contain_text("not revoked")
    sign_in(page, site.key)
    expect(page.locator("#patient")).to_be_visible()
    make = "text => { const sent = new DataTransfer(); sent.items.add(new File([text], 'Ann.csv')); return sent; }"
    page.dispatch_event(
        "body", "drop", {"dataTransfer": page.evaluate_handle(make, "\n".join(["time,glucose mg/dL", *rows]))}
    )
    expect(page.locator("#message")).to_contain_text("Choose one under Dates")
    page.get_by_label("Dates").select_option("dmy")
    expect(page.locator("#message")).to_contain_text(f"{len(rows)} readings")
    expect(page.locator("#moment")).to_contain_text("6 Apr 2025")
    expect(page.locator("#forecast .band")).to_be_visible()
    expect(page.locator("#risk")).to_contain_text("70% is needed")

    wait_for(lambda: all(item["computed_at"] for item in ok(site.client.get("/v1/hypo-risk"))["items"]))
    page.get_by_role("button", name="Ranking").click()
    expect(page.locator("#ranking tbody tr")).to_contain_text([re.compile(r"simulated\d+%"), "unknown"])
    page.screenshot(path=SCREENSHOTS / "ranking.png")
    page.get_by_role("button", name="simulated").click()
    expect(page.locator("#moment")).to_contain_text("live")
