"""One run, from its settings or from its directory."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmop.errors import InputError
from jaxmop.jobs.job import Job, extended
from jaxmop.jobs.start import first_saved, prepare, settings_of
from jaxmop.lammps.write import data_file
from jaxmop.run.display import Display
from jaxmop.run.progress import Saved
from jaxmop.run.stopping import Stopper
from jaxmop.settings.assemble import Potentials
from jaxmop.settings.load import Source, differences, load_settings
from jaxmop.settings.schema import Settings
from jaxmop.settings.units import seconds
from jaxmop.store.checkpoint import Checkpoints
from jaxmop.store.directory import Directory, refuse_differences
from jaxmop.store.files import write_atomically

if TYPE_CHECKING:
    from jaxmop.api.result import Result

PathLike = str | os.PathLike[str]


def check_unedited(directory: Directory, stored: Settings, current: Settings) -> None:
    """The directory's settings may differ from those of its checkpoint only by an extension."""
    last = stored.active_stages[-1]
    keys = {
        f"stage.{s.name}.duration"
        for s in stored.stage[stored.stage.index(last) :]
        if s is last or s.measure
    }
    if not all(
        key in keys and new > old for key, (old, new) in differences(stored, current).items()
    ):
        refuse_differences(
            stored,
            current,
            f"{directory.config} has been edited since the run began:",
            "Undo that, or start a new run.",
        )


def _open(directory: Directory, saved: Saved, given: Settings | None) -> Settings:
    if saved.notes["kind"] != "run":
        raise InputError(f"{directory.path} holds an analysis, not a run. Choose another --out.")
    settings = directory.settings() if directory.config.exists() else settings_of(saved)
    check_unedited(directory, settings_of(saved), settings)
    first = load_settings(tomllib.loads(saved.notes["first_settings"]))
    if given is not None and differences(first, given):
        refuse_differences(
            settings,
            given,
            f"{directory.path} holds a run with other settings:",
            "Choose another --out, add --from to start from its end, or use resume --extend to "
            "sample further.",
        )
    return settings


def _result(job: Job, potentials: Potentials | None) -> "Result":
    from jaxmop.api.result import Result  # xarray is slow to load, and the run need not wait

    return Result(job.saved, potentials=potentials)


def _write_results(directory: Directory, job: Job, result: "Result") -> None:
    driver = job.driver
    position, velocity = frame = driver.snapshot()
    write_atomically(
        directory.path / "snapshot.data",
        data_file(job.settings[0], job.saved.structure, position, velocity),
    )
    # The closing frame is in no checkpoint, so an extension writes over it.
    if driver.stage.record_every and driver.stage.steps % driver.stage.record_every == 0:
        job.record(
            directory.path / "trajectory.lammpstrj",
            [(int(driver.progress.members[0].state.step), frame)],
        )
    with directory.reporting():
        result.save(directory.path)
        directory.mark_reported(driver.steps_done)


def run_in(
    directory: Directory,
    given: Settings | None,
    extend: str | None,
    potentials: Potentials | None,
    stopper: Stopper,
    progress: bool,
) -> "Result":
    if directory.sweep.exists():
        raise InputError(f"{directory.path} holds a sweep, not a run. Choose another --out.")
    checkpoints = Checkpoints(directory.checkpoints)
    # All is checked and built before the directory is touched.
    if given is None and not checkpoints.steps():
        given = directory.settings()
    fresh = (
        None
        if given is None or checkpoints.steps()
        else first_saved([given], [prepare(given, potentials)])
    )

    with ExitStack() as stack:
        stack.enter_context(directory.running())
        saved = checkpoints.latest()
        if saved is None:
            assert fresh is not None and given is not None
            directory.claim(given)
            saved = fresh
        settings = _open(directory, saved, given)
        settings = extended(settings, extend) if extend else settings
        job = Job(saved, [settings], potentials, checkpoints)
        if extend or not directory.config.exists():
            directory.bind(settings)

        with stopper.catching_signals(), Display(progress) as display:
            if job.driver.finished:
                display.say(f"The run in {directory.path} is already finished.")
            job.run(stopper, display, trajectory=directory.path / "trajectory.lammpstrj")
        result = _result(job, potentials)
        stopper.raise_if_signalled()
        if job.driver.finished and not directory.is_reported(job.driver.steps_done):
            _write_results(directory, job, result)
        return result


def simulate(
    system: Source,
    out: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    potentials: Potentials | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
) -> "Result":
    """Run a system through its stages.

    Args:
        system: a built-in name, a TOML file, a dictionary of the same tables, or `Settings`.
        out: a directory for checkpoints and results. If it holds this run already, the run goes
            on from its last checkpoint. Without it nothing is written.
        set: new values for dotted keys, such as `{"stage.sample.duration": "2 ns"}`.
        potentials: for each pair with `potential = "custom"`, by name, a JAX function
            `energy(r, **parameters)` in nm and kJ/mol.
        max_walltime: stop cleanly before this much time (seconds, or such as "11.5 h") has
            passed. The result then has `finished == False`.
        progress: show progress on standard error.
    """
    stopper, settings = Stopper(seconds(max_walltime)), load_settings(system, set)
    if out is not None:
        return run_in(Directory(Path(out)), settings, None, potentials, stopper, progress)
    if any(stage.trajectory_every for stage in settings.active_stages):
        raise InputError("trajectory_every: a trajectory needs an output directory")
    job = Job(
        first_saved([settings], [prepare(settings, potentials)]), [settings], potentials, None
    )
    with Display(progress) as display:
        job.run(stopper, display)
    return _result(job, potentials)
