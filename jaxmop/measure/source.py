"""What a source of steps, such as a running LAMMPS, hands over to be measured."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

T = TypeVar("T")
_GOLDEN = 0x9E3779B97F4A7C15  # the golden ratio's fractional part, times 2⁶⁴


class Steps(NamedTuple):
    """A window of consecutive steps, in nm, ps and kJ/mol. The fluid's atoms come first."""

    frames: np.ndarray  # [at least length + 2, atoms, 3], from a step before its start
    length: int
    sample: int | None  # the step of the window at which forces are sampled
    # At the sample, with constraints. `[3, atoms]`: all forces but theirs; or else those are in
    # it too, and `virial[6, atoms]` is theirs.
    force: np.ndarray | None = None
    virial: np.ndarray | None = None
    # Like `frames`: the velocities with which atoms arrive, if positions may not follow them.
    velocities: np.ndarray | None = None
    # Like `frames`: the integrator's forces, if something may also change velocities directly.
    forces: np.ndarray | None = None
    first: int = 0  # how many steps came before the window
    # Where the box is tilted or changes, positions are those in a fixed orthogonal one.
    strains: np.ndarray | None = None  # [length + 2, 3, 3]: from a vector there to the real one
    # At the sample, if the source gives each atom's force, virial and energy: `[10, atoms]`.
    atoms: np.ndarray | None = None
    walls: np.ndarray | None = (
        None  # `[13, atoms]`: positions and those, if walls are in the stress
    )

    @property
    def strain(self) -> np.ndarray | None:
        return None if self.strains is None else self.strains[1 + (self.sample or 0)]


class Team(Protocol):
    """The processes that share a measurement. All of them make the same calls."""

    size: int
    rank: int

    def all(self, value: T) -> list[T]: ...
    def to_leader(self, value: T) -> list[T]: ...
    def deal(self, values: list[T]) -> list[T]: ...
    def together(self, action: Callable[[], T]) -> T: ...
    def on_leader(self, action: Callable[[], T]) -> T: ...


def sampled_step(interval: int, every: int) -> int:
    """The step that is sampled in this interval of `every` steps, counted from the first of all.

    Its place in the interval advances by the golden ratio. So whatever acts every N steps is
    sampled as often as it happens, and not always or never.
    """
    return interval * every + ((interval * _GOLDEN % 2**64) * every >> 64)
