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
from jaxmop.mop.sharp import Segments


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

    def _evaluate(self, at: Configuration) -> tuple[Array, Array, Array, Array, Array]:
        """This device's bonds: i, j, the vector between them, the force on j, and the energy."""
        share = at.device.share(self.atoms.shape[1])
        (i, j), (coarse, fine) = share.of(jnp.asarray(self.atoms)), at.coordinates
        line = at.field.box.shortest(coarse[:, i], coarse[:, j]) + (fine[:, j] - fine[:, i])
        r2, dtype = (line**2).sum(0), at.moved.dtype
        force, energy = share.only(self.force_over_r(r2) * line), share.only(self.energy(r2))
        return i, j, line, force.astype(dtype), energy.astype(dtype)

    def add_forces(self, at: Configuration, force: Array) -> Array:
        i, j, _, pull, _ = self._evaluate(at)
        return force.at[:, j].add(pull).at[:, i].add(-pull)

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        i, j, *_, each = self._evaluate(at)
        return energy.at[i].add(each / 2).at[j].add(each / 2)

    def virial(self, at: Configuration) -> Array:
        _, _, line, force, _ = self._evaluate(at)
        return (line * force).sum(1)

    def segments(self, at: Configuration) -> Iterator[Segments]:
        i, j, _, force, _ = self._evaluate(at)
        yield Segments.listed(i, j, force)
