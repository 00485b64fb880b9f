"""One run, from its settings or from its directory."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmop.api.from_model import start_from_model
from jaxmop.api.model import Model
from jaxmop.api.starts import with_start
from jaxmop.device import Device
from jaxmop.engines.native.checkpoints import RunCheckpoints
from jaxmop.engines.native.fork import run_settings, warn_if_wasteful
from jaxmop.engines.native.job import Job, extended
from jaxmop.engines.native.run.progress import Saved
from jaxmop.engines.native.single_run import SingleRun
from jaxmop.engines.native.start import Start, first_saved, prepare
from jaxmop.engines.native.writing import data_file
from jaxmop.errors import InputError
from jaxmop.runtime.display import Display
from jaxmop.runtime.processes import is_leader, on_all, on_leader
from jaxmop.runtime.stopping import Stopper
from jaxmop.settings import trees
from jaxmop.settings.courses import Ramp
from jaxmop.settings.load import Source, differences, load_settings
from jaxmop.settings.schema import Settings
from jaxmop.settings.units import seconds
from jaxmop.settings.water import spelt_out
from jaxmop.store.directory import Directory, refuse_differences
from jaxmop.store.files import write_atomically
from jaxmop.topology.from_settings import Potentials

if TYPE_CHECKING:
    from jaxmop.api.result import Result

PathLike = str | os.PathLike[str]


def simulate(
    system: Source | Model,
    out: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    atoms: Any = None,
    potentials: Potentials | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
    devices: int | None = None,
    replicas: int | None = None,
    fork_after: str | None = None,
) -> "Result":
    """Run a system through its stages in jaxmop's own engine.

    After `jax.distributed.initialize`, every process must make the same call.

    Args:
        system: A built-in name, a TOML file, a dictionary of the same tables, or `Settings`. Or a
            `Model`, whose stages then run from its state and with its parameters.
        out: A directory for checkpoints and results. If it holds this run already, the run goes
            on from its last checkpoint. Without it nothing is written.
        set: New values for dotted keys, such as `{"stage.sample.duration": "2 ns"}`.
        atoms: The start, as an `ase.Atoms`, or as a dictionary of `position` (nm), `species` and
            `box`, and perhaps `periodic` and `velocity` (nm/ps). An `ase.Atoms` also gives
            masses, initial charges and `FixAtoms`; whatever else it holds is refused by name.
            An `openmm.app.Simulation` gives its atoms and all forces between them.
            A `Model` gives its state alone, and the settings must make the same atoms.
        potentials: For each term with `potential = "custom"`, by name, a JAX function in nm and
            kJ/mol: `energy(r, **parameters)` for a pair, and `energy(graph, **parameters)` for
            a many-body term.
        max_walltime: Stop cleanly before this much time has passed. It is in seconds, or a text
            such as `"11.5 h"`.
        progress: Whether to show progress on standard error.
        devices: How many of JAX's devices divide the run. By default, as many as help.
        replicas: Fork the prepared system into this many copies, which share the duration of
            the measuring stage. They exchange nothing, so many devices finish sooner.
        fork_after: How long each replica runs unmeasured first, such as `"50 ps"`. By default it
            follows from the relaxation seen before the fork.

    Returns:
        The fields and the summary. Its `finished` is false if `max_walltime` ended the run.

    Example:
        >>> short = {
        ...     "stage.equilibrate.duration": "0 ps",
        ...     "stage.relax.duration": "0 ps",
        ...     "stage.sample.duration": "0.5 ps",
        ...     "grid.x": 5,
        ... }
        >>> result = jaxmop.simulate("couette-small", set=short)
        >>> result.shape
        'channel'
        >>> result.fields["z_faces"]["stress"].attrs["units"]
        'MPa'
    """
    stopper = Stopper(seconds(max_walltime))
    changes = dict(set or {})
    if replicas is not None:
        changes["replicas"] = replicas
    if fork_after is not None:
        changes["fork_after"] = fork_after
    start: Start
    if isinstance(system, Model) or isinstance(atoms, Model):
        settings, start, potentials = start_from_model(system, changes, atoms, potentials)
    else:
        settings, start = with_start(system, changes, atoms)
    potentials = trees.gathered(potentials, settings)
    if out is not None:
        return run_in(
            Directory(Path(out)),
            settings,
            extend=None,
            potentials=potentials,
            stopper=stopper,
            progress=progress,
            devices=devices,
            atoms=start,
        )
    if any(stage.trajectory_every for stage in settings.active_stages):
        raise InputError("trajectory_every: a trajectory needs an output directory")
    saved = _first_checkpoint(settings, potentials, start)
    run = SingleRun(saved, settings, potentials, None, devices)
    with Display(progress and is_leader()) as display:
        run.run(stopper, display)
    return _result(run.job, potentials)


def run_in(
    directory: Directory,
    requested: Settings | None,
    extend: str | None,
    potentials: Potentials | None,
    stopper: Stopper,
    progress: bool,
    devices: int | None = None,
    atoms: Start = None,
    batch: int | None = None,
) -> "Result":
    """Start or continue the run in a directory, and write its results once it has finished.

    Without `requested` settings, those of the directory are used. Of several processes, only the
    leader touches the directory, and it sends the others what it reads.
    """
    checkpoints = RunCheckpoints(directory.checkpoints)

    def settings_if_unstarted() -> Settings | None:
        if directory.sweep.exists():
            raise InputError(f"{directory.path} holds a sweep, not a run. Choose another --out.")
        if checkpoints.steps():
            return None
        return requested or directory.settings()

    # A new run is checked and built first, so that bad input leaves the directory untouched.
    Device.choose(0, devices=devices)
    new_settings = on_leader(settings_if_unstarted)
    new_start = on_all(
        lambda: _first_checkpoint(new_settings, potentials, atoms) if new_settings else None
    )

    def lock_and_read() -> tuple[Saved, Settings]:
        lock.enter_context(directory.running())
        saved = checkpoints.latest()
        if saved is None:
            assert new_start is not None and new_settings is not None
            directory.claim(new_settings)
            saved = new_start
        if not isinstance(saved, Saved):
            raise InputError(
                f"{directory.path} holds an analysis, not a run. Choose another --out."
            )
        settings = _settings_to_continue(directory, saved, requested)
        if extend:
            settings = extended(settings, extend)
        return saved, settings

    def write_settings() -> None:
        if extend or not directory.config.exists():
            directory.bind(settings)

    with ExitStack() as lock:
        saved, settings = on_leader(lock_and_read)
        run = SingleRun(saved, settings, potentials, checkpoints, devices, batch)
        on_leader(write_settings)
        with stopper.catching_signals(), Display(progress and is_leader()) as display:
            if run.job.driver.finished:
                display.say(f"The run in {directory.path} is already finished.")
            run.run(stopper, display, directory.path / "trajectory.lammpstrj")
        job = run.job
        result = _result(job, potentials)
        stopper.raise_if_signalled()
        steps = job.driver.steps_done
        if job.driver.finished and not on_leader(lambda: directory.is_reported(steps)):
            _write_results(directory, job, result)
        return result


def check_unedited(directory: Directory, stored: Settings, current: Settings) -> None:
    """Refuse settings that differ from those of the checkpoint by more than an extension."""
    last = stored.active_stages[-1]
    extendable = {
        f"stage.{stage.name}.duration"
        for stage in stored.stage[stored.stage.index(last) :]
        if (stage is last or stage.measure)
        and not any(isinstance(course, Ramp) for course in stored.courses_in(stage).values())
    }
    changes = differences(stored, current)
    if not all(key in extendable and new > old for key, (old, new) in changes.items()):
        refuse_differences(
            stored,
            current,
            f"{directory.config} has been edited since the run began:",
            "Undo that, or start a new run.",
        )


def _settings_to_continue(
    directory: Directory, saved: Saved, requested: Settings | None
) -> Settings:
    """Return the directory's settings, and refuse a request for another run than it holds."""
    settings = directory.settings() if directory.config.exists() else run_settings(saved)
    check_unedited(directory, run_settings(saved), settings)
    before_extensions = load_settings(tomllib.loads(saved.first_settings))
    if requested is not None and differences(before_extensions, requested):
        refuse_differences(
            settings,
            requested,
            f"{directory.path} holds a run with other settings:",
            "Choose another --out, add --from to start from its end, or use resume --extend to "
            "sample further.",
        )
    return settings


def _first_checkpoint(settings: Settings, potentials: Potentials | None, atoms: Start) -> Saved:
    """Build the system, and return it as the checkpoint of a run that has taken no step."""
    prepared = prepare(settings, potentials, atoms)
    if is_leader():
        warn_if_wasteful(settings)
    return first_saved([settings], [prepared], potentials)


def _result(job: Job, potentials: Potentials | None) -> "Result":
    # Results need xarray, which is slow to import. The first steps need not wait for it.
    from jaxmop.api.run_results import result_of

    return result_of(job.gathered(), potentials)


def _write_results(directory: Directory, job: Job, result: "Result") -> None:
    """Write the trajectory's last frame, the final state, the fields and the report."""
    driver = job.driver
    frame = driver.snapshot()
    position, velocity = frame
    # The closing frame is in no checkpoint, so an extension writes over it.
    record_every = driver.stage.record_every
    if record_every and driver.progress.step % record_every == 0:
        step = int(driver.progress.members[0].state.step)
        job.write_frames(directory.path / "trajectory.lammpstrj", [(step, frame)])

    def write() -> None:
        snapshot = data_file(spelt_out(job.settings[0]), job.saved.structure, position, velocity)
        write_atomically(directory.path / "snapshot.data", snapshot)
        with directory.reporting():
            result.save(directory.path)
            directory.mark_reported(driver.steps_done)

    on_leader(write)
