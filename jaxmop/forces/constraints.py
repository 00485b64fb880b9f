"""Fixed distances, and the central forces that keep them.

Constraints that share atoms form a cluster, which is one small linear system. Arrays are
`[slot, cluster]`. The force on `j` is the constraint's *multiplier* times the vector from `i`.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxmop.arrays import Leaf, add_at, ranks, stored, take
from jaxmop.errors import InputError
from jaxmop.space.box import Box

LARGEST_CLUSTER = 64


def _inner(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _solve(matrix: Array, right: Array) -> Array:
    """`matrix[k, l, cluster]`, which is positive definite or nearly so."""
    size = len(right)
    if size > 3:
        return jnp.linalg.solve(jnp.moveaxis(matrix, 2, 0), right.T[..., None])[..., 0].T  # type: ignore[no-any-return]
    matrix = stored(matrix)
    rows = [[*matrix[k], right[k]] for k in range(size)]
    for k in range(size):
        pivot = 1 / rows[k][k]
        rows[k] = [value * pivot for value in rows[k]]
        for n in set(range(size)) - {k}:
            rows[n] = [a - rows[n][k] * b for a, b in zip(rows[n], rows[k], strict=True)]
    return stored(jnp.stack([row[-1] for row in rows]))


class Constraints(eqx.Module):
    atoms: Leaf  # [2, slots, clusters]; a spare slot repeats the first
    length: Leaf
    live: Leaf

    @classmethod
    def of(cls, ends: np.ndarray, lengths: np.ndarray) -> "Constraints":
        """From `[2, constraints]` atoms and their distances."""
        from scipy.sparse.csgraph import connected_components  # slow to load

        links = sparse.coo_array((np.ones(lengths.size), ends), shape=(ends.max() + 1,) * 2)
        _, cluster = np.unique(connected_components(links, False)[1][ends[0]], return_inverse=True)
        slot = ranks(cluster)
        if slot.max() >= LARGEST_CLUSTER:
            raise InputError(
                f"{slot.max() + 1} constraints are linked; the limit is {LARGEST_CLUSTER}"
            )
        index = np.full((slot.max() + 1, cluster.max() + 1), -1)
        index[slot, cluster] = np.arange(lengths.size)
        live, index = index >= 0, np.where(index >= 0, index, index[0])
        return cls(ends[:, index].astype(np.int32), lengths[index], live)

    def across(self, values: Array) -> Array:
        """`[3, slot, cluster]`: the value at `j` less that at `i`."""
        return jnp.stack([take(row, self.atoms[1]) - take(row, self.atoms[0]) for row in values])

    def lines(self, box: Box, coarse: Array, fine: Array) -> Array:
        start, end = (jnp.stack([take(x, side.ravel()) for x in coarse]) for side in self.atoms)
        return stored(box.shortest(start, end).reshape(3, *self.live.shape) + self.across(fine))

    def _coupling(self, mass: Array) -> Array:
        """`[k, l, cluster]`: how a unit force along constraint `l` accelerates the ends of `k`."""
        (i, j), total = jnp.asarray(self.atoms), jnp.zeros((), mass.dtype)
        for end, sign in ((i, -1), (j, 1)):
            touch = (end[:, None] == j).astype(mass.dtype) - (end[:, None] == i)
            total += sign * touch / take(mass, end)[:, None]
        return stored(total)

    def _multipliers(self, matrix: Array, right: Array) -> Array:
        both, identity = (
            self.live[:, None] & self.live,
            np.eye(len(self.live), dtype=bool)[..., None],
        )
        return _solve(jnp.where(both, matrix, identity), jnp.where(self.live, right, 0))

    def _stiffness(self, lines: Array, mass: Array) -> Array:
        return self._coupling(mass) * _inner(lines[:, :, None], lines[:, None])

    def forces(self, multipliers: Array, lines: Array, atoms: int) -> Array:
        pulls = stored(multipliers * lines)
        zero = jnp.zeros(atoms, pulls.dtype)
        return jnp.stack([add_at(zero, self.atoms, jnp.stack([-pull, pull])) for pull in pulls])

    def holding(self, lines: Array, ahead: Array, mass: Array, dt: Array) -> Array:
        """SHAKE: the multipliers that bring the vectors `ahead` of a free step to their lengths.

        Newton's method doubles the digits each time, so a fixed count reaches round-off.
        """
        coupling, found, now = self._coupling(mass), jnp.zeros_like(ahead[0]), stored(ahead)
        for _ in range(4):
            slope = 2 * coupling * _inner(now[:, :, None], lines[:, None])
            found += self._multipliers(slope, self.length**2 - _inner(now, now))
            shifts = (coupling[:, n] * (found[n] * lines[:, n, None]) for n in range(len(found)))
            now = stored(ahead + sum(shifts))
        return found / dt**2

    def nearest(self, lines: Array, force: Array, mass: Array) -> Array:
        """The multipliers of the part of `force[3, atoms]` that lies along the constraints."""
        right = _inner(self.across(force / mass), lines)
        return self._multipliers(self._stiffness(lines, mass), right)

    def recovered(self, lines: Array, velocity: Array, force: Array, mass: Array) -> Array:
        """The multipliers that go with these velocities and all other forces, as in a dump."""
        turning = self.across(velocity)
        right = -_inner(turning, turning) - _inner(self.across(force / mass), lines)
        return self._multipliers(self._stiffness(lines, mass), right)

    def of_virial(self, lines: Array, virial: Array) -> Array:
        """The multipliers whose `Σ r ⊗ F` in each cluster is `virial[3, 3, cluster]`."""
        right = sum(virial[a, b] * lines[a] * lines[b] for a in range(3) for b in range(3))
        return self._multipliers(_inner(lines[:, :, None], lines[:, None]) ** 2, jnp.asarray(right))

    def freedoms(self, lines: Array, mass: Array) -> Array:
        """Each atom's mean `m v²` in units of `kT`: three, less what the constraints take."""
        matrix, (i, j) = self._stiffness(lines, mass), jnp.asarray(self.atoms)
        overlap, left = _inner(lines[:, :, None], lines[:, None]), jnp.full_like(mass, 3)
        slots = range(len(self.live))
        unit: Any = np.eye(len(slots), dtype=mass.dtype)[..., None]
        inverse = jnp.stack([self._multipliers(matrix, unit[n]) for n in slots])
        for end, sign in ((i, -1), (j, 1)):
            touch = (end[:, None] == j).astype(mass.dtype) - (end[:, None] == i)
            left = add_at(left, end, -sign * (touch * inverse * overlap).sum(1) / take(mass, end))
        return left
