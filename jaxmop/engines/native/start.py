"""Where a run starts: a lattice, a LAMMPS data file, the end of another run, or a `Model`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxmop.analysis.record import Provenance
from jaxmop.engines.native.assemble import Assembler, build_start
from jaxmop.engines.native.checkpoints import RunCheckpoints
from jaxmop.engines.native.fingerprints import changing_forces, fingerprints
from jaxmop.engines.native.from_data import start_from_data
from jaxmop.engines.native.md.system import State
from jaxmop.engines.native.md.velocities import half_step_back
from jaxmop.engines.native.placing import carried_on, imported_start, placed_start
from jaxmop.engines.native.records import settings_of
from jaxmop.engines.native.run.driver import Driver, begin
from jaxmop.engines.native.run.plan import Plan, grid_around
from jaxmop.engines.native.run.progress import Member, Saved
from jaxmop.engines.native.systems.build import in_precision
from jaxmop.engines.native.systems.settling import settled
from jaxmop.errors import InputError
from jaxmop.host import host_memory
from jaxmop.measure.memory import BYTES_PER_BLOCK, require_room_for_windows
from jaxmop.settings import rules, trees
from jaxmop.settings.given_atoms import Atoms
from jaxmop.settings.load import differences, show, to_toml
from jaxmop.settings.replicas import is_forked
from jaxmop.settings.run_rules import follows_time
from jaxmop.settings.schema import Settings
from jaxmop.settings.water import spelt_out
from jaxmop.store.directory import Directory
from jaxmop.topology.from_settings import Potentials
from jaxmop.topology.structure import Imported, Structure

# These make the atoms and their starting state, so a run that starts from another must keep them.
_STRUCTURAL = (
    "fluid.species",
    "fluid.count",
    "fluid.chain_length",
    "fluid.bond",
    "box.",
    "data.",
    "walls.species",
    "walls.cells",
    "walls.layers",
    "walls.bond_length",
    "walls.gap",
    "fluid.width",
    "fluid.temperature",
    "fluid.angle",
    "fluid.dihedral",
    "water.model",
    "water.molecules",
    "water.sodium",
    "water.chloride",
    "water.width",
    "fluid.region",
    "water.region",
    "walls.grooves",
    "walls.stripes",
    "atoms",
    "boundary",
)


class Earlier(NamedTuple):
    """The state of another run or of a `Model`, from which a run starts."""

    name: str  # as it is called in a message
    settings: Settings
    structure: Structure
    member: Member


Start = Atoms | Imported | Earlier | None  # whatever is given besides the settings


def _end_of_run(path: Path) -> Earlier:
    directory = Directory(path)
    if directory.sweep.exists():
        raise InputError(f"start_from: {path} is a sweep; start from a single run")
    saved = RunCheckpoints(directory.checkpoints).latest()
    if not isinstance(saved, Saved):
        raise InputError(f"start_from: {path} holds no checkpoint of a run")
    old = settings_of(saved)
    progress = saved.progress
    planned = old.steps(old.active_stages[progress.stage].duration)
    rules.require(
        progress.step == progress.length(progress.stage, planned),
        f"start_from: the run in {path} is in the middle of a stage; resume it first",
    )
    return Earlier(f"the run in {path}", old, saved.structure, progress.members[0])


def _going_on(settings: Settings, earlier: Earlier) -> tuple[Structure, Member]:
    """Return the atoms of an earlier state, whose settings must make the same atoms."""
    name, old, structure, member = earlier
    keeps = f"{'start_from' if settings.start_from else 'a start from it'} keeps its atoms"
    for key, (before, after) in differences(old, settings).items():
        rules.require(
            not key.startswith(_STRUCTURAL),
            f"{key}: is {show(after)}, but {name} has {show(before)}; {keeps}",
        )
    for key in differences(old, settings):
        is_of_atoms = re.search(r"\.(species|lammps_type|region|lattice|spacing)\b", key)
        rules.require(
            not (key.startswith("solid.") and is_of_atoms),
            f"{key}: must stay as in {name}; {keeps}",
        )
    settings = spelt_out(settings)
    for species in structure.species:
        kept = species.name in settings.species and settings.is_fluid(species.name) == species.fluid
        rules.require(kept, f"species.{species.name}: must stay as in {name}")
    for table in rules.BONDED:
        for kind in getattr(structure, f"{table}s"):
            rules.require(
                kind in [entry.name for entry in getattr(settings, table)],
                f"{table}.{kind}: missing, but {name} has it",
            )
    structure, state = carried_on(old, settings, structure, member.state)
    return structure, Member(state, settled_gap=member.settled_gap)


def _first_member(settings: Settings, start: Start) -> tuple[Structure, Member]:
    if settings.start_from is not None:
        return _going_on(settings, _end_of_run(Path(settings.start_from)))
    if isinstance(start, Earlier):
        return _going_on(settings, start)
    rules.require(
        settings.model is None,
        "model: this run began from a Model, which settings from a file lack. Give it again, or "
        "start from the end of that run.",
    )
    if isinstance(start, Imported):
        structure, state = imported_start(settings, start)
    elif settings.is_placed:
        structure, state = placed_start(settings, start)
    else:
        structure, state = (start_from_data if settings.data else build_start)(settings)
    return structure, Member(state)


def require_memory(plan: Plan, state: State, members: int) -> None:
    """Refuse now what would fail only once measuring begins."""
    if plan.sampling is not None:
        system = plan.stages[-1].system
        cells = grid_around(plan.sampling, system.box, [state]).size
        need = BYTES_PER_BLOCK * cells * len(system.fluids) * members * plan.error_blocks
        rules.require(
            need < host_memory(),
            f"grid: the error blocks of {cells:,} cells and {members} member(s) need about "
            f"{need / 1e9:.0f} GB; the limit is this process's {host_memory() / 1e9:.0f} GB",
        )
        windows = plan.sampling.empty_blocks(1, plan.error_blocks).windows
        if windows is not None and plan.stages[-1].measure:
            steps = plan.stages[-1].steps
            require_room_for_windows(windows, steps, cells * len(system.fluids), members)


def prepare(
    settings: Settings, potentials: Potentials | None, start: Start = None
) -> tuple[Structure, Member, Plan]:
    """Check the settings and build the start. Nothing is written."""
    rules.check_for_run(settings)
    structure, member = _first_member(settings, start)
    plan = Assembler(settings, structure, potentials).plan()
    state = in_precision(member.state, settings.precision)
    require_memory(replace(plan, forks=settings.replicas or 1), state, settings.replicas or 1)
    fingerprints(plan)  # tries out a user's functions
    if is_forked(settings) and not follows_time(settings):
        for name in changing_forces(plan.stages[-1]):
            raise InputError(
                f"replicas: external.{name} changes in time, so they cannot share out the stage. "
                "With grid.window, each runs the whole of it."
            )
    if (system := plan.stages[0].system).constraints is not None:
        state = in_precision(settled(system, in_precision(state, "double")), settings.precision)
    is_new = settings.start_from is None and not isinstance(start, Earlier)
    if is_new and (settings.data or (isinstance(start, Atoms) and start.velocity is not None)):
        # Files hold velocities on the step.
        driver = Driver([plan], begin([plan], [Member(state)]))
        # The last stage may be extended, so its length must not decide how this step rounds.
        is_short = not driver.device.accelerator if len(plan.stages) == 1 else None
        state = half_step_back(state, driver.peek(is_short=is_short).state)
    return structure, replace(member, state=state), plan


def first_saved(
    settings: Sequence[Settings],
    prepared: Sequence[tuple[Structure, Member, Plan]],
    potentials: Potentials | None = None,
) -> Saved:
    """Return what is saved of a run before its first step."""
    structures, members, plans = zip(*prepared, strict=True)
    changing = {name for plan in plans for name in changing_forces(plan.stages[-1])}
    return Saved(
        settings=tuple(map(to_toml, settings)),
        structure=structures[0],
        progress=begin(plans, members),
        first_settings=to_toml(settings[0]),
        fingerprints=fingerprints(plans[0]),
        trees=trees.to_store(settings, potentials or {}),
        provenance=Provenance.here(),
        changing_forces=tuple(sorted(changing)),
    )
