"""Dihedral angles φ of four atoms, proper or improper. Trans is π, with IUPAC's sign.

The forces are Blondel and Karplus's (1996), which are regular where the atoms lie in a plane.
"""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray, materialize
from jaxmop.forces.listed import Entries, Listed, Parameter, cross, inner
from jaxmop.forces.tables import Tables

Vectors = Float[Array, "3 entries"]


class Planes(NamedTuple):
    """The two planes that three consecutive links span, and the `angle` φ between them."""

    links: tuple[Vectors, Vectors, Vectors]
    normals: tuple[Vectors, Vectors]
    angle: Float[Array, " entries"]

    @classmethod
    def of(cls, a: Vectors, b: Vectors, c: Vectors) -> "Planes":
        m = cross(a, b)
        n = cross(b, c)
        phi = jnp.arctan2(jnp.sqrt(inner(b, b)) * inner(a, n), inner(m, n) + 1e-15)
        return cls((a, b, c), (m, n), materialize(phi))

    def forces(self, slope: Float[Array, " entries"]) -> list[Vectors]:
        """Return the force on each of the four atoms, of an energy with this slope in φ."""
        a, b, c = self.links
        m, n = self.normals
        square = inner(b, b)
        length = jnp.sqrt(square)
        # Three atoms in a line have no plane, and then feel no force.
        first = materialize(slope * length / (inner(m, m) + 1e-18) * m)
        last = materialize(-slope * length / (inner(n, n) + 1e-18) * n)
        lever = (inner(c, b) * last - inner(a, b) * first) / square
        return [first, lever - first, -lever - last, last]


class Torsion(Listed):
    """An energy of the dihedral angle. A subclass supplies the `law`."""

    @abstractmethod
    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        """Return the energy and its slope in φ."""

    def evaluate(self, entries: Entries) -> tuple[Array, list[Array]]:
        planes = Planes.of(*entries.links)
        energy, slope = self.law(entries, planes.angle)
        return energy, planes.forces(slope)


class Dihedrals(Torsion):
    """The energy is `Σ cosines[n] cos nφ + sines[n] sin nφ`, from n = 0.

    That holds the forms OPLS, CHARMM, harmonic, multi/harmonic and cvff.
    """

    cosines: Float[AnyArray, "orders entries_or_1"]
    sines: Float[AnyArray, "orders entries_or_1"]
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        cos = materialize(jnp.cos(phi))
        sin = materialize(jnp.sin(phi))
        cos_n = jnp.ones_like(phi)
        sin_n = jnp.zeros_like(phi)
        energy = slope = jnp.zeros_like(phi)
        series = zip(entries.select(self.cosines), entries.select(self.sines), strict=True)
        for order, (a, b) in enumerate(series):
            energy = energy + a * cos_n + b * sin_n
            slope = slope + order * (b * cos_n - a * sin_n)
            cos_n, sin_n = cos_n * cos - sin_n * sin, sin_n * cos + cos_n * sin
        return energy, slope


class HarmonicImpropers(Torsion):
    """The energy is `k/2 (|φ| − φ₀)²`, with the stiffness `k` and the rest angle `φ₀`."""

    stiffness: Parameter
    angle: Parameter
    name: str = eqx.field(static=True, default="")

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        k = entries.select(self.stiffness)
        gap = phi - jnp.where(phi < 0, -1, 1) * entries.select(self.angle)
        return k / 2 * gap**2, k * gap


class TabulatedDihedrals(Torsion):
    """The energy of each dihedral is table number `kinds`, over φ from −π to π."""

    kinds: Int[AnyArray, " entries"]
    tables: Tables

    def law(self, entries: Entries, phi: Array) -> tuple[Array, Array]:
        return self.tables.evaluate(entries.select(self.kinds), phi)
