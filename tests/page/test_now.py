"""A patient's main view."""

import re
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from tests.page.browsing import MARKUP, PHONE, SCREENSHOTS, ago, assert_fit_to_show, follow, press, settle
from tests.processes.harness import family, wait_for
from tests.support import NOON_S, calm, codes, days, iso, meals_of, ok, readings_of, trace

pytestmark = pytest.mark.browser


def test_a_low_comes_first_with_its_word_arrow_and_age(clinic, page, visit):
    visit("low")
    taken = datetime.fromisoformat(clinic.get("low", "now")["last_reading"]["time"])
    glance = page.locator(".glance.current.very_low")
    expect(glance.locator(".value")).to_have_text("44")
    expect(glance.locator(".arrow")).to_be_visible()
    expect(glance).to_contain_text("Very lowFalling slowly")
    expect(glance).to_contain_text(f"ago, at {taken.astimezone(ZoneInfo('Asia/Kolkata')):%H:%M}")
    expect(page.locator("#now")).to_contain_text("Left alone, the low may last")
    expect(page.locator(".outlook.no-action")).to_contain_text("If you do nothing")
    for drawn in (".line.no-action", ".band.likely", ".mark.bolus"):
        expect(page.locator(f"#trace {drawn}")).to_have_count(1)
    expect(page.locator("#night")).to_contain_text("Glucose is low already.")
    first_day = datetime.now(ZoneInfo("Asia/Kolkata")).date() - timedelta(days=13)
    shares = clinic.get("low", "summary", **{"from": first_day.isoformat()})["time_in_ranges"]
    told = re.search(r"([\d.]+)% of the time was under 70", page.locator("#ranges").inner_text())
    assert float(told[1]) == pytest.approx(100 * (shares["low"] + shares["very_low"]), abs=0.6)
    assert_fit_to_show(page, "low")


def test_a_high_fits_a_phone(page, visit):
    page.set_viewport_size(PHONE)
    visit("high")
    expect(page.locator(".glance.current.very_high")).to_contain_text(re.compile("330.*Very high"))
    assert_fit_to_show(page, "high-phone")


def test_a_stale_reading_never_looks_current_and_its_last_day_can_be_seen(page, visit):
    visit("stale")
    expect(page.locator(".glance.unknown")).to_contain_text(re.compile("No recent reading.*112 mg/dL.*3 hours ago"))
    expect(page.locator(".value, .arrow, .outlook")).to_have_count(0)
    assert_fit_to_show(page, "stale")

    follow(page, "Look at the last day with readings")
    expect(page.locator(".banner")).to_contain_text("This is not now.")
    expect(page.locator(".glance.past .value")).to_have_text("112")
    expect(page.locator("#trace .mark.meal").first).to_be_attached()
    expect(page.locator("#trace .mark.flag").first).to_be_attached()
    press(page, "− 1 hour")
    expect(page.locator("#trace .legend")).to_contain_text("What really happened")
    follow(page, "Back to now")
    expect(page.locator(".glance.unknown")).to_be_visible()


def test_delayed_alerts_are_shown_whatever_the_readings_until_the_worker_is_back(server, clinic, page, visit):
    clinic.add_simulated("watched", calm(6))
    clinic.add_simulated("watched-stale", calm(6), age_s=3600)
    for name in ("watched", "watched-stale"):
        ok(clinic.client.put(f"/v1/patients/{name}/alerts", json={"low": {"glucose": 70}}))
    warning = page.locator("#now .warnings .urgent", has_text="Alerts are delayed")
    (worker,) = (each for each in family(server.pid) if "worker" in each.cmdline())
    worker.suspend()
    try:
        time.sleep(32)
        visit("high")  # who has no rules
        expect(warning).to_have_count(0)
        for name in ("watched-stale", "watched"):
            visit(name)
            expect(warning).to_be_visible()
        assert_fit_to_show(page, "alerts-delayed")
    finally:
        worker.resume()
    wait_for(lambda: "alerts_delayed" not in codes(clinic.get("watched", "now")))
    visit("watched")
    expect(warning).to_have_count(0)


def test_a_patient_without_readings_is_told_how_to_begin(page, visit):
    visit("empty")
    expect(page.locator("#now")).to_contain_text("No readings yet")
    expect(page.get_by_role("link", name="Add files")).to_be_visible()
    assert_fit_to_show(page, "empty")


def test_it_updates_by_itself_and_says_when_it_cannot(clinic, page, visit):
    clinic.add_simulated("live", calm(10), age_s=330)
    page.clock.install()
    visit("live")
    expect(page.locator(".value")).to_have_text("111")
    page.locator("#trace-chart").focus()
    clinic.add("live", "readings", readings=[{"time": ago(0), "glucose": "Low"}])
    page.clock.fast_forward("00:31")
    expect(page.locator(".value")).to_have_text("LOW")
    expect(page.locator("#trace-chart")).to_be_focused()

    page.context.set_offline(True)
    page.clock.fast_forward("00:31")
    expect(page.locator("#now")).to_contain_text("Not up to date")
    expect(page.locator(".value, .outlook")).to_have_count(0)
    page.context.set_offline(False)
    expect(page.locator(".value")).to_have_text("LOW")

    page.route("**/now?*", lambda _route: None)  # as after a sleep, when the network has yet to answer
    page.clock.fast_forward("10:00")
    expect(page.locator("#now")).to_contain_text("Not up to date")


def test_the_trace_tells_its_values_to_keys_mouse_and_finger(page, visit):
    visit("low")
    chart, readout = page.locator("#trace-chart"), page.locator("#trace .readout")
    chart.focus()
    expect(readout).to_contain_text("Very low: 44 mg/dL")
    chart.press("ArrowLeft")
    expect(chart).to_have_attribute("aria-valuetext", re.compile("51 mg/dL"))
    chart.press("End")
    expect(readout).to_contain_text("If you do nothing")
    chart.hover(position={"x": 100, "y": 100})
    expect(readout).not_to_contain_text("Most likely")
    chart.tap(position={"x": chart.bounding_box()["width"] - 60, "y": 100})
    expect(readout).to_contain_text("Most likely")


def test_risks_meals_and_details_give_the_apis_figures(clinic, page, visit):
    clinic.add_patient("eater", timezone="Europe/London")
    history = days(9)
    clinic.add("eater", "meals", meals=[meal | {"name": "Porridge"} for meal in meals_of(history)])
    clinic.add("eater", "readings", readings=readings_of(history))
    evening = "2025-06-17T22:00"
    visit("eater")
    page.get_by_label("Go to a time in Europe/London").fill(evening)
    press(page, "Go")
    expect(page.locator(".banner")).to_contain_text("17 Jun 2025, 22:00")
    for panel, route in (("#night", "night-risk"), ("#week", "hypo-risk")):
        percent = int(re.search(r"\d+", page.locator(f"{panel} .chance").inner_text())[0])
        assert percent == pytest.approx(100 * clinic.get("eater", route, at=evening)["probability"], abs=1)
    expect(page.locator("#night")).to_contain_text("On a typical night")

    page.get_by_label("Carbs, g").fill("60")
    press(page, "Show the curve")
    answer = ok(clinic.client.post("/v1/patients/eater/meal-forecast", json={"carbs_g": 60, "at": evening}))
    peak = re.search(r"peaks at (\d+) mg/dL", page.locator("#meal p", has_text="peaks").inner_text())
    assert int(peak[1]) == pytest.approx(answer["peak"], abs=0.5)

    page.locator("#meal-picker").select_option("Porridge")
    expect(page.locator("#past-meals")).to_contain_text("glucose usually changed by +")
    assert_fit_to_show(page, "looking-back")
    page.get_by_text("Details: accuracy").click()
    expect(page.locator("#models")).to_contain_text(answer["model"]["version"])
    expect(page.locator("#models")).to_contain_text("The aim is 90%")
    page.locator("details").screenshot(path=SCREENSHOTS / "details.png")


def test_risks_are_shown_only_to_someone_who_may_take_insulin(clinic, page, visit):
    clinic.add_simulated("diet", calm(4), day_count=8, condition="prediabetes")
    visit("diet")
    expect(page.locator("#ranges")).to_contain_text("In range")
    for title in ("Tonight", "The week ahead"):
        expect(page.get_by_role("heading", name=title)).to_be_hidden()
    clinic.add("diet", "insulin", doses=[{"time": ago(600), "units": 20, "kind": "basal"}])
    visit("diet")
    expect(page.locator("#week .chance")).to_be_visible()
    expect(page.get_by_role("heading", name="Tonight")).to_be_visible()
    baseline = clinic.get("diet", "hypo-risk")["baseline"]
    expect(page.locator("#week")).to_contain_text(f"with type 1 diabetes the chance is {baseline:.0%}. Against that:")


def test_times_follow_the_patients_journeys(clinic, page, visit):
    clinic.add_patient("traveller")
    journey = {"timezone": "Asia/Tokyo", "timezone_from": iso(NOON_S - 60)}
    ok(clinic.client.patch("/v1/patients/traveller", json=journey))
    clinic.add("traveller", "readings", readings=readings_of(trace([100, 101])))
    visit("traveller")
    follow(page, "Look at the last day with readings")
    chart = page.locator("#trace-chart")
    expect(chart).to_have_attribute("aria-valuetext", "18 Jun, 21:00. In range: 101 mg/dL")
    chart.press("ArrowLeft")
    expect(chart).to_have_attribute("aria-valuetext", "18 Jun, 11:55. In range: 100 mg/dL")


def test_the_unit_and_the_theme_are_remembered(clinic, page, visit):
    clinic.add_simulated("metric", calm(6, 180))
    visit("metric")
    page.get_by_label("Unit").select_option("mmol/L")
    expect(page.locator(".glance.in_range .figure")).to_have_text("10.0mmol/L")
    assert clinic.get("metric")["unit"] == "mmol/L"
    page.evaluate("localStorage.clear()")
    press(page, "Dark")
    page.reload()
    settle(page)
    expect(page.locator(".glance .figure")).to_have_text("10.0mmol/L")
    expect(page.locator("html")).to_have_attribute("data-theme", "dark")
    assert "mg/dL" not in page.locator("main").inner_text()


def test_labels_and_meal_names_stay_text(clinic, page, visit):
    label = MARKUP + "W" * 150
    clinic.add_simulated("marked", calm(6), label=label)
    clinic.add("marked", "meals", meals=[{"time": ago(1), "carbs_g": 10, "name": MARKUP}])
    page.set_viewport_size(PHONE)
    for tab, shown_in in ((None, ".patients"), ("report", ".sheet"), ("now", "h1")):
        visit(tab and "marked", tab)
        expect(page.locator(shown_in)).to_contain_text(label)
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    page.locator("#trace-chart").focus()
    expect(page.locator("#trace .readout")).to_contain_text(MARKUP)
    expect(page.locator("#past-meals table")).to_contain_text(MARKUP)
    assert (page.locator("img").count(), page.title()) == (0, "Glycast")
