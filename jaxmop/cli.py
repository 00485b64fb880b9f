"""The `jaxmop` command: arguments, messages and exit codes."""

import io
import math
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmop
from jaxmop.errors import InputError, RunError, Stopped
from jaxmop.host import cores
from jaxmop.io import load, rules

app = typer.Typer(
    help="Molecular dynamics with stress on finite faces, by the Method of Planes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

System = Annotated[
    str, typer.Argument(help=f"A TOML file, or one of: {', '.join(load.preset_names())}.")
]
Folder = Annotated[Path, typer.Argument(help="The output directory of a run or a sweep.")]
Out = Annotated[Path, typer.Option(help="The directory for checkpoints and results.")]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help='Change a setting: stage.sample.duration="2 ns".'
    ),
]
From = Annotated[
    Path | None,
    typer.Option("--from", help="Start from the final state of the run in this directory."),
]
Walltime = Annotated[
    str | None, typer.Option(help='Stop cleanly within this time: "11.5 h" or 11:30:00.')
]
Batch = Annotated[
    int | None, typer.Option(min=1, help="The most members that a device takes at once.")
]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Join other processes through jax.distributed.")
]


def _assignments(texts: list[str] | None, option: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        key, equals, value = text.partition("=")
        rules.require(equals and key.strip(), f'{option}: expected KEY=VALUE, got "{text}"')
        rules.require(
            option == "--set" or key.strip() not in found, f"{option}: {key} is given twice"
        )
        found[key.strip()] = value
    return found


def _settings(
    system: str, changes: list[str] | None, start: Path | None = None
) -> "jaxmop.Settings":
    values = {key: load.parse_value(text) for key, text in _assignments(changes, "--set").items()}
    return load.load_settings(system, values | ({"start_from": str(start)} if start else {}))


def _values(text: str) -> list[Any]:
    listed = load.parse_value(f"[{text}]")
    return (
        listed if isinstance(listed, list) else [load.parse_value(part) for part in text.split(",")]
    )


def _start_jax(members: int = 1, distributed: bool = False) -> None:
    """What an application may configure and a library may not."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmop"
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_compilation_cache_max_size", 1 << 29)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if members > 1 and not chosen:  # a member on each core is faster than all cores on each member
        jax.config.update("jax_num_cpu_devices", 1 if distributed else min(members, cores()))
    if distributed:
        # Slurm and Open MPI are detected. Elsewhere these variables say who is who.
        count, index = (os.environ.get(f"JAXMOP_{name}") for name in ("PROCESSES", "PROCESS"))
        jax.config.update("jax_enable_preemption_service", False)  # it would take over SIGTERM
        try:
            jax.distributed.initialize(
                num_processes=int(count) if count else None,
                process_id=int(index) if index else None,
            )
        except ValueError as error:
            raise InputError(
                f"--distributed: {error} Set JAX_COORDINATOR_ADDRESS, JAXMOP_PROCESSES and "
                "JAXMOP_PROCESS."
            ) from None


def _conclude(
    result: "jaxmop.Result | jaxmop.SweepResult", out: Path, stopping: bool = True
) -> None:
    from jaxmop.api.stopping import OUT_OF_TIME
    from jaxmop.run.engine import is_leader

    if stopping and not result.finished:
        typer.echo(f"Stopped at the wall-time limit. To go on: jaxmop resume {out}", err=True)
        raise typer.Exit(128 + OUT_OF_TIME)
    if is_leader():
        if isinstance(result, jaxmop.Result):
            for name, estimate in result.summary.items():
                typer.echo(f"{name:24} {estimate}")
        for text in result.warnings:
            _warn(text)
        typer.echo(f"Report: {out / 'report.html'}")
    if stopping and isinstance(result, jaxmop.SweepResult) and result.failed.all():
        raise RunError("Every member failed.")


@app.command()
def run(
    system: System, out: Out, changes: Set = None, start: From = None, max_walltime: Walltime = None
) -> None:
    """Run a system. Repeating the command goes on from its last checkpoint."""
    settings = _settings(system, changes, start)
    rules.check_for_run(settings)
    _start_jax()
    _conclude(jaxmop.simulate(settings, out, max_walltime=max_walltime, progress=True), out)


@app.command()
def new(name: Annotated[str, typer.Argument(help=", ".join(load.preset_names()))]) -> None:
    """Print a built-in system as commented TOML."""
    typer.echo(load.preset_text(name), nl=False)


@app.command()
def resume(
    directory: Folder,
    extend: Annotated[str | None, typer.Option(help='Sample this much further: "10 ns".')] = None,
    max_walltime: Walltime = None,
    batch: Batch = None,
    distributed: Distributed = False,
) -> None:
    """Go on with a run or a sweep."""
    from jaxmop.api.design import read_design

    design = directory / "sweep.json"
    rules.require(
        design.exists() or not distributed, "--distributed: only a sweep can use several processes"
    )
    _start_jax(max(map(len, read_design(design)[1])) if design.exists() else 1, distributed)
    _conclude(
        jaxmop.resume(
            directory, extend=extend, max_walltime=max_walltime, progress=True, batch=batch
        ),
        directory,
    )


@app.command()
def report(directory: Folder) -> None:
    """Write the results from the newest checkpoint, also while the run goes on."""
    from jaxmop.api import stored

    _conclude(stored.report(directory), directory, stopping=False)


@app.command()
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
    settings = _settings(system, changes, start)
    values = {key: _values(text) for key, text in _assignments(vary, "--vary").items()}
    _start_jax(replicas * math.prod(map(len, values.values())), distributed)
    _conclude(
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


@app.command()
def analyze(
    trajectory: Annotated[Path, typer.Argument(help="A LAMMPS text dump, which may be gzipped.")],
    config: Annotated[Path, typer.Option(help="Settings: units, species, pairs and the grid.")],
    out: Out,
    changes: Set = None,
) -> None:
    """Measure the fields of a LAMMPS trajectory."""
    settings = _settings(str(config), changes)
    _start_jax()
    _conclude(jaxmop.analyze(trajectory, settings, out, progress=True), out)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"jaxmop {jaxmop.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


_warned: set[str] = set()


def _warn(message: object, *_: Any, **__: Any) -> None:
    if str(message) not in _warned:
        _warned.add(str(message))
        typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    warnings.showwarning = _warn
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack "±"
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxmop")
    except Stopped as stop:
        typer.echo(f"{stop} Repeat the command, or use jaxmop resume, to go on.", err=True)
        sys.exit(128 + stop.signal)
    except (InputError, RunError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
