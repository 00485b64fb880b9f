"""Bonds between fluid atoms."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import Leaf
from jaxmop.md.box import Box
from jaxmop.md.potentials import LennardJones


class Bonds(eqx.Module):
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

    def vectors(self, box: Box, coarse: Array, fine: Array) -> Array:
        i, j = self.atoms
        return box.shortest(coarse[:, i], coarse[:, j]) + (fine[:, j] - fine[:, i])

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
