"""The commands that measure what another program moves."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import jaxmop
from jaxmop.cli import launch
from jaxmop.cli.common import Out, Set, Walltime, assignments, conclude, settings_from
from jaxmop.settings import load, rules

_FLUID = (
    "The atoms whose inner forces are the stress: a LAMMPS group, or with --topology a selection "
    'such as "not resname GRA". It may be all.'
)
Variables = Annotated[
    list[str] | None,
    typer.Option("--var", metavar="NAME=VALUE", help="A variable of the script, as lmp -var."),
]


def _changes(texts: list[str] | None) -> dict[str, object]:
    return {key: load.parse_value(text) for key, text in assignments(texts, "--set").items()}


def attach(
    script: Annotated[Path, typer.Argument(help="A LAMMPS input script, as it is.")],
    out: Annotated[
        Path | None, typer.Option(help="The directory for checkpoints and results.")
    ] = None,
    rehearse: Annotated[
        bool,
        typer.Option("--try", help="Shorten every run, say what would be measured, keep nothing."),
    ] = False,
    fluid: Annotated[
        list[str] | None,
        typer.Option(metavar="GROUP", help="Groups or types. By default, the atoms that flow."),
    ] = None,
    run: Annotated[
        int | None, typer.Option(metavar="N", help="Measure this run, and not the script's last.")
    ] = None,
    shape: Annotated[
        str | None, typer.Option(help="Such as channel or film, in place of the one recognised.")
    ] = None,
    forces: Annotated[
        str | None,
        typer.Option(
            metavar="segments|atoms", help="By default segments, where they can be proved."
        ),
    ] = None,
    sample: Annotated[
        str | None,
        typer.Option(metavar="TIME", help='Measure one more run instead: "1 ns", or steps.'),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="grid.*, precision or checkpoint_every."),
    ] = None,
    skip_runs: Annotated[
        bool, typer.Option("--skip-runs", help="Skip minimisations and unmeasured runs.")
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
    lammps_flags: Annotated[
        str, typer.Option(metavar="FLAGS", help='For accelerator packages: "-k on g 1 -sf kk".')
    ] = "",
) -> None:
    """Run a LAMMPS script, and measure its last run. Repeating the command resumes it."""
    first = launch.start_beside_lammps()
    rules.require(rehearse or out, "Give --out, the directory for the results; or --try")
    names = ",".join(fluid) if fluid else None
    values = assignments(variables, "--var")
    targets = assignments(until, "--until")
    if rehearse or out is None:
        from jaxmop.engines.lammps.script.rehearsal import try_script
        from jaxmop.engines.lammps.script.request import Request

        request = Request(
            script=str(script),
            fluid=names,
            sample=sample,
            changes=_changes(changes),
            variables=values,
            skip_runs=skip_runs,
            relax=relax,
            until=targets,
            run=run,
            shape=shape,
            forces=forces,
            lammps_flags=lammps_flags,
        )
        try_script(request)
        return
    result = jaxmop.attach(
        script,
        names,
        run=run,
        shape=shape,
        forces=forces,
        sample=sample,
        out=out,
        set=_changes(changes),
        variables=values,
        skip_runs=skip_runs,
        relax=relax,
        until=targets,
        max_walltime=max_walltime,
        progress=True,
        lammps_flags=lammps_flags,
    )
    if first or not result.finished:
        conclude(result, out)


def analyze(
    trajectory: Annotated[
        list[Path],
        typer.Argument(help="LAMMPS text dumps or a quoted pattern; or .trr, .xtc or .dcd files."),
    ],
    out: Out,
    topology: Annotated[
        Path | None, typer.Option(help="GROMACS's .tpr, or the .xml of an OpenMM System.")
    ] = None,
    begin: Annotated[
        str | None, typer.Option(metavar="TIME", help='With --topology: start at, say, "10 ns".')
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="With --topology: stop at this time.")
    ] = None,
    temperature: Annotated[
        str | None,
        typer.Option(help='With --topology, for an equilibrium without velocities: "300 K".'),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="Settings: units, species, pairs and the grid.")
    ] = None,
    script: Annotated[
        Path | None, typer.Option(help="In place of --config: the LAMMPS script of the dump.")
    ] = None,
    fluid: Annotated[str | None, typer.Option(metavar="ATOMS", help=_FLUID)] = None,
    changes: Set = None,
    variables: Variables = None,
) -> None:
    """Measure the fields of a trajectory of LAMMPS, GROMACS or OpenMM."""
    rules.require(
        [config, script, topology].count(None) == 2,
        "Give either --config or --script for LAMMPS, or --topology for GROMACS and OpenMM",
    )
    settings = None if config is None else settings_from(str(config), changes)
    launch.start()
    result = jaxmop.analyze(
        trajectory,
        settings,
        out,
        script=script,
        topology=topology,
        begin=begin,
        end=end,
        temperature=temperature,
        fluid=fluid,
        variables=assignments(variables, "--var"),
        set=None if settings else _changes(changes),
        progress=True,
    )
    conclude(result, out)


COMMANDS: tuple[Callable[..., None], ...] = (attach, analyze)
