"""The one-page report."""

import re

import pypdfium2
import pytest
from playwright.sync_api import expect

from tests.page.browsing import PHONE, SCREENSHOTS, assert_fit_to_show, press
from tests.support import NOON_S, calm, iso, ok, readings_of, trace

pytestmark = pytest.mark.browser


def assert_prints_on_one_page(page, name):
    for paper in ("A4", "Letter"):
        document = pypdfium2.PdfDocument(page.pdf(format=paper))
        document[0].render(scale=1.5).to_pil().save(SCREENSHOTS / f"{name}-{paper}.png")
        assert len(document) == 1, paper
        assert "gives no dosing advice" in " ".join(document[0].get_textpage().get_text_range().split())


def test_it_has_the_standard_parts_and_prints_on_one_page(page, visit):
    visit("low", "report")
    expect(page.locator(".ranges tbody tr")).to_have_count(5)
    expect(page.locator(".days [role=slider]")).to_have_count(14)
    expect(page.locator("#percentile-chart .median")).to_have_attribute("d", re.compile("^M0,.*L100,"))
    assert_fit_to_show(page, "report")
    page.emulate_media(color_scheme="dark")
    assert_prints_on_one_page(page, "report")


def test_the_longest_report_also_prints_on_one_page_from_a_phone(clinic, page, visit):
    clinic.add_simulated("x" * 128, calm(3), label="Wolfeschlegel " * 14, unit="mmol/L")
    page.set_viewport_size(PHONE)
    visit("x" * 128, "report")
    expect(page.locator(".sheet .warnings")).to_contain_text("may not be typical")
    assert_fit_to_show(page, "report-phone")
    assert_prints_on_one_page(page, "longest-report")


def test_an_old_record_is_reported_up_to_its_end_in_its_own_zone(clinic, page, visit):
    clinic.add_patient("old", timezone="Pacific/Auckland")  # where noon in UTC is the next day's midnight
    values = [50] * 2 + [60] * 3 + [120] * 75 + [200] * 16 + [300] * 4
    clinic.add("old", "readings", readings=readings_of(trace(values, NOON_S + 3600)))
    visit("old", "report")
    expect(page.locator(".sheet-heading")).to_contain_text("6 Jun 2025 to 19 Jun 2025")
    expect(page.locator(".ranges tbody tr")).to_have_text(
        [
            "Very highover 2504.0%Under 5%Met",
            "High181–25016%Under 25% with very highMet (20%)",
            "In range70–18075%Over 70%Met",
            "Low54–693.0%Under 4% with very lowNot met (5.0%)",
            "Very lowunder 542.0%Under 1%Not met",
        ]
    )
    page.locator("#day-2025-06-19").focus()
    expect(page.locator("#day-2025-06-19")).to_have_attribute("aria-valuetext", "00:00. High: 200 mg/dL")

    page.get_by_label("Last day").fill("2025-05-01")
    press(page, "Show")
    expect(page.locator("#report")).to_contain_text("There are no readings in these 14 days.")


def test_it_names_each_zone_of_a_fortnight_with_a_journey(clinic, page, visit):
    clinic.add_patient("flown")
    journey = {"timezone": "Asia/Tokyo", "timezone_from": iso(NOON_S - 60)}
    ok(clinic.client.patch("/v1/patients/flown", json=journey))
    clinic.add("flown", "readings", readings=readings_of(trace(calm(6))))
    visit("flown", "report")
    assert "Times are in UTC, then Asia/Tokyo." in page.locator(".sheet-heading").inner_text()
