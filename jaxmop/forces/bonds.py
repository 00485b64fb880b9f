"""Central forces between listed atoms: bonds, and pairs that are scaled or taken back."""

from abc import abstractmethod
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxmop.arrays import AnyArray
from jaxmop.constants import COULOMB
from jaxmop.forces.listed import Entries, Listed, Parameter, inner
from jaxmop.forces.potentials import LennardJones, Potential
from jaxmop.forces.tables import Tables

CORE_RANGE = 2 ** (1 / 6)  # the distance of Lennard-Jones's minimum, over σ


def repulsive_core(sigma: Parameter, epsilon: Parameter) -> LennardJones:
    """Return the potential of Weeks, Chandler and Andersen: Lennard-Jones's up to its minimum."""
    return LennardJones(sigma, epsilon, CORE_RANGE * sigma, "lj-shifted")


class Central(Listed):
    """A force along the line between two atoms. A subclass supplies the `law`."""

    @abstractmethod
    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        """Return the energy and the force over the distance, given the squared distance."""

    def evaluate(self, entries: Entries) -> tuple[Array, list[Array]]:
        (line,) = entries.links
        energy, strength = self.law(entries, inner(line, line))
        return energy, [-strength * line, strength * line]


class Bonds(Central):
    """The energy of a bond of length `r`, with the stiffness `k` and the `length` `r₀`.

    - harmonic: `k/2 (r − r₀)²`
    - FENE: `−k/2 r₀² ln(1 − (r/r₀)²)`, plus an optional repulsive `core`

    A FENE bond beyond its length gives NaN, which stops the run.
    """

    stiffness: Parameter
    length: Parameter
    core: LennardJones | None = None
    form: Literal["harmonic", "fene"] = eqx.field(static=True, default="harmonic")
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        stiffness = entries.select(self.stiffness)
        length = entries.select(self.length)
        if self.form == "harmonic":
            r = jnp.sqrt(r2)
            return stiffness / 2 * (r - length) ** 2, stiffness * (length / r - 1)
        slack = 1 - r2 / length**2
        energy = -stiffness / 2 * length**2 * jnp.log(slack)
        strength = jnp.where(slack > 0, -stiffness / slack, jnp.nan)
        if self.core is None:
            return energy, strength
        core = jax.tree.map(entries.select, self.core)
        return energy + core.energy(r2), strength + core.force_over_r(r2)


class TabulatedBonds(Central):
    """The energy of each bond is table number `kinds`, over its length."""

    kinds: Int[AnyArray, " entries"]
    tables: Tables

    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        r = jnp.sqrt(r2)
        energy, slope = self.tables.evaluate(entries.select(self.kinds), r)
        return energy, -slope / r


class ScaledPairs(Central):
    """`weight` times a pair potential, for pairs that the neighbour lists exclude."""

    part: ClassVar[str] = "pair"
    weight: Parameter
    potential: Potential
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        weight = entries.select(self.weight)
        i, j = entries.atoms
        law = self.potential.between(i, j, entries.charges)
        return weight * law.energy(r2), weight * law.force_over_r(r2)


class ListedPairs(Central):
    """Pairs with coefficients of their own and no cutoff, such as the 1-4 pairs of a force field.

    The energy is `c12/r¹² − c6/r⁶`, plus Coulomb's for the `charge_product`.
    """

    part: ClassVar[str] = "pair"
    c6: Parameter
    c12: Parameter
    charge_product: Parameter

    def law(self, entries: Entries, r2: Array) -> tuple[Array, Array]:
        attraction = entries.select(self.c6) / r2**3
        repulsion = entries.select(self.c12) / r2**6
        electric = COULOMB * entries.select(self.charge_product) / jnp.sqrt(r2)
        return repulsion - attraction + electric, (12 * repulsion - 6 * attraction + electric) / r2
