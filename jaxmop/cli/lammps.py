"""The commands that measure what LAMMPS moves."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmop
from jaxmop.cli.common import Out, Set, Walltime, assignments, conclude, settings_from
from jaxmop.cli.startup import start_jax
from jaxmop.settings import load, rules

_FLUID = "The LAMMPS group whose inner forces are the stress; may be all."
Variables = Annotated[
    list[str] | None,
    typer.Option("--var", metavar="NAME=VALUE", help="A variable of the script, as lmp -var."),
]


def _changes(texts: list[str] | None) -> dict[str, Any]:
    return {key: load.parse_value(text) for key, text in assignments(texts, "--set").items()}


def leads() -> bool:
    """Whether this is the first process of an MPI job, or alone. The others are silenced."""
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
    if next((os.environ[name] for name in names if name in os.environ), "0") == "0":
        return True
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    return False


def attach(
    script: Annotated[Path, typer.Argument(help="A LAMMPS input script, as it is.")],
    fluid: Annotated[str, typer.Option(metavar="GROUP", help=_FLUID)],
    sample: Annotated[str, typer.Option(metavar="TIME", help='"1 ns", or a number of steps.')],
    out: Out,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="grid.*, precision or checkpoint_every."),
    ] = None,
    skip_runs: Annotated[
        bool, typer.Option("--skip-runs", help="Skip the script's own runs and minimisations.")
    ] = False,
    variables: Variables = None,
    relax: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="First go on until steady, at most this long."),
    ] = None,
    until: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=ERROR", help='End at this standard error: viscosity="2 %".'),
    ] = None,
    max_walltime: Walltime = None,
) -> None:
    """Run a LAMMPS script, then go on and measure. Repeating the command resumes it."""
    first = leads()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python would wait for the script's run to end
    start_jax()
    result = jaxmop.attach(
        script,
        fluid,
        sample=sample,
        out=out,
        set=_changes(changes),
        variables=assignments(variables, "--var"),
        skip_runs=skip_runs,
        relax=relax,
        until=assignments(until, "--until"),
        max_walltime=max_walltime,
        progress=True,
    )
    if first or not result.finished:
        conclude(result, out)


def analyze(
    trajectory: Annotated[
        list[Path],
        typer.Argument(help="LAMMPS text dumps, compressed or not, or a quoted pattern."),
    ],
    out: Out,
    config: Annotated[
        Path | None, typer.Option(help="Settings: units, species, pairs and the grid.")
    ] = None,
    script: Annotated[
        Path | None, typer.Option(help="In place of --config: the LAMMPS script of the dump.")
    ] = None,
    fluid: Annotated[str | None, typer.Option(metavar="GROUP", help=_FLUID)] = None,
    changes: Set = None,
    variables: Variables = None,
) -> None:
    """Measure the fields of a LAMMPS trajectory."""
    rules.require((config is None) != (script is None), "Give either --config or --script")
    settings = None if config is None else settings_from(str(config), changes)
    start_jax()
    result = jaxmop.analyze(
        trajectory,
        settings,
        out,
        script=script,
        fluid=fluid,
        variables=assignments(variables, "--var"),
        set=None if settings else _changes(changes),
        progress=True,
    )
    conclude(result, out)


COMMANDS: tuple[Any, ...] = (attach, analyze)
