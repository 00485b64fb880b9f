"""These tests need GROMACS and MDAnalysis."""

import shutil
from importlib.util import find_spec

import pytest


def pytest_runtest_setup():
    if not (shutil.which("gmx") and find_spec("MDAnalysis")):
        pytest.skip("needs the command gmx, and the extra gromacs")
