"""Constraints that link whole molecules, as LINCS holds them. One iteration solves them all."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float, Int

from jaxmop.arrays import add_at, take
from jaxmop.forces.constraints import Constraints, Lines, Masses, Multipliers

_ROUNDS = 8  # each leaves of the error about the angle by which a bond turns in a step
_MOST_ITERATIONS = 1000


class ConstraintChains(Constraints):
    """Each constraint is stored as a cluster of its own, though it shares atoms with others."""

    @classmethod
    def of(
        cls, ends: Int[np.ndarray, "2 constraints"], lengths: Float[np.ndarray, " constraints"]
    ) -> "ConstraintChains":
        return cls(ends[:, None].astype(np.int32), lengths[None], np.ones((1, lengths.size), bool))

    def _accelerations(self, multipliers: Multipliers, lines: Lines, mass: Masses) -> Lines:
        return self.across(self.forces(multipliers, lines, mass.size) / mass)

    def _causing(self, lines: Lines, mass: Masses, right: Multipliers) -> Multipliers:
        def effect(multipliers: Multipliers) -> Multipliers:
            return (self._accelerations(multipliers, lines, mass) * lines).sum(0)

        alone = self._stiffness(lines, mass)[0]
        accuracy = max(10 * float(jnp.finfo(alone.dtype).eps), 1e-9)
        right = right.astype(alone.dtype)
        return cg(effect, right, tol=accuracy, maxiter=_MOST_ITERATIONS, M=lambda x: x / alone)[0]  # type: ignore[no-any-return]

    def holding(self, lines: Lines, ahead: Lines, mass: Masses, dt: Array) -> Multipliers:
        def improve(_: Array, total: Multipliers) -> Multipliers:
            now = ahead + self._accelerations(total, lines, mass)
            return total + self._causing(lines, mass, (self.length**2 - (now**2).sum(0)) / 2)

        return lax.fori_loop(0, _ROUNDS, improve, jnp.zeros_like(ahead[0])) / dt**2  # type: ignore[no-any-return]

    def freedoms(self, lines: Lines, mass: Masses) -> Float[Array, " atoms"]:
        """Share each constraint between its atoms as if it were alone. The total is exact."""
        ends = jnp.asarray(self.atoms)
        lightness = 1 / take(mass, ends)
        return add_at(jnp.full_like(mass, 3), ends, -lightness / lightness.sum(0))
