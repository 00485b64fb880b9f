"""What every kind of force provides."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
from jax import Array
from jaxtyping import Float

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
        """Return True if it acts within the fluid, and so belongs in the stress."""
        return True

    @property
    def is_counted_twice(self) -> bool:
        """Return True if an external term includes this one, which must then be taken off it."""
        return False

    @property
    def is_deferred(self) -> bool:
        """Return True if it is counted twice, and so dear that it should wait for a sample."""
        return False

    @abstractmethod
    def add_forces(
        self, at: "Configuration", force: Float[Array, "3 points"]
    ) -> Float[Array, "3 points"]:
        """Return `force` plus the forces of this term."""

    @abstractmethod
    def add_energies(
        self, at: "Configuration", energy: Float[Array, " points"]
    ) -> Float[Array, " points"]:
        """Return `energy` plus that of this term, shared equally among the atoms that take part."""

    @abstractmethod
    def virial(self, at: "Configuration") -> Float[Array, "3"]:
        """Return the diagonal of `Σ r ⊗ F`."""

    @abstractmethod
    def segments(self, at: "Configuration") -> Iterator[Segments]:
        """Yield the same forces, as equal and opposite ones at the ends of straight segments."""

    def with_power(
        self, at: "Configuration", velocity: Float[Array, "3 points"]
    ) -> Iterator[Segments]:
        """Yield the segments for a caller that also wants the power that they pass."""
        return self.segments(at)

    def continuum(
        self, at: "Configuration", velocity: Float[Array, "3 points"] | None = None
    ) -> Continuum | None:
        """Return the field of stress of a term that has one in place of segments.

        If the points' `velocity` is given, the field includes the flux of energy.
        """
        return None
