"""Every choice that depends on the hardware: one value, chosen once and passed down."""

import math
import os
import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jaxmop.arrays import INT, Flag, iota
from jaxmop.errors import InputError
from jaxmop.host import cores

T = TypeVar("T")
Options = dict[str, int | str]  # of XLA's compiler
SHARDS = "shards"  # the mesh axis along which one run is divided
# Estimates: the fluid atoms that repay one more device, and the most devices that do.
_ATOMS_PER_CORE = 400
ATOMS_PER_ACCELERATOR = 20_000
_MOST_SHARDS = 16
_UNOPTIMISED: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,  # the older emitters are quicker, where they still exist
    "xla_cpu_parallel_codegen_split_count": 1,  # XLA 0.10 splits some unoptimised code wrongly
}


class Share(NamedTuple):
    """One device's part of `size` items.

    All parts have one length, so the last may overlap the one before it.
    """

    size: int  # of the whole
    length: int  # of each part
    start: Int[Array, ""] | int
    live: Flag  # false for the items of the overlap

    def of(self, values: T) -> T:
        """Return this device's part of each array, along its last dimension."""
        if self.length == self.size:
            return values
        return jax.tree.map(  # type: ignore[no-any-return]
            lambda v: lax.dynamic_slice_in_dim(v, self.start, self.length, v.ndim - 1), values
        )

    def only(self, values: Array) -> Array:
        """Return this device's `values`, with zeros for the items that are another device's."""
        return values if self.live is True else jnp.where(self.live, values, 0)

    def placed(self, values: Array) -> Array:
        """Return this device's `values` among zeros, so that the sum over devices is the whole."""
        if self.length == self.size:
            return self.only(values)
        zeros = jnp.zeros((*values.shape[:-1], self.size), values.dtype)
        return lax.dynamic_update_slice_in_dim(zeros, self.only(values), self.start, zeros.ndim - 1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Device:
    """The plan by which a run uses its hardware. A CPU can follow either plan.

    An accelerator gets fixed shapes and trip counts. A CPU gets loops that fit its cache and end
    when their work does. Each of the `shards` devices holds all atoms and does part of the work.
    """

    accelerator: bool = False
    shards: int = 1
    # The number of this process, if the shards are processes. Their parts then add up on the host.
    part: int | None = None

    @classmethod
    def default(cls) -> "Device":
        """Return the plan for one device of JAX's default backend."""
        return cls(jax.default_backend() != "cpu")

    @classmethod
    def choose(cls, fluid_atoms: int, members: int = 1, devices: int | None = None) -> "Device":
        """Return the plan for each of `members` systems, on `devices` or on as many as help.

        Members get a device each first. The devices that remain divide the members' work.
        """
        accelerator = cls.default().accelerator
        present = jax.device_count()
        if devices is not None and not (isinstance(devices, int) and 1 <= devices <= present):
            raise InputError(
                f"devices: expected 1 to {present}, which is all that JAX has; got {devices}. "
                'On a CPU, call jax.config.update("jax_num_cpu_devices", n) before JAX is used.'
            )
        spare = max((devices or present) // members, 1)
        if jax.process_count() > 1:  # no process can stand aside
            return cls(accelerator, max(n for n in range(1, spare + 1) if present % n == 0))
        helpful = fluid_atoms // (ATOMS_PER_ACCELERATOR if accelerator else _ATOMS_PER_CORE)
        return cls(accelerator, spare if devices else max(min(spare, helpful, _MOST_SHARDS), 1))

    @property
    def skin(self) -> float:
        """The skin of the neighbour lists, as a fraction of the cutoff.

        A build is many small kernels, which are dear on an accelerator.
        """
        return 0.2 if self.accelerator else 0.12

    @property
    def index(self) -> Int[Array, ""] | int:
        """The number of this device among the shards."""
        if self.part is not None:
            return self.part
        return lax.axis_index(SHARDS).astype(INT) if self.shards > 1 else 0

    @property
    def _exchanges(self) -> bool:
        return self.shards > 1 and self.part is None

    @property
    def for_sums(self) -> "Device":
        """The plan for work that needs a total before it can go on.

        Processes cannot exchange within a step, so each of them does all of that work.
        """
        return self if self.part is None else Device(self.accelerator)

    def share(self, size: int) -> Share:
        """Return this device's part of `size` items."""
        length = math.ceil(size / self.shards)
        if size == length * self.shards:
            return Share(size, length, self.index * length, True)
        start = jnp.minimum(self.index * length, size - length)
        return Share(size, length, start, start + iota(length) >= self.index * length)

    def total(self, values: T) -> T:
        """Return the sum of `values` over the shards."""
        return lax.psum(values, SHARDS) if self._exchanges else values

    def totals(self, *parts: Array) -> list[Array]:
        """Return the `total` of each of several arrays with one dtype, in one exchange."""
        if not self._exchanges:
            return list(parts)
        whole = self.total(jnp.concatenate([part.ravel() for part in parts]))
        totals = []
        for part in parts:
            totals.append(whole[: part.size].reshape(part.shape))
            whole = whole[part.size :]
        return totals

    def largest(self, values: T) -> T:
        """Return the maximum of `values` over the shards."""
        return lax.pmax(values, SHARDS) if self._exchanges else values


@cache
def _accepted(*options: tuple[str, int | str]) -> bool:
    """Return whether this version of XLA knows these options. They are not a stable interface."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(devices: int = 1, is_short: bool = False) -> Options:
    """Return XLA's options for a program that runs on this many devices.

    If its work `is_short`, a CPU's compiler does not optimise the machine code.
    """
    options: Options = {}
    if jax.default_backend() == "cpu":
        options = _cpu_options(devices) | (_UNOPTIMISED if is_short else {})
    elif jax.default_backend() == "gpu":
        options = _gpu_options()
    if _accepted(*options.items()):
        return options
    return dict(option for option in options.items() if _accepted(option))


def _gpu_options() -> Options:
    """Return the options for a GPU, without those that the user has set in `XLA_FLAGS`."""
    if jax.__version_info__ < (0, 11):  # they have not been tried with earlier versions
        return {}
    options: Options = {
        # A step is many small kernels. Those that do not depend on each other run side by side.
        "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
        # Even a short run of kernels is launched as one graph.
        "xla_gpu_graph_min_graph_size": 1,
        # Trying several forms of each fused kernel delays the start, and makes no step shorter.
        "xla_gpu_experimental_enable_fusion_autotuner": False,
    }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if f"--{name}" not in flags}


def _cpu_options(devices: int) -> Options:
    options: Options = {
        # XLA leaves half of each AVX-512 register unused unless it is asked.
        "xla_cpu_prefer_vector_width": 512,
        # Its library's reductions take ten times as long as its own at these sizes.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    # These two passes take up to two fifths of a compilation, and make no step faster.
    skipped = ["while-loop-invariant-code-motion", "simplify-while-loops"]
    if cores() <= 2 * devices:  # sharing a kernel with one more thread costs more than it saves
        skipped.append("cpu-parallel-task-assigner")
    # This option replaces the flag of the same name, so it repeats what that lists.
    flagged = re.findall(r"--xla_disable_hlo_passes=(\S+)", os.environ.get("XLA_FLAGS", ""))
    return options | {"xla_disable_hlo_passes": ",".join([*flagged[-1:], *skipped])}
