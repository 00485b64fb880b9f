"""The commands that measure what LAMMPS moves."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmop
from jaxmop.cli.common import Out, Set, conclude, settings_from
from jaxmop.cli.startup import start_jax


def analyze(
    trajectory: Annotated[
        list[Path],
        typer.Argument(help="LAMMPS text dumps, compressed or not, or a quoted pattern."),
    ],
    config: Annotated[Path, typer.Option(help="Settings: units, species, pairs and the grid.")],
    out: Out,
    changes: Set = None,
) -> None:
    """Measure the fields of a LAMMPS trajectory."""
    settings = settings_from(str(config), changes)
    start_jax()
    conclude(jaxmop.analyze(trajectory, settings, out, progress=True), out)


COMMANDS: tuple[Any, ...] = (analyze,)
