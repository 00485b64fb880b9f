"""The package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxmop

LAYERS = ["mop", "space", "forces", "md", "measure", "systems", "run", "statistics", "analysis"]
LAYERS += ["settings", "store", "lammps", "jobs", "report", "api"]


def test_using_the_package_leaves_the_configuration_of_jax_alone():
    script = (
        "import jax; before = dict(jax.config.values); import jaxmop;"
        "[getattr(jaxmop, name) for name in jaxmop.__all__]; jaxmop.model('bulk');"
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_imports_point_only_towards_the_core():
    root = Path(jaxmop.__file__).parent
    for rank, layer in enumerate(LAYERS):
        for path in (root / layer).rglob("*.py"):
            modules = [
                n.module
                for n in ast.walk(ast.parse(path.read_text()))
                if isinstance(n, ast.ImportFrom)
            ]
            used = {name.split(".")[1] for name in modules if name.startswith("jaxmop.")}
            assert not used & {*LAYERS[rank + 1 :], "cli"}, path


def test_measuring_does_not_know_who_moves_the_atoms():
    for path in (Path(jaxmop.__file__).parent / "measure").glob("*.py"):
        assert "jaxmop.md" not in path.read_text(), path
