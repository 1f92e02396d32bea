"""The manual's pages, and what the tests read from them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_FENCED = re.compile(r"^```.*?^```$", re.MULTILINE | re.DOTALL)
_SHELL_BLOCK = re.compile(r"^(<!-- not run: .+ -->\n)?```sh\n((?s:.*?))^```$", re.MULTILINE)


def name_of(page):
    return str(page.relative_to(ROOT))


def prose_of(page):
    return _FENCED.sub("", page.read_text())


def commands_of(page):
    """The `sh` blocks in order, but for those under a comment `<!-- not run: why -->`, which readers do not see."""
    return "".join(block for excuse, block in _SHELL_BLOCK.findall(page.read_text()) if not excuse)


def section_of(page_name, heading):
    """The text under a heading of the second level."""
    return (ROOT / page_name).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def first_cells(section):
    """The name in code type that begins each row of a section's tables."""
    return re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)


def documented_errors():
    """Each status and code of a refused request."""
    rows = re.findall(r"^\| `(\w+)` \| (\d{3}) \|", section_of("docs/errors.md", "Errors"), re.MULTILINE)
    return sorted((int(status), code) for code, status in rows)
