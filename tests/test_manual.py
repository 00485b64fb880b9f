"""The manual's links lead somewhere, and it agrees with the code and the stored results."""

import json
import re
from pathlib import Path

import pytest

from jaxmop.analysis.summary import UNITS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "experiments" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_has_its_file_and_its_heading(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_command_of_the_guide_has_a_stored_result():
    text = "".join(page.read_text() for page in ROOT.glob("docs/guide/*.md"))
    lines = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    printed = [line for line in lines if "--out" in line]
    stored = ROOT.glob("experiments/results/guide/*/summary.json")
    assert printed and set(printed) == {json.loads(file.read_text())["ran"] for file in stored}


def test_the_summary_has_one_row_for_each_quantity_with_its_units():
    page = (ROOT / "docs" / "reference" / "summary.md").read_text()
    table = page.partition("## Quantities")[2].partition("\n## ")[0]
    documented = [
        (name, units)
        for names, units in re.findall(r"^\| (`.*?) \| (.*?) \| .+ \|$", table, re.MULTILINE)
        for name in re.findall(r"`(.*?)`", names)
        if "NAME" not in name  # these stand for a family of names
    ]
    assert sorted(documented) == sorted(UNITS.items())
