"""Dihedral angles φ of four atoms, proper or improper. Trans is π, with IUPAC's sign.

The forces are Blondel and Karplus's (1996), which are regular where the atoms lie in a plane.
"""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import Leaf, stored
from jaxmop.forces.listed import Entries, Listed, cross, inner
from jaxmop.forces.tables import Tables


class _Torsion(Listed):
    @abstractmethod
    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        """The energy and its slope."""

    def evaluate(self, entries: Entries) -> tuple[Array, list[Array]]:
        a, b, c = entries.links
        m, n, square = cross(a, b), cross(b, c), inner(b, b)
        length = jnp.sqrt(square)
        phi = stored(jnp.arctan2(length * inner(a, n), inner(m, n) + 1e-15))
        energy, slope = self.law(entries, phi)
        # Three atoms in a line have no plane, and then feel no force.
        first = stored(slope * length / (inner(m, m) + 1e-18) * m)
        last = stored(-slope * length / (inner(n, n) + 1e-18) * n)
        lever = (inner(c, b) * last - inner(a, b) * first) / square
        return energy, [first, lever - first, -lever - last, last]


class Dihedrals(_Torsion):
    """`Σ cosines[n] cos nφ + sines[n] sin nφ` from n = 0, which holds OPLS, CHARMM, harmonic,
    multi/harmonic and cvff. Both are `[orders, 1]` or `[orders, entries]`.
    """

    cosines: Leaf
    sines: Leaf
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        cos, sin = stored(jnp.cos(phi)), stored(jnp.sin(phi))
        c, s = jnp.ones_like(phi), jnp.zeros_like(phi)
        energy = slope = jnp.zeros_like(phi)
        series = zip(entries.own(self.cosines), entries.own(self.sines), strict=True)
        for order, (a, b) in enumerate(series):
            energy, slope = energy + a * c + b * s, slope + order * (b * c - a * s)
            c, s = c * cos - s * sin, s * cos + c * sin
        return energy, slope


class HarmonicImpropers(_Torsion):
    """`k/2 (|φ| − φ₀)²`."""

    stiffness: Leaf
    angle: Leaf
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        k, gap = (
            entries.own(self.stiffness),
            phi - jnp.where(phi < 0, -1, 1) * entries.own(self.angle),
        )
        return k / 2 * gap**2, k * gap


class TabulatedDihedrals(_Torsion):
    kinds: Leaf
    tables: Tables  # over φ from −π to π

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        return self.tables.evaluate(entries.own(self.kinds), phi)
