"""The manual's links lead somewhere, and the guide's commands are those that were run."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_has_its_file_and_its_heading(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_command_of_the_guide_has_a_stored_result():
    text = "".join(page.read_text() for page in ROOT.glob("docs/guide/*.md"))
    printed = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    stored = ROOT.glob("experiments/results/guide/*/summary.json")
    assert printed and set(printed) == {json.loads(file.read_text())["ran"] for file in stored}
