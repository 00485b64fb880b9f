"""Lennard-Jones's potential as biomolecular force fields have it: by types, and with a switch."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray, materialize, take
from jaxmop.forces.potentials import Law, Potential

Ending = Literal["shift", "force-switch", "potential-switch"]
_NEAREST = 1e-4  # nm²: a site without this force may lie right on an atom


class TypedLennardJones(Potential):
    """The energy is `c12/r¹² − c6/r⁶`, brought to zero at the cutoff by its `ending`.

    - shift: a constant is taken off, which leaves the force as it is.
    - force-switch: from `switch` on, a cubic in `r` takes the force of each power to zero.
    - potential-switch: the energy is multiplied by `1 − 10t³ + 15t⁴ − 6t⁵`, where `t` runs from 0
      at `switch` to 1 at the cutoff.

    Between two types, a coefficient is the mean of its two entries.
    """

    c6: Float[AnyArray, "types types"]
    c12: Float[AnyArray, "types types"]
    types: Int[AnyArray, " atoms"]
    cutoff: Float[AnyArray, ""]
    switch: Float[AnyArray, ""] = 0.0
    ending: Ending = eqx.field(static=True, default="shift")

    def _of_power(self, p: int, r2: Array) -> tuple[Array, Array]:
        """Return the energy `1/rᵖ` with its ending, and its force over `r`."""
        end = jnp.asarray(self.cutoff, r2.dtype)
        start = jnp.asarray(self.switch, r2.dtype)
        inverse = 1 / r2
        energy = inverse ** (p // 2)
        strength = p * energy * inverse
        if self.ending == "shift":
            return energy - end**-p, strength
        r = jnp.sqrt(r2)
        width = end - start
        t = jnp.maximum(r - start, 0) * (1 / width)
        if self.ending == "potential-switch":
            share = 1 + t**3 * (-10 + t * (15 - 6 * t))
            falling = 30 / width * (t * (1 - t)) ** 2
            return energy * share, strength * share + energy * falling * r * inverse
        a = -p * ((p + 4) * end - (p + 1) * start) / end ** (p + 2)
        b = p * ((p + 3) * end - (p + 1) * start) / end ** (p + 2)
        energy -= end**-p + width * (a / 3 * (t**3 - 1) + b / 4 * (t**4 - 1))
        return energy, strength + (a + b * t) * t**2 * r * inverse

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        def coefficient(matrix: AnyArray, dtype: jnp.dtype) -> Array:
            entries = jnp.asarray((matrix + matrix.T) / 2, dtype).ravel()
            if entries.size == 1:
                return entries[0]
            row = materialize(take(self.types, i) * len(matrix))
            return take(entries, row + materialize(take(self.types, j)))

        def evaluate(r2: Array, part: int) -> Array:
            r2 = jnp.maximum(r2, _NEAREST)
            repulsion = coefficient(self.c12, r2.dtype) * self._of_power(12, r2)[part]
            attraction = coefficient(self.c6, r2.dtype) * self._of_power(6, r2)[part]
            return jnp.where(r2 < jnp.asarray(self.cutoff**2, r2.dtype), repulsion - attraction, 0)

        return Law(lambda r2: evaluate(r2, 0), lambda r2: evaluate(r2, 1))
