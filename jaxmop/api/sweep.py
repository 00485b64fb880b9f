"""Many runs at once: over parameters and seeds, on all devices."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from jaxmop.activity import activity
from jaxmop.api.simulate import PathLike, check_unedited
from jaxmop.api.starts import with_start
from jaxmop.api.sweep_result import SweepResult
from jaxmop.device import Device
from jaxmop.engines.native.checkpoints import RunCheckpoints, as_run
from jaxmop.engines.native.design import Design, group_members, read_design
from jaxmop.engines.native.job import Job, extended
from jaxmop.engines.native.records import settings_of
from jaxmop.engines.native.run.progress import Saved
from jaxmop.engines.native.start import Start, first_saved, prepare, require_memory
from jaxmop.errors import JaxmopWarning
from jaxmop.runtime.display import Display
from jaxmop.runtime.processes import is_leader, on_all, on_leader
from jaxmop.runtime.stopping import Stopper
from jaxmop.settings import rules, trees
from jaxmop.settings.load import Source
from jaxmop.settings.schema import Settings
from jaxmop.settings.units import seconds
from jaxmop.store.directory import Directory, refuse_differences
from jaxmop.store.files import write_json
from jaxmop.topology.from_settings import Potentials
from jaxmop.topology.structure import Structure


class SweepRequest(NamedTuple):
    """The settings that all members share, and the values in which they differ."""

    base: Settings
    design: Design


class _Start(NamedTuple):
    """The members that share each compiled program, and each such group's first checkpoint."""

    groups: list[list[int]]
    checkpoints: list[Saved]


def sweep(
    system: Source,
    vary: Mapping[str, Sequence[Any]] | None = None,
    out: PathLike | None = None,
    *,
    replicas: int = 1,
    set: Mapping[str, Any] | None = None,
    atoms: Any = None,
    potentials: Potentials | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
    batch: int | None = None,
    devices: int | None = None,
) -> SweepResult:
    """Run every combination of values, `replicas` times each, under `vmap` and on all devices.

    After `jax.distributed.initialize`, every process must make the same call.

    Args:
        system: A built-in name, a TOML file, a dictionary of the same tables, or `Settings`.
        vary: Values for dotted keys, such as `{"pair.wall.epsilon": ["0.3e-21 J", "0.6e-21 J"]}`.
        out: A directory for checkpoints and results. If it holds this sweep already, the sweep
            goes on. Without it nothing is written.
        replicas: The number of runs of each combination, with seeds counting up from `seed`.
        set: New values for dotted keys, for all members.
        atoms: The start of every member, as in `simulate`.
        potentials: Custom potentials, as in `simulate`.
        max_walltime: Stop cleanly before this much time has passed, as in `simulate`.
        progress: Whether to show progress on standard error.
        batch: The most members that one device takes at once. By default it is chosen for speed
            and to fit the device's memory.
        devices: How many of JAX's devices to use. By default, as many as help.

    Returns:
        The results of all members. One that fails is marked, and the rest finish.

    Example:
        >>> short = {
        ...     "stage.equilibrate.duration": "0 ps",
        ...     "stage.relax.duration": "0 ps",
        ...     "stage.sample.duration": "0.5 ps",
        ...     "grid.x": 5,
        ... }
        >>> speeds = {"stage.sample.wall_speed": ["50 m/s", "100 m/s"]}
        >>> swept = jaxmop.sweep("couette-small", speeds, set=short)
        >>> swept.summary["wall_shear_stress"].shape
        (2,)
    """
    stopper = Stopper(seconds(max_walltime))
    base, start = with_start(system, set, atoms)
    design = Design.of(vary, replicas)
    potentials = trees.gathered(potentials, base)
    rules.require(batch is None or batch >= 1, f"batch: expected 1 or more, got {batch}")
    if out is not None:
        return sweep_in(
            Directory(Path(out)),
            SweepRequest(base, design),
            extend=None,
            potentials=potentials,
            stopper=stopper,
            progress=progress,
            batch=batch,
            devices=devices,
            atoms=start,
        )
    members = design.members(base)
    groups, checkpoints = _build_members(design, members, potentials, start)
    jobs = [
        Job(saved, [members[k] for k in group], potentials, None, batch, devices, design.replicas)
        for group, saved in zip(groups, checkpoints, strict=True)
    ]
    _run(jobs, stopper, progress)
    return _result(design, base, groups, jobs, potentials)


def sweep_in(
    directory: Directory,
    request: SweepRequest | None,
    extend: str | None,
    potentials: Potentials | None,
    stopper: Stopper,
    progress: bool,
    batch: int | None,
    devices: int | None = None,
    atoms: Start = None,
) -> SweepResult:
    """Start or continue the sweep in a directory, and write its results once it has finished.

    Without a `request`, the directory's own is used. Of several processes, only the leader
    touches the directory, and it sends the others what it reads.
    """
    # A new sweep is checked and built first, so that bad input leaves the directory untouched.
    Device.choose(0, devices=devices)
    start = None
    if request is not None and not on_leader(directory.sweep.exists):
        base, design = request
        start = on_all(lambda: _build_members(design, design.members(base), potentials, atoms))

    def lock_and_read() -> tuple[Settings, tuple[Design, list[list[int]], list[str]]]:
        lock.enter_context(directory.running())
        if request is not None and start is not None and not directory.sweep.exists():
            directory.claim(request.base)
            write_json(directory.sweep, request.design.to_document(start.groups, []))
        return directory.settings(), read_design(directory.sweep)

    def write_extensions() -> None:
        if extend:
            write_json(directory.sweep, design.to_document(groups, extensions))

    def write_results() -> None:
        if result.finished and not directory.is_reported(steps):
            with directory.reporting():
                result.save(directory.path)
                directory.mark_reported(steps)

    with ExitStack() as lock:
        base, (design, groups, extensions) = on_leader(lock_and_read)
        if request is not None:
            _require_same_sweep(directory, SweepRequest(base, design), request)
        if extend:
            extensions.append(extend)
        members = _extended_members(design, base, extensions)
        jobs = []
        for number, checkpoints in enumerate(group_checkpoints(directory, len(groups))):
            latest = on_leader(checkpoints.latest)
            if latest is not None:
                saved = as_run(latest)
            else:
                start = start or _build_members(design, design.members(base), potentials, atoms)
                saved = start.checkpoints[number]
            group = [members[k] for k in groups[number]]
            for index, settings in enumerate(group):
                check_unedited(directory, settings_of(saved, index), settings)
            jobs.append(Job(saved, group, potentials, checkpoints, batch, devices, design.replicas))
        on_leader(write_extensions)
        for job in jobs:
            job.save()

        with stopper.catching_signals():
            _run(jobs, stopper, progress)
        stopper.raise_if_signalled()
        result = _result(design, base, groups, jobs, potentials)
        steps = sum(job.driver.steps_done for job in jobs)
        on_leader(write_results)
        return result


def group_checkpoints(directory: Directory, count: int) -> list[RunCheckpoints]:
    """Return the checkpoints of each of a sweep's `count` groups of members."""
    return [RunCheckpoints(directory.checkpoints / f"batch-{k}") for k in range(count)]


def _require_same_sweep(directory: Directory, stored: SweepRequest, request: SweepRequest) -> None:
    refuse_differences(
        stored.base,
        request.base,
        f"{directory.path} holds a sweep with other settings:",
        "Choose another --out.",
    )
    rules.require(
        stored.design.same_as(request.design, stored.base),
        f"{directory.path} holds a sweep over {stored.design.vary} with {stored.design.replicas} "
        f"replica(s), not {request.design.vary} with {request.design.replicas}. "
        "Choose another --out.",
    )


def _build_members(
    design: Design, members: list[Settings], potentials: Potentials | None, atoms: Start
) -> _Start:
    """Build every member's system, check the sweep, and group the members that compile alike."""
    prepared = [prepare(settings, potentials, atoms) for settings in members]
    structures = [structure for structure, _, _ in prepared]
    plans = [plan for _, _, plan in prepared]
    groups = group_members(structures, plans)
    for settings, plan in zip(members, plans, strict=True):
        gaps_differ = any(stage.has_piston for stage in plan.stages) or "walls.gap" in design.vary
        rules.require(
            not (gaps_differ and settings.grid and isinstance(settings.grid.z, int)),
            "grid.z: members' gaps will differ but they share one grid, so give z as a spacing",
        )
    structure, member, plan = prepared[0]
    require_memory(plan, member.state, len(members))
    rules.require(
        design.replicas == 1 or _seed_matters(members[0], structure, atoms),
        "replicas: with one starting state and no thermostat they would be identical; add a stage "
        "with a temperature",
    )
    checkpoints = [
        first_saved([members[k] for k in group], [prepared[k] for k in group], potentials)
        for group in groups
    ]
    return _Start(groups, checkpoints)


def _seed_matters(settings: Settings, structure: Structure, atoms: Start) -> bool:
    """Return whether runs with different seeds differ, in their start or in their thermostats."""
    has_velocities = getattr(atoms, "velocity", None) is not None
    if not (settings.start_from or settings.data or has_velocities):
        return True
    crystal = structure.crystal
    if crystal and crystal.bath.any() and settings.walls and settings.walls.friction:
        return True
    if any(stage.temperature is not None for stage in settings.active_stages):
        return True
    return any(solid.temperature is not None for solid in settings.solids_of_all_stages)


def _extended_members(design: Design, base: Settings, extensions: Sequence[str]) -> list[Settings]:
    members = design.members(base)
    for extension in extensions:
        members = [extended(settings, extension) for settings in members]
    return members


def _run(jobs: list[Job], stopper: Stopper, progress: bool) -> None:
    with Display(progress and is_leader()) as display:
        for number, job in enumerate(jobs, start=1):
            batch = f"batch {number} of {len(jobs)}, " if len(jobs) > 1 else ""
            job.run(stopper, display, label=f"{batch}{len(job.settings)} members, ")


@activity("Gathering the members' sums")
def _result(
    design: Design,
    base: Settings,
    groups: list[list[int]],
    jobs: list[Job],
    potentials: Potentials | None,
) -> SweepResult:
    result = SweepResult(design, base, groups, [job.gathered() for job in jobs], potentials)
    if is_leader():
        for failure in result.failures:
            warnings.warn(failure, JaxmopWarning, stacklevel=3)
    return result
