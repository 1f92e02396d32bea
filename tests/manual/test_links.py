"""Every link within the project leads somewhere."""

import re

import pytest

from tests.manual.pages import PAGES, ROOT, name_of, prose_of


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_and_anchors_resolve(page):
    links = [link for link in re.findall(r"\]\(([^)]+)\)", prose_of(page)) if "://" not in link]
    assert [link for link in links if not resolves(page, link)] == []


def test_the_pages_that_the_code_names_exist():
    sources = [path for folder in ("app", "benchmarks", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = {
        name for path in [*sources, ROOT / "Makefile"] for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())
    }
    assert "docs/models.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []
