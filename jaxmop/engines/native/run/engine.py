"""Runs one chunk of many members: a team of devices divides each, and takes several by `vmap`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxmop.activity import activity
from jaxmop.device import SHARDS, Device, compiler_options
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run.loop import run_chunk
from jaxmop.engines.native.run.program import Counter, Outcome, Program
from jaxmop.host import host_memory
from jaxmop.measure.follow import GridFrame
from jaxmop.runtime import programs
from jaxmop.runtime.processes import agree
from jaxmop.space.layout import GROUP, ROW, TILE
from jaxmop.space.precision import force_dtype, number_format

MEMBERS = "members"  # the mesh axis along which the teams lie

# A chunk of a batch of members. It takes the leaves of their tasks, the steps and the phase.
ChunkFunction = Callable[[list[jax.Array], Counter, Counter], Outcome]


class Task(NamedTuple):
    """One member at the start of a chunk."""

    system: System
    state: State
    frame: GridFrame | None


def _working_memory(program: Program, system: System) -> int:
    """Return a generous estimate of the bytes that one member needs."""
    slots = sum(program.layout.rows) * GROUP * ROW + sum(program.layout.tiles) * TILE
    cells = program.probe.grid.size * len(system.fluids) if program.probe else 0
    recording = 96 * (program.record_slots + 8) * system.species[-1].stop
    return 8 * slots * force_dtype(system.precision).itemsize + 1500 * cells + recording


def _memory_per_device() -> int:
    share = host_memory() // jax.local_device_count()
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", share)) // 2


def teams(device: Device, members: int, devices: int | None) -> np.ndarray:
    """Return the devices as `[teams, shards]`. Member `k` goes to team `k` modulo their number."""
    if jax.process_count() == 1:
        count = min((devices or jax.device_count()) // device.shards, members)
    else:  # no process can stand aside
        count = jax.device_count() // device.shards
    return np.array(jax.devices()[: count * device.shards]).reshape(count, device.shards)


def keepers(device: Device, members: int) -> list[int]:
    """Return for each member the process that keeps its sums."""
    team_devices = teams(device, members, None)
    return [team_devices[k % len(team_devices), 0].process_index for k in range(members)]


def members_per_team(program: Program, system: System, waiting: int, most: int | None) -> int:
    """Return how many of its `waiting` members a team takes at once.

    That is `most`, or as many as fit, evened out over the batches.
    """
    if most is None and not program.layout.device.accelerator:
        most = 1  # one member already fills a core, and stays in its cache
    if most is None:
        fit = max(1, _memory_per_device() // _working_memory(program, system))
        most = -agree(-min(fit, waiting))  # the least of all processes
    return math.ceil(waiting / math.ceil(waiting / most))


def batched(
    program: Program, mesh: Mesh, structure: PyTreeDef, shared: tuple[bool, ...]
) -> ChunkFunction:
    """Return `run_chunk`, mapped over the leading dimension of the leaves that are not `shared`."""

    def one_member(leaves: list[jax.Array], steps: Counter, phase: Counter) -> Outcome:
        task = jax.tree.unflatten(structure, leaves)
        outcome = run_chunk(program, task.system, task.state, task.frame, steps, phase)
        # The structure of a module cannot be stored with a program.
        return outcome._replace(state=jax.tree.leaves(outcome.state))  # type: ignore[arg-type]

    def on_device(leaves: list[jax.Array], steps: Counter, phase: Counter) -> Outcome:
        if leaves[shared.index(False)].shape[0] > 1:
            axes = [None if same else 0 for same in shared]
            return jax.vmap(one_member, (axes, None, None))(leaves, steps, phase)
        alone = [leaf if same else leaf[0] for leaf, same in zip(leaves, shared, strict=True)]
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), one_member(alone, steps, phase))

    whole = PartitionSpec()
    split = PartitionSpec(MEMBERS)
    specs = ([whole if same else split for same in shared], whole, whole)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


@programs.held(most=32)
def compiled(
    program: Program,
    mesh: Mesh,
    structure: PyTreeDef,
    shared: tuple[bool, ...],
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> ChunkFunction:
    """Return the compiled `batched`, from a cache if it is there."""

    def lower() -> jax.stages.Lowered:
        options = compiler_options(mesh.size, program.is_short)
        function = jax.jit(batched(program, mesh, structure, shared), compiler_options=options)
        *leaves, steps, phase = shapes
        return function.lower(leaves, steps, phase)

    programs.make_room()
    with activity("Preparing the time step" + (" that measures" if program.probe else "")):
        key = program, mesh, structure, shared, shapes
        with programs.compiling() as compiler:
            ordered = compiler.order(key, list(mesh.devices.flat), lower)
        return ordered.wait()


def arguments(tasks: Sequence[Task]) -> tuple[list[np.ndarray], tuple[bool, ...]]:
    """Return the tasks' leaves, stacked, and which of them are shared.

    A table that all systems have in common, such as a lattice or the bonds, is passed only once.
    """
    columns = list(zip(*(jax.tree.leaves(task) for task in tasks), strict=True))
    system_leaves = len(jax.tree.leaves(tasks[0].system))
    shared = tuple(
        k < system_leaves
        and first.size > 8
        and all(v is first or np.array_equal(first, v) for v in rest)
        for k, (first, *rest) in enumerate(columns)
    )
    return [c[0] if same else np.stack(c) for c, same in zip(columns, shared, strict=True)], shared


def _run_batch(
    program: Program, mesh: Mesh, tasks: list[Task], counters: list[np.ndarray]
) -> list[Outcome]:
    """Run one chunk of as many tasks as the teams take at once."""

    def place(value: np.ndarray, same: bool) -> jax.Array:
        sharding = NamedSharding(mesh, PartitionSpec() if same else PartitionSpec(MEMBERS))
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    leaves, shared = arguments(tasks)
    placed = list(map(place, [*leaves, *counters], [*shared, True, True]))
    shapes = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=v.sharding) for v in placed)
    function = compiled(program, mesh, jax.tree.structure(tasks[0]), shared, shapes)
    *placed_leaves, steps, phase = placed
    outcome = function(placed_leaves, steps, phase)

    rest = outcome._replace(sums={})
    if jax.process_count() > 1:
        rest = multihost_utils.process_allgather(rest, tiled=True)
    rest = jax.device_get(rest)
    rest = rest._replace(state=jax.tree.unflatten(jax.tree.structure(tasks[0].state), rest.state))

    # Sums are large, so they stay with the process that made them.
    sums: list[dict[str, np.ndarray]] = [{} for _ in tasks]
    for key, values in outcome.sums.items():
        for shard in values.addressable_shards:
            if shard.device in mesh.devices[:, 0]:
                for k, value in enumerate(np.asarray(shard.data), shard.index[0].start or 0):
                    sums[k][key] = value
    return [
        jax.tree.map(partial(_entry, k), rest)._replace(sums=sums[k]) for k in range(len(tasks))
    ]


def run(
    program: Program,
    tasks: Sequence[Task],
    steps: int,
    phase: int,
    batch: int | None = None,
    devices: int | None = None,
) -> list[Outcome]:
    """Run one chunk of every task, and return the outcomes on the host.

    Only the process that is a member's keeper has its sums. `batch` caps the members that a team
    takes at once, and `devices` the devices used in all.
    """
    counters = [np.asarray(steps, np.int32), np.asarray(phase, np.int32)]
    team_devices = teams(program.layout.device, len(tasks), devices)
    mesh = Mesh(team_devices, (MEMBERS, SHARDS))
    count = len(team_devices)
    outcomes: dict[int, Outcome] = {}
    per_team = members_per_team(program, tasks[0].system, math.ceil(len(tasks) / count), batch)
    with number_format(tasks[0].system.precision):
        for first in range(0, len(tasks), per_team * count):
            numbers = [first + team + count * k for team in range(count) for k in range(per_team)]
            # The last task is repeated to fill the last batch.
            filled = [tasks[min(k, len(tasks) - 1)] for k in numbers]
            outcomes |= zip(numbers, _run_batch(program, mesh, filled, counters), strict=True)
    return [outcomes[k] for k in range(len(tasks))]


def _entry(index: int, stacked: np.ndarray) -> np.ndarray:
    return np.asarray(stacked[index])
