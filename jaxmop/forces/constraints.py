"""Fixed distances, and the central forces that keep them.

Constraints that share atoms form a cluster, which is one small linear system. Arrays are
`[slot, cluster]`. The force on `j` is the constraint's *multiplier* times the vector from `i`.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxmop.arrays import AnyArray, add_at, materialize, ranks, take
from jaxmop.errors import InputError
from jaxmop.space.box import Box

LARGEST_CLUSTER = 64

Lines = Float[Array, "3 slots clusters"]  # the vector along each constraint
Multipliers = Float[Array, "slots clusters"]
Matrices = Float[Array, "slots slots clusters"]
Masses = Float[Array, " atoms"]


def _inner(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "..."]:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _solve(matrix: Matrices, right: Multipliers) -> Multipliers:
    """Solve each cluster's system, which is positive definite or nearly so.

    Small ones are eliminated in plain arithmetic, without pivoting.
    """
    size = len(right)
    if size > 3:
        return jnp.linalg.solve(jnp.moveaxis(matrix, 2, 0), right.T[..., None])[..., 0].T  # type: ignore[no-any-return]
    matrix = materialize(matrix)
    rows = [[*matrix[k], right[k]] for k in range(size)]
    for k in range(size):
        pivot = 1 / rows[k][k]
        rows[k] = [value * pivot for value in rows[k]]
        for n in set(range(size)) - {k}:
            rows[n] = [a - rows[n][k] * b for a, b in zip(rows[n], rows[k], strict=True)]
    return materialize(jnp.stack([row[-1] for row in rows]))


def clusters_of(ends: Int[np.ndarray, "2 constraints"]) -> Int[np.ndarray, " constraints"]:
    """Return the number of each constraint's cluster."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    links = sparse.coo_array((np.ones(ends.shape[1]), ends), shape=(ends.max() + 1,) * 2)
    return np.unique(connected_components(links, False)[1][ends[0]], return_inverse=True)[1]


class Constraints(eqx.Module):
    """Each constraint keeps `|r_j − r_i|` at its length."""

    atoms: Int[AnyArray, "2 slots clusters"]  # a spare slot repeats the first
    length: Float[AnyArray, "slots clusters"]
    live: Bool[AnyArray, "slots clusters"]  # False for a spare slot

    @classmethod
    def of(
        cls, ends: Int[np.ndarray, "2 constraints"], lengths: Float[np.ndarray, " constraints"]
    ) -> "Constraints":
        """Sort pairs of atoms and their distances into clusters."""
        cluster = clusters_of(ends)
        slot = ranks(cluster)
        if slot.max() >= LARGEST_CLUSTER:
            raise InputError(
                f"{slot.max() + 1} constraints are linked; the limit is {LARGEST_CLUSTER}"
            )
        index = np.full((slot.max() + 1, cluster.max() + 1), -1)
        index[slot, cluster] = np.arange(lengths.size)
        live = index >= 0
        index = np.where(live, index, index[0])
        return cls(ends[:, index].astype(np.int32), lengths[index], live)

    def across(self, values: Float[Array, "3 atoms"]) -> Lines:
        """Return each constraint's value at `j` less that at `i`."""
        return jnp.stack([take(row, self.atoms[1]) - take(row, self.atoms[0]) for row in values])

    def lines(
        self, box: Box, coarse: Float[Array, "3 atoms"], fine: Float[Array, "3 atoms"]
    ) -> Lines:
        """Return the shortest vector from `i` to `j` of each constraint."""
        start, end = (jnp.stack([take(x, side.ravel()) for x in coarse]) for side in self.atoms)
        return materialize(
            box.shortest(start, end).reshape(3, *self.live.shape) + self.across(fine)
        )

    def _coupling(self, mass: Masses) -> Matrices:
        """Return at `[k, l]` how a unit force along constraint `l` accelerates the ends of `k`."""
        i, j = jnp.asarray(self.atoms)
        total = jnp.zeros((), mass.dtype)
        for end, sign in ((i, -1), (j, 1)):
            touch = (end[:, None] == j).astype(mass.dtype) - (end[:, None] == i)
            total += sign * touch / take(mass, end)[:, None]
        return materialize(total)

    def _multipliers(self, matrix: Matrices, right: Multipliers) -> Multipliers:
        """Solve each cluster's system, with zero for its spare slots."""
        both_live = self.live[:, None] & self.live
        identity = np.eye(len(self.live), dtype=bool)[..., None]
        return _solve(jnp.where(both_live, matrix, identity), jnp.where(self.live, right, 0))

    def _stiffness(self, lines: Lines, mass: Masses) -> Matrices:
        return self._coupling(mass) * _inner(lines[:, :, None], lines[:, None])

    def _causing(self, lines: Lines, mass: Masses, right: Multipliers) -> Multipliers:
        """Return the multipliers whose accelerations, times the lines, are `right`."""
        return self._multipliers(self._stiffness(lines, mass), right)

    def forces(self, multipliers: Multipliers, lines: Lines, atoms: int) -> Float[Array, "3 atoms"]:
        pulls = materialize(multipliers * lines)
        zero = jnp.zeros(atoms, pulls.dtype)
        return jnp.stack([add_at(zero, self.atoms, jnp.stack([-pull, pull])) for pull in pulls])

    def holding(self, lines: Lines, ahead: Lines, mass: Masses, dt: Array) -> Multipliers:
        """Return the multipliers that bring the vectors `ahead` of a free step to their lengths.

        This is SHAKE. Newton's method doubles the digits each time, so four rounds reach round-off.
        """
        coupling = self._coupling(mass)
        total = jnp.zeros_like(ahead[0])
        now = materialize(ahead)
        for _ in range(4):
            slope = 2 * coupling * _inner(now[:, :, None], lines[:, None])
            total += self._multipliers(slope, self.length**2 - _inner(now, now))
            shifts = (coupling[:, n] * (total[n] * lines[:, n, None]) for n in range(len(total)))
            now = materialize(ahead + sum(shifts))
        return total / dt**2

    def nearest(self, lines: Lines, force: Float[Array, "3 atoms"], mass: Masses) -> Multipliers:
        """Return the multipliers of the part of a force that lies along the constraints."""
        right = _inner(self.across(force / mass), lines)
        return self._causing(lines, mass, right)

    def recovered(
        self,
        lines: Lines,
        velocity: Float[Array, "3 atoms"],
        force: Float[Array, "3 atoms"],
        mass: Masses,
    ) -> Multipliers:
        """Return the multipliers that go with a frame's velocities and all its other forces."""
        turning = self.across(velocity)
        right = -_inner(turning, turning) - _inner(self.across(force / mass), lines)
        return self._causing(lines, mass, right)

    def of_virial(self, lines: Lines, virial: Float[Array, "3 3 clusters"]) -> Multipliers:
        """Return the multipliers whose `Σ r ⊗ F` in each cluster is `virial`."""
        right = sum(virial[a, b] * lines[a] * lines[b] for a in range(3) for b in range(3))
        return self._multipliers(_inner(lines[:, :, None], lines[:, None]) ** 2, jnp.asarray(right))

    def freedoms(self, lines: Lines, mass: Masses) -> Float[Array, " atoms"]:
        """Return each atom's mean `m v²` in units of `kT`: three, less what constraints take."""
        matrix = self._stiffness(lines, mass)
        i, j = jnp.asarray(self.atoms)
        overlap = _inner(lines[:, :, None], lines[:, None])
        left = jnp.full_like(mass, 3)
        identity = np.eye(len(self.live), dtype=mass.dtype)[..., None]
        inverse = jnp.stack([self._multipliers(matrix, column) for column in identity])
        for end, sign in ((i, -1), (j, 1)):
            touch = (end[:, None] == j).astype(mass.dtype) - (end[:, None] == i)
            left = add_at(left, end, -sign * (touch * inverse * overlap).sum(1) / take(mass, end))
        return left
