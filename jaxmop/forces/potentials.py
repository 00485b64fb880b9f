"""Pair potentials. Each takes the squared distance and is zero from its cutoff on."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

Form = Literal["lj-smoothed", "lj-truncated", "lj-shifted"]


class LennardJones(eqx.Module):
    """`4ε[(σ/r)¹² − (σ/r)⁶ + c₂(r/rc)² + c₀]`.

    With `s = σ/rc`, the smoothed form has `c₂ = 6s¹² − 3s⁶` and `c₀ = −7s¹² + 4s⁶`, so that
    energy and force vanish at the cutoff. The shifted form has only `c₀ = s⁶ − s¹²`.
    """

    sigma: Array
    epsilon: Array
    cutoff: Array
    form: Form = eqx.field(static=True)

    def _constants(self) -> tuple[Array, Array]:
        s6 = (self.sigma / self.cutoff) ** 6
        if self.form == "lj-smoothed":
            return (6 * s6 - 3) * s6 / self.cutoff**2, (4 - 7 * s6) * s6
        return 0 * s6, (1 - s6) * s6 * (self.form == "lj-shifted")

    def energy(self, r2: Array) -> Array:
        quadratic, constant = self._constants()
        s6 = (self.sigma**2 / r2) ** 3
        value = 4 * self.epsilon * ((s6 - 1) * s6 + quadratic * r2 + constant)
        return jnp.where(r2 < self.cutoff**2, value, 0).astype(r2.dtype)

    def force_over_r(self, r2: Array) -> Array:
        quadratic, _ = self._constants()
        sigma6 = self.sigma**6
        repulsion, attraction, smoothing, edge = (
            jnp.asarray(value, r2.dtype)
            for value in (
                48 * self.epsilon * sigma6**2,
                24 * self.epsilon * sigma6,
                8 * self.epsilon * quadratic,
                1 / self.cutoff**2,
            )
        )
        # `r2` is used once, so that XLA keeps the whole pair loop in one kernel.
        inverse = 1 / r2
        cube = inverse * inverse * inverse
        value = (repulsion * cube - attraction) * cube * inverse - smoothing
        return jnp.where(inverse > edge, value, 0)


class Custom(eqx.Module):
    """`function(r, **parameters)`, in nm and kJ/mol, with the force by autodiff."""

    parameters: dict[str, Array]
    cutoff: Array
    function: Callable[..., Array] = eqx.field(static=True)

    def _evaluate(self, r2: Array) -> tuple[Array, Array]:
        limit = jnp.asarray(self.cutoff**2, r2.dtype)
        inside = r2 < limit
        r = jnp.sqrt(jnp.where(inside, r2, limit))
        parameters = {name: jnp.asarray(value, r.dtype) for name, value in self.parameters.items()}
        function = jnp.vectorize(lambda r: jnp.asarray(self.function(r, **parameters), r.dtype))
        energy, slope = jax.jvp(function, (r,), (jnp.ones_like(r),))
        return jnp.where(inside, energy, 0), jnp.where(inside, -slope / r, 0)

    def energy(self, r2: Array) -> Array:
        return self._evaluate(r2)[0]

    def force_over_r(self, r2: Array) -> Array:
        return self._evaluate(r2)[1]


Potential = LennardJones | Custom
