"""The commands for our own engine."""

import math
from typing import Annotated, Any

import typer

import jaxmop
from jaxmop.cli.common import (
    Batch,
    Distributed,
    Folder,
    From,
    Out,
    Set,
    System,
    Walltime,
    assignments,
    conclude,
    settings_from,
)
from jaxmop.cli.startup import start_jax
from jaxmop.settings import load, rules


def _values(text: str) -> list[Any]:
    listed = load.parse_value(f"[{text}]")
    return (
        listed if isinstance(listed, list) else [load.parse_value(part) for part in text.split(",")]
    )


def run(
    system: System, out: Out, changes: Set = None, start: From = None, max_walltime: Walltime = None
) -> None:
    """Run a system. Repeating the command goes on from its last checkpoint."""
    settings = settings_from(system, changes, start)
    rules.check_for_run(settings)
    start_jax()
    conclude(jaxmop.simulate(settings, out, max_walltime=max_walltime, progress=True), out)


def new(name: Annotated[str, typer.Argument(help=", ".join(load.preset_names()))]) -> None:
    """Print a built-in system as commented TOML."""
    typer.echo(load.preset_text(name), nl=False)


def resume(
    directory: Folder,
    extend: Annotated[str | None, typer.Option(help='Sample this much further: "10 ns".')] = None,
    max_walltime: Walltime = None,
    batch: Batch = None,
    distributed: Distributed = False,
) -> None:
    """Go on with a run or a sweep."""
    from jaxmop.jobs.design import read_design

    design = directory / "sweep.json"
    rules.require(
        design.exists() or not distributed, "--distributed: only a sweep can use several processes"
    )
    start_jax(max(map(len, read_design(design)[1])) if design.exists() else 1, distributed)
    conclude(
        jaxmop.resume(
            directory, extend=extend, max_walltime=max_walltime, progress=True, batch=batch
        ),
        directory,
    )


def report(directory: Folder) -> None:
    """Write the results from the newest checkpoint, also while the run goes on."""
    from jaxmop.api import stored

    conclude(stored.report(directory), directory, stopping=False)


def sweep(
    system: System,
    out: Out,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2,...", help="A key and its values; may be repeated."),
    ] = None,
    replicas: Annotated[
        int, typer.Option(min=1, help="Runs of each combination, with different seeds.")
    ] = 1,
    changes: Set = None,
    start: From = None,
    max_walltime: Walltime = None,
    batch: Batch = None,
    distributed: Distributed = False,
) -> None:
    """Run every combination of values at once, on all devices."""
    settings = settings_from(system, changes, start)
    values = {key: _values(text) for key, text in assignments(vary, "--vary").items()}
    start_jax(replicas * math.prod(map(len, values.values())), distributed)
    conclude(
        jaxmop.sweep(
            settings,
            values,
            out,
            replicas=replicas,
            max_walltime=max_walltime,
            progress=True,
            batch=batch,
        ),
        out,
    )


COMMANDS: tuple[Any, ...] = (run, new, resume, report, sweep)
