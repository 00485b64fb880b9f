"""The commands that measure what LAMMPS moves."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmop
from jaxmop.cli.common import Out, Set, conclude, settings_from
from jaxmop.cli.startup import start_jax


def analyze(
    trajectory: Annotated[Path, typer.Argument(help="A LAMMPS text dump, which may be gzipped.")],
    config: Annotated[Path, typer.Option(help="Settings: units, species, pairs and the grid.")],
    out: Out,
    changes: Set = None,
) -> None:
    """Measure the fields of a LAMMPS trajectory."""
    settings = settings_from(str(config), changes)
    start_jax()
    conclude(jaxmop.analyze(trajectory, settings, out, progress=True), out)


COMMANDS: tuple[Any, ...] = (analyze,)
