"""Correction maps: an energy that depends on two consecutive dihedral angles, as in CHARMM."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import INT, AnyArray, materialize, take
from jaxmop.forces.dihedrals import Planes
from jaxmop.forces.listed import Entries, Listed


class Maps(eqx.Module):
    """Periodic functions of two angles, as bicubic splines."""

    patches: Float[AnyArray, "maps size size 4 4"]  # in each angle, the highest power first
    origin: float = eqx.field(static=True)  # the angle of the first node

    @classmethod
    def of(cls, energies: Float[np.ndarray, "maps size size"], origin: float) -> "Maps":
        """Interpolate energies that are given at even steps around both circles."""
        from scipy.interpolate import CubicSpline  # slow to load

        nodes = np.arange(energies.shape[1] + 1)
        closed = np.pad(energies, ((0, 0), (0, 1), (0, 1)), mode="wrap")
        along_first = CubicSpline(nodes, closed, axis=1, bc_type="periodic").c
        along_both = CubicSpline(nodes, along_first, axis=3, bc_type="periodic").c
        return cls(np.einsum("qjpim->mijpq", along_both), origin)

    def evaluate(self, kind: Array, phi: Array, psi: Array) -> tuple[Array, Array, Array]:
        """Return the energy, and its slopes in both angles."""
        size = self.patches.shape[1]
        rate = size / (2 * math.pi)
        index = kind
        powers = []
        slopes = []
        for angle in (phi, psi):
            place = (angle - self.origin) * rate
            index = index * size + jnp.floor(place).astype(INT) % size
            t = place - jnp.floor(place)
            powers.append(jnp.stack([t**3, t**2, t, 0 * t + 1], axis=-1))
            slopes.append(rate * jnp.stack([3 * t**2, 2 * t, 0 * t + 1, 0 * t], axis=-1))
        patch = take(jnp.asarray(self.patches, phi.dtype).reshape(-1, 4, 4), index)

        def weighted(first: Array, second: Array) -> Array:
            return materialize((patch * first[:, :, None] * second[:, None]).sum((1, 2)))

        return weighted(*powers), weighted(slopes[0], powers[1]), weighted(powers[0], slopes[1])


class CorrectionMaps(Listed):
    """Five atoms in a row have map number `kinds`, of the dihedrals of the first and last four."""

    kinds: Int[AnyArray, " entries"]
    maps: Maps

    def evaluate(self, entries: Entries) -> tuple[Array, list[Array]]:
        first = Planes.of(*entries.links[:3])
        second = Planes.of(*entries.links[1:])
        energy, *slopes = self.maps.evaluate(entries.select(self.kinds), first.angle, second.angle)
        nothing = jnp.zeros_like(entries.links[0])
        by_first = [*first.forces(slopes[0]), nothing]
        by_second = [nothing, *second.forces(slopes[1])]
        return energy, [a + b for a, b in zip(by_first, by_second, strict=True)]
