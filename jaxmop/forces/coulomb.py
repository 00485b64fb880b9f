"""The pair part of the force between charges.

Ewald's sum splits `1/r` into the screened `erfc(αr)/r`, a pair force, and the smooth `erf(αr)/r`,
which `mesh` sums over all pairs. Excluded pairs then have their smooth part taken off again.
"""

import math
from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.special import hyp1f1

from jaxmop.arrays import AnyArray, materialize, take
from jaxmop.constants import COULOMB
from jaxmop.forces.potentials import Law, Potential, Tabulated


@cache
def _smooth_force(end: float) -> tuple[float, ...]:
    """Return the smooth force over `α³r` as a polynomial in `2(αr/end)² − 1`, good to float32."""

    def exact(t: np.ndarray) -> np.ndarray:
        return 4 / (3 * math.sqrt(math.pi)) * hyp1f1(1.5, 2.5, -(t + 1) / 2 * end**2)  # type: ignore[no-any-return]

    series = np.polynomial.Chebyshev.interpolate(exact, 40).trim(3e-8)
    return tuple(np.polynomial.chebyshev.cheb2poly(series.coef).tolist())


class Screened(eqx.Module):
    """The energy of two unit charges: `erfc(αr)/r`, or `erf(αr)/r` if it is `smooth`.

    With α = 0 the first is the bare `1/r`. Both are multiplied by Coulomb's constant.
    """

    alpha: float = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=False)

    def energy(self, r2: Array) -> Array:
        r = jnp.sqrt(r2)
        share = (lax.erf if self.smooth else lax.erfc)(self.alpha * r)
        return jnp.where(r2 < self.cutoff**2, COULOMB * share / r, 0)

    def force_over_r(self, r2: Array) -> Array:
        alpha = self.alpha
        inverse = lax.rsqrt(r2)
        if r2.dtype == jnp.float32:
            t = jnp.minimum(r2 * (2 / self.cutoff**2) - 1, 1)
            smooth: Array | float = 0.0
            for coefficient in _smooth_force(alpha * self.cutoff)[::-1]:
                smooth = smooth * t + alpha**3 * coefficient
        else:
            gauss = 2 * alpha / math.sqrt(math.pi) * jnp.exp(-(alpha**2) * r2)
            smooth = (lax.erf(alpha * r2 * inverse) * inverse - gauss) * inverse**2
        value = smooth if self.smooth else inverse * inverse * inverse - smooth
        return jnp.where(r2 < self.cutoff**2, COULOMB * value, 0)


class ReactionField(eqx.Module):
    """The energy of two unit charges in a dielectric's cavity: `1/r + k r²`, shifted to end at 0.

    It is multiplied by Coulomb's constant. `contrast` is the permittivity outside over that inside.
    If it is `smooth`, the `1/r` is left out, which is what an excluded pair keeps.
    """

    contrast: float = eqx.field(static=True)
    cutoff: float = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=False)

    @property
    def _k(self) -> float:
        return (1 - 1 / self.contrast) / (2 + 1 / self.contrast) / self.cutoff**3

    def energy(self, r2: Array) -> Array:
        bare = 0 if self.smooth else lax.rsqrt(r2)
        value = bare - 1 / self.cutoff + self._k * (r2 - self.cutoff**2)
        return jnp.where(r2 < self.cutoff**2, COULOMB * value, 0)

    def force_over_r(self, r2: Array) -> Array:
        bare = jnp.zeros_like(r2) if self.smooth else lax.rsqrt(r2) ** 3
        return jnp.where(r2 < self.cutoff**2, COULOMB * (bare - 2 * self._k), 0)


class Charged(Potential):
    """The energy is `q_i q_j u(r)`, where `u` is a law for unit charges."""

    law: Screened | ReactionField | Tabulated

    @property
    def cutoff(self) -> Float[AnyArray, ""]:
        return self.law.cutoff

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        assert charges is not None
        product = materialize(take(charges, i)) * materialize(take(charges, j))
        return Law(
            lambda r2: product.astype(r2.dtype) * self.law.energy(r2),
            lambda r2: product.astype(r2.dtype) * self.law.force_over_r(r2),
        )
