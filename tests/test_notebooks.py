"""The notebooks run, at a small size."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
pytestmark = pytest.mark.notebooks


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_something(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMOP_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    notebook = NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute()
    assert any("data" in output for output in notebook.cells[-1].outputs)
