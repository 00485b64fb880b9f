"""Bonds between fluid atoms."""

from collections.abc import Iterator
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import Leaf
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.potentials import LennardJones
from jaxmop.forces.term import Term
from jaxmop.mop.sharp import Pairs


class Bonds(Term):
    """All bonds of one kind.

    Harmonic: `k/2 (r − length)²`. FENE: `−k/2 length² ln(1 − (r/length)²)`, plus an optional
    repulsive `core`. A FENE bond beyond its length gives NaN, which stops the run.
    """

    atoms: Leaf  # [2, bonds]
    stiffness: Leaf
    length: Leaf
    core: LennardJones | None
    form: Literal["harmonic", "fene"] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def energy(self, r2: Array) -> Array:
        if self.form == "harmonic":
            return self.stiffness / 2 * (jnp.sqrt(r2) - self.length) ** 2
        value = -self.stiffness / 2 * self.length**2 * jnp.log1p(-r2 / self.length**2)
        return value if self.core is None else value + self.core.energy(r2)

    def force_over_r(self, r2: Array) -> Array:
        if self.form == "harmonic":
            return self.stiffness * (self.length / jnp.sqrt(r2) - 1)
        slack = 1 - r2 / self.length**2
        value = jnp.where(slack > 0, -self.stiffness / slack, jnp.nan)
        return value if self.core is None else value + self.core.force_over_r(r2)

    def _evaluate(self, at: Configuration) -> tuple[Array, Array, Array]:
        """The vectors from i to j, their squares, and the force on j."""
        (i, j), (coarse, fine) = self.atoms, at.coordinates
        line = at.field.box.shortest(coarse[:, i], coarse[:, j]) + (fine[:, j] - fine[:, i])
        r2 = (line**2).sum(0)
        return line, r2, (self.force_over_r(r2) * line).astype(at.moved.dtype)

    def add_forces(self, at: Configuration, force: Array) -> Array:
        pull = self._evaluate(at)[2]
        return force.at[:, self.atoms[1]].add(pull).at[:, self.atoms[0]].add(-pull)

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        half = self.energy(self._evaluate(at)[1]).astype(energy.dtype) / 2
        return energy.at[self.atoms[0]].add(half).at[self.atoms[1]].add(half)

    def virial(self, at: Configuration) -> Array:
        line, _, force = self._evaluate(at)
        return (line * force).sum(1)

    def segments(self, at: Configuration) -> Iterator[Pairs]:
        (i, j), force = jnp.asarray(self.atoms), self._evaluate(at)[2]
        yield Pairs(jnp.ones(i.size, bool), lambda slots: (i[slots], j[slots], force[:, slots]))
