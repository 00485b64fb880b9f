"""Runs one chunk of many members: `vmap` on each device, and sharding over all devices."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmop.device import compiler_options
from jaxmop.forces.layout import GROUP, ROW, TILE
from jaxmop.forces.precision import force_dtype, number_format
from jaxmop.host import host_memory
from jaxmop.md.system import State, System
from jaxmop.measure.follow import Frame
from jaxmop.run.loop import Outcome, Program, run_chunk

_MEMBERS = "members"


class Task(NamedTuple):
    system: System
    state: State
    frame: Frame | None


@cache
def jitted_chunk() -> Any:
    return jax.jit(run_chunk, static_argnums=0, compiler_options=compiler_options())


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def agree(value: int) -> int:
    """The largest of the processes' values. Every process must call this."""
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max())


def _working_memory(program: Program, system: System) -> int:
    """A generous estimate for one member, in bytes."""
    slots = sum(program.layout.rows) * GROUP * ROW + sum(program.layout.tiles) * TILE
    cells = program.probe.grid.size * len(system.fluids) if program.probe else 0
    recording = 96 * (program.record_slots + 8) * system.species[-1].stop
    return 8 * slots * force_dtype(system.precision).itemsize + 1500 * cells + recording


def _memory_per_device() -> int:
    share = host_memory() // jax.local_device_count()
    return int((jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", share)) // 2


def members_per_device(program: Program, system: System, members: int, most: int | None) -> int:
    """As many as fit, evened out over the batches."""
    if most is None and not program.layout.device.accelerator:
        most = 1  # one member already fills a core, and stays in its cache
    if most is None:
        fit = max(1, _memory_per_device() // _working_memory(program, system))
        most = -agree(-min(fit, members))
    each = math.ceil(members / jax.device_count())
    return math.ceil(each / math.ceil(each / most))


@lru_cache(maxsize=16)
def _batched(program: Program, mesh: Mesh, structure: Any, shared: tuple[bool, ...]) -> Any:
    """`run_chunk` over the leading dimension of the leaves that are not `shared`."""

    def one(leaves: list[Any], steps: Any, phase: Any) -> Outcome:
        task = jax.tree.unflatten(structure, leaves)
        return run_chunk(program, task.system, task.state, task.frame, steps, phase)

    def on_device(leaves: list[Any], steps: Any, phase: Any) -> Outcome:
        if leaves[shared.index(False)].shape[0] > 1:
            axes = [None if same else 0 for same in shared]
            return jax.vmap(one, (axes, None, None))(leaves, steps, phase)
        alone = [leaf if same else leaf[0] for leaf, same in zip(leaves, shared, strict=True)]
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), one(alone, steps, phase))

    whole, split = PartitionSpec(), PartitionSpec(_MEMBERS)
    specs = ([whole if same else split for same in shared], whole, whole)
    return jax.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False),
        compiler_options=compiler_options(),
    )


def _run_batch(program: Program, mesh: Mesh, tasks: list[Task], counters: list[Any]) -> Outcome:
    def place(value: np.ndarray, *spec: str) -> jax.Array:
        sharding = NamedSharding(mesh, PartitionSpec(*spec))
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    columns = list(zip(*(jax.tree.leaves(task) for task in tasks), strict=True))
    # The system's tables (lattice, bonds) are sent once if all members have the same.
    tables = len(jax.tree.leaves(tasks[0].system))
    shared = tuple(
        k < tables and column[0].size > 8 and all(np.array_equal(column[0], v) for v in column)
        for k, column in enumerate(columns)
    )
    leaves = [
        place(column[0]) if same else place(np.stack(column), _MEMBERS)
        for column, same in zip(columns, shared, strict=True)
    ]
    function = _batched(program, mesh, jax.tree.structure(tasks[0]), shared)
    outcome = function(leaves, *(place(np.asarray(counter)) for counter in counters))
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(outcome, tiled=True)
    return jax.device_get(outcome)


def run(
    program: Program, tasks: Sequence[Task], steps: int, phase: int, batch: int | None = None
) -> list[Outcome]:
    """Each task's outcome, on the host of every process. `batch` caps the members on a device."""
    counters = [np.int32(steps), np.int32(phase)]
    with number_format(tasks[0].system.precision):
        if len(tasks) == 1 and jax.process_count() == 1:
            return [jax.device_get(jitted_chunk()(program, *tasks[0], *counters))]

        each = members_per_device(program, tasks[0].system, len(tasks), batch)
        devices = jax.devices()
        if jax.process_count() == 1:
            devices = devices[: math.ceil(len(tasks) / each)]
        mesh, size = Mesh(np.array(devices), (_MEMBERS,)), each * len(devices)
        outcomes = []
        for first in range(0, len(tasks), size):
            real = list(tasks[first : first + size])
            stacked = _run_batch(program, mesh, real + real[-1:] * (size - len(real)), counters)
            outcomes += [jax.tree.map(partial(_entry, k), stacked) for k in range(len(real))]
        return outcomes


def _entry(index: int, stacked: np.ndarray) -> np.ndarray:
    return np.asarray(stacked[index])
