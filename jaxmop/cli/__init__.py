"""The `jaxmop` command: arguments, messages and exit codes."""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import jaxmop
from jaxmop.cli import lammps, launch, runs
from jaxmop.cli.common import warn
from jaxmop.cli.watcher import watching
from jaxmop.errors import InputError, RunError, Stopped

app = typer.Typer(
    help="Molecular dynamics with stress on finite faces, by the Method of Planes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (*lammps.COMMANDS, *runs.COMMANDS):
    app.command()(command)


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


def main() -> None:
    launch.prepare_memory(sys.argv[1:])
    warnings.showwarning = warn
    # Figures go to files. A notebook's backend may not even exist in this environment.
    os.environ["MPLBACKEND"] = "agg"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack "±"
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with watching():
            app(prog_name="jaxmop")
    except Stopped as stop:
        typer.echo(str(stop), err=True)
        sys.exit(128 + stop.signal)
    except (InputError, RunError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python spends a second on collecting garbage as it exits
