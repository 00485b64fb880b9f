"""Angles θ between three atoms, at the second."""

from abc import abstractmethod
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray, materialize
from jaxmop.forces.listed import Entries, Listed, Parameter, cross, inner
from jaxmop.forces.tables import Tables


class Bend(Listed):
    """An energy of the angle. A subclass supplies the `law`."""

    @abstractmethod
    def law(self, entries: Entries, theta: Float[Array, " entries"]) -> tuple[Array, Array]:
        """Return the energy and its slope in θ."""

    def evaluate(self, entries: Entries) -> tuple[Array, list[Array]]:
        a = -entries.links[0]  # both arms point away from the middle atom
        b = entries.links[1]
        normal = cross(a, b)
        area = jnp.sqrt(inner(normal, normal) + 1e-20)  # a straight angle has no plane
        energy, slope = self.law(entries, materialize(jnp.arctan2(area, inner(a, b))))
        pull = materialize(slope / area)
        first = pull / inner(a, a) * cross(normal, a)
        last = pull / inner(b, b) * cross(b, normal)
        return energy, [first, -first - last, last]


class Angles(Bend):
    """The energy of an angle θ, with the stiffness `k` and the rest angle `θ₀`.

    - harmonic: `k/2 (θ − θ₀)²`
    - cosine: `k (1 + cos θ)`
    - cosine-squared: `k/2 (cos θ − cos θ₀)²`
    - table: `k` times table number `kinds`, over θ from 0 to π
    """

    stiffness: Parameter
    angle: Parameter
    form: Literal["harmonic", "cosine", "cosine-squared", "table"] = eqx.field(
        static=True, default="harmonic"
    )
    name: str = eqx.field(static=True, default="")
    kinds: Int[AnyArray, " entries"] = None
    tables: Tables | None = None

    def law(self, entries: Entries, theta: Float[Array, " entries"]) -> tuple[Array, Array]:
        k = entries.select(self.stiffness)
        rest = entries.select(self.angle)
        if self.tables is not None:
            energy, slope = self.tables.evaluate(entries.select(self.kinds), theta)
            return k * energy, k * slope
        if self.form == "harmonic":
            return k / 2 * (theta - rest) ** 2, k * (theta - rest)
        if self.form == "cosine":
            return k * (1 + jnp.cos(theta)), -k * jnp.sin(theta)
        gap = jnp.cos(theta) - jnp.cos(rest)
        return k / 2 * gap**2, -k * gap * jnp.sin(theta)
