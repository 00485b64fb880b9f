"""What every kind of force provides."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
from jax import Array

from jaxmop.mop.continuum import Continuum
from jaxmop.mop.sharp import Segments

if TYPE_CHECKING:
    from jaxmop.forces.configuration import Configuration


class Term(eqx.Module):
    """One kind of force. A new kind is one file with one subclass.

    Where devices divide a run, each method gives the part of the device that calls it.
    """

    part: ClassVar[str] = "pair"  # of the stress: one of `mop.sums.PARTS`, or "pair"
    reaches_far: ClassVar[bool] = False  # whether its segments leave some of its power unplaced

    @property
    def internal(self) -> bool:
        """Whether it acts within the fluid, and so belongs in the stress."""
        return True

    @property
    def is_counted_twice(self) -> bool:
        """Whether an external term includes this one, which must then be taken off it."""
        return False

    @abstractmethod
    def add_forces(self, at: "Configuration", force: Array) -> Array:
        """To `force[3, points]`."""

    @abstractmethod
    def add_energies(self, at: "Configuration", energy: Array) -> Array:
        """To `energy[points]`, shared equally among the atoms that take part."""

    @abstractmethod
    def virial(self, at: "Configuration") -> Array:
        """The diagonal of `Σ r ⊗ F`."""

    @abstractmethod
    def segments(self, at: "Configuration") -> Iterator[Segments]:
        """The same forces, as equal and opposite ones at the ends of straight segments."""

    def with_power(self, at: "Configuration", velocity: Array) -> Iterator[Segments]:
        """The segments, where their power is wanted too."""
        return self.segments(at)

    def continuum(self, at: "Configuration", velocity: Array | None = None) -> Continuum | None:
        """Or else as a field of stress; and of energy flux, given the points' `velocity`."""
        return None
