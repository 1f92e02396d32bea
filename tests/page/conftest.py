"""One demo server and one headless Chromium for all of the page's tests. Screenshots go to build/screenshots."""

import os
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.page.browsing import DESKTOP, Clinic, ago, settle
from tests.processes.harness import Deployment, connect

expect.set_options(timeout=30_000)


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("page")) as deployment:
        server = deployment.serve("--demo")
        connect(server).close()
        server.key = deployment.key("clinic")
        yield server


@pytest.fixture(scope="package")
def clinic(server):
    """Its patients `low`, `high`, `stale` and `empty` are only looked at. A test that changes one makes its own."""
    with closing(connect(server, server.key)) as client:
        clinic = Clinic(client, server.key)
        falling = [112, 108, 101, 94, 86, 79, 72, 65, 58, 51, 44]
        clinic.add_simulated("low", falling, day_count=15, shift_mg_dl=-32, label="Lou", timezone="Asia/Kolkata")
        clinic.add("low", "insulin", doses=[{"time": ago(80), "units": 5, "kind": "bolus"}])
        clinic.add_simulated("high", [318, 321, 322, 326, 327, 330], day_count=8, shift_mg_dl=190, label="Hal")
        clinic.add_simulated("stale", [110, 111, 112], age_s=3 * 3600, label="Sal")
        clinic.add_patient("empty", label="Em")
        yield clinic


@pytest.fixture(scope="package")
def browser():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    assert chromium, "Install Chromium, or set CHROMIUM to its path."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser
        browser.close()


@pytest.fixture
def page(server, browser):
    """A script's error, a breach of the security policy or a request to another host fails the test."""
    context = browser.new_context(viewport=DESKTOP, timezone_id="America/New_York", has_touch=True)
    page = context.new_page()
    trouble = []
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and trouble.append(message.text))
    page.on("request", lambda request: request.url.startswith((server.url, "data:")) or trouble.append(request.url))
    yield page
    context.close()
    assert trouble == []


@pytest.fixture
def visit(server, clinic, page):
    """Open a view of a patient, or with none the first view, in a tab that holds a key."""

    def visit(patient_id=None, tab="now", key=clinic.key):
        page.goto(f"{server.url}/healthz")
        page.evaluate("key => sessionStorage.setItem('key', key)", key)
        page.goto(f"{server.url}/#/{tab}?id={patient_id}" if patient_id else server.url)
        settle(page)

    return visit
