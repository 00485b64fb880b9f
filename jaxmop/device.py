"""Every choice that depends on the hardware: one value, chosen once and passed down."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.arrays import INT, iota
from jaxmop.errors import InputError
from jaxmop.host import cores

T = TypeVar("T")
SHARDS = "shards"  # the mesh axis along which one run is divided
# Estimates: the fluid atoms that repay one more device, and the most devices that do.
_ATOMS_PER_CORE, ATOMS_PER_ACCELERATOR, _MOST = 400, 20_000, 16


class Share(NamedTuple):
    """One device's part of `size` items. The last may overlap the one before, and masks that."""

    size: int
    length: int
    start: Any
    live: Any

    def of(self, values: T) -> T:
        """Along the last dimension of each array."""
        if self.length == self.size:
            return values
        return jax.tree.map(  # type: ignore[no-any-return]
            lambda v: lax.dynamic_slice_in_dim(v, self.start, self.length, v.ndim - 1), values
        )

    def only(self, values: Array) -> Array:
        """Zero for the items that are another device's."""
        return values if self.live is True else jnp.where(self.live, values, 0)

    def placed(self, values: Array) -> Array:
        """Among zeros, so that the sum over devices is the whole."""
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
    part: int | None = None  # where processes are the shards: this one's. They add up on the host.

    @classmethod
    def default(cls) -> "Device":
        return cls(jax.default_backend() != "cpu")

    @classmethod
    def choose(cls, fluid_atoms: int, members: int = 1, devices: int | None = None) -> "Device":
        """With `devices` in all, or as many as help. Members come first, and share the rest."""
        accelerator, present = cls.default().accelerator, jax.device_count()
        if devices is not None and not (isinstance(devices, int) and 1 <= devices <= present):
            raise InputError(
                f"devices: expected 1 to {present}, which is all that JAX has; got {devices}. "
                'On a CPU, call jax.config.update("jax_num_cpu_devices", n) before JAX is used.'
            )
        spare = max((devices or present) // members, 1)
        if jax.process_count() > 1:  # no process can stand aside
            return cls(accelerator, max(n for n in range(1, spare + 1) if present % n == 0))
        helpful = fluid_atoms // (ATOMS_PER_ACCELERATOR if accelerator else _ATOMS_PER_CORE)
        return cls(accelerator, spare if devices else max(min(spare, helpful, _MOST), 1))

    @property
    def skin(self) -> float:
        """Of the lists, over the cutoff. A build is many small kernels, dear on an accelerator."""
        return 0.2 if self.accelerator else 0.12

    @property
    def index(self) -> Any:
        if self.part is not None:
            return self.part
        return lax.axis_index(SHARDS).astype(INT) if self.shards > 1 else 0

    @property
    def _exchanges(self) -> bool:
        return self.shards > 1 and self.part is None

    @property
    def for_sums(self) -> "Device":
        """For work that needs a total before it can go on. One process does all of that."""
        return self if self.part is None else Device(self.accelerator)

    def share(self, size: int) -> Share:
        length = -(-size // self.shards)
        if size == length * self.shards:
            return Share(size, length, self.index * length, True)
        start = jnp.minimum(self.index * length, size - length)
        return Share(size, length, start, start + iota(length) >= self.index * length)

    def total(self, values: T) -> T:
        return lax.psum(values, SHARDS) if self._exchanges else values

    def totals(self, *parts: Array) -> list[Array]:
        """Of several arrays with one dtype, in one exchange."""
        if not self._exchanges:
            return list(parts)
        whole, found = self.total(jnp.concatenate([part.ravel() for part in parts])), []
        for part in parts:
            found.append(whole[: part.size].reshape(part.shape))
            whole = whole[part.size :]
        return found

    def largest(self, values: T) -> T:
        return lax.pmax(values, SHARDS) if self._exchanges else values


@cache
def _accepted(name: str, value: Any) -> bool:
    """XLA's options are not a stable interface."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(devices: int = 1) -> dict[str, Any]:
    """For a program that runs on this many devices."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # XLA leaves half of each AVX-512 register unused unless it is asked.
        "xla_cpu_prefer_vector_width": 512,
        # Its library's reductions take ten times as long as its own at these sizes.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    if cores() <= 2 * devices:  # sharing a kernel with one more thread costs more than it saves
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return {name: value for name, value in options.items() if _accepted(name, value)}
