"""Pair potentials. Each takes the squared distance and is zero from its cutoff on."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxmop.arrays import AnyArray, materialize, take
from jaxmop.forces.tables import Tables

Form = Literal["lj-smoothed", "lj-truncated", "lj-shifted"]


class Potential(eqx.Module):
    """A law with a cutoff. One for pairs has `energy` and `force_over_r`, or its own `between`."""

    if TYPE_CHECKING:  # each has one, as a field or as a property

        @property
        def cutoff(self) -> Float[AnyArray, "..."]: ...

    def between(self, i: Array, j: Array, charges: Array | None) -> "Law":
        """Return the law for these atoms, whose indices broadcast as the distances will."""
        return self  # type: ignore[return-value]

    def prepared(self) -> "Potential":
        """Return the same law, with any coefficients that it derives found in one kernel.

        An accelerator would otherwise launch a kernel for each, or derive it again for every pair.
        """
        return self


class Law(NamedTuple):
    """Two functions of the squared distance. A force is positive if it repels."""

    energy: Callable[[Array], Array]
    force_over_r: Callable[[Array], Array]


class _Powers(NamedTuple):
    """The force over r is `repulsion/r¹⁴ − attraction/r⁸ − smoothing` while `1/r² > edge`."""

    repulsion: Array
    attraction: Array
    smoothing: Array
    edge: Array
    constant: Array

    def energy(self, r2: Array) -> Array:
        terms = (
            self.repulsion / 12,
            self.attraction / 6,
            self.smoothing / 2,
            self.edge,
            self.constant,
        )
        repulsion, attraction, smoothing, edge, constant = (jnp.asarray(v, r2.dtype) for v in terms)
        inverse = 1 / r2
        cube = inverse * inverse * inverse
        value = (repulsion * cube - attraction) * cube + smoothing / inverse
        return jnp.where(inverse > edge, value + constant, 0)

    def force_over_r(self, r2: Array) -> Array:
        repulsion, attraction, smoothing, edge = (jnp.asarray(v, r2.dtype) for v in self[:4])
        # `r2` is used once, so that XLA keeps the whole pair loop in one kernel.
        inverse = 1 / r2
        cube = inverse * inverse * inverse
        value = (repulsion * cube - attraction) * cube * inverse - smoothing
        return jnp.where(inverse > edge, value, 0)


class _Prepared(Potential):
    powers: _Powers
    cutoff: Float[AnyArray, ""]

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        return Law(self.powers.energy, self.powers.force_over_r)


class LennardJones(Potential):
    """The energy is `4ε[(σ/r)¹² − (σ/r)⁶ + c₂(r/rc)² + c₀]`.

    With `s = σ/rc`, the smoothed form has `c₂ = 6s¹² − 3s⁶` and `c₀ = −7s¹² + 4s⁶`, so that
    energy and force vanish at the cutoff. The shifted form has only `c₀ = s⁶ − s¹²`.
    """

    sigma: Float[AnyArray, "..."]  # one number, or in a `Mixture` one for each kind
    epsilon: Float[AnyArray, "..."]
    cutoff: Float[AnyArray, "..."]
    form: Form = eqx.field(static=True)

    def _powers(self) -> _Powers:
        s6 = (self.sigma / self.cutoff) ** 6
        sigma6 = self.sigma**6
        quadratic = 0 * s6
        constant = (1 - s6) * s6 * (self.form == "lj-shifted")
        if self.form == "lj-smoothed":
            quadratic = (6 * s6 - 3) * s6 / self.cutoff**2
            constant = (4 - 7 * s6) * s6
        return _Powers(
            repulsion=48 * self.epsilon * sigma6**2,
            attraction=24 * self.epsilon * sigma6,
            smoothing=8 * self.epsilon * quadratic,
            edge=1 / self.cutoff**2,
            constant=4 * self.epsilon * constant,
        )

    def energy(self, r2: Array) -> Array:
        return self._powers().energy(r2)

    def force_over_r(self, r2: Array) -> Array:
        return self._powers().force_over_r(r2)

    def prepared(self) -> Potential:
        return _Prepared(_Powers(*lax.optimization_barrier(jnp.stack(self._powers()))), self.cutoff)

    def of_kind(self, kind: Array) -> Law:
        """Return the law of each `kind`, where the parameters are arrays."""
        powers = _Powers(*(take(values, kind) for values in self._powers()))
        return Law(powers.energy, powers.force_over_r)


class Tabulated(Potential):
    """The energy is `scale` times a table over r, which ends at the cutoff.

    Nearer than the table's start it is NaN.
    """

    tables: Tables
    scale: Float[AnyArray, ""] = 1.0

    @property
    def cutoff(self) -> Float[AnyArray, "..."]:
        return self.tables.high.max()

    def _evaluate(self, kind: Array | int, r2: Array) -> tuple[Array, Array]:
        end = self.tables.of_kind(self.tables.high, kind).astype(r2.dtype)
        inside = r2 < end**2
        scale = jnp.asarray(self.scale, r2.dtype)
        r = jnp.sqrt(jnp.where(inside, r2, end**2))
        energy, slope = self.tables.evaluate(kind, r)
        return jnp.where(inside, scale * energy, 0), jnp.where(inside, -scale * slope / r, 0)

    def of_kind(self, kind: Array | int) -> Law:
        return Law(lambda r2: self._evaluate(kind, r2)[0], lambda r2: self._evaluate(kind, r2)[1])

    def energy(self, r2: Array) -> Array:
        return self._evaluate(0, r2)[0]

    def force_over_r(self, r2: Array) -> Array:
        return self._evaluate(0, r2)[1]


class Mixture(Potential):
    """One law for each two types of atom, in one kernel however many there are."""

    laws: LennardJones | Tabulated | tuple[LennardJones, ...]  # as arrays, or one by one
    kinds: Int[AnyArray, "types types"]  # the number of the law between them
    types: Int[AnyArray, " atoms"]
    names: tuple[str, ...] = eqx.field(static=True, default=())  # of the laws

    @property
    def _stacked(self) -> LennardJones | Tabulated:
        if not isinstance(self.laws, tuple):
            return self.laws
        on_host = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(self.laws))
        xp = np if on_host else jnp
        return jax.tree.map(lambda *values: xp.stack(values), *self.laws)  # type: ignore[no-any-return]

    @property
    def cutoff(self) -> Float[AnyArray, "..."]:
        return self._stacked.cutoff.max()

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        row = materialize(take(self.types, i) * len(self.kinds))
        column = materialize(take(self.types, j))
        return self._stacked.of_kind(take(self.kinds.ravel(), row + column))


class Custom(Potential):
    """The energy is `function(r, **parameters)`, in nm and kJ/mol, with the force by autodiff."""

    parameters: dict[str, Float[AnyArray, ""]]
    cutoff: Float[AnyArray, ""]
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


class PerAtom(Potential):
    """A potential with a solid, times a factor for each of the solid's atoms."""

    plain: LennardJones | Custom | Tabulated
    factors: Float[AnyArray, " solid_atoms"]
    place: Int[AnyArray, " atoms"]  # of each of those atoms among the factors

    @property
    def cutoff(self) -> Float[AnyArray, "..."]:
        return self.plain.cutoff

    def between(self, i: Array, j: Array, charges: Array | None) -> Law:
        factor = materialize(take(take(self.factors, self.place), j))
        return Law(
            lambda r2: factor.astype(r2.dtype) * self.plain.energy(r2),
            lambda r2: factor.astype(r2.dtype) * self.plain.force_over_r(r2),
        )


class _Shifted(Potential):
    """The energy of a potential, less its value at the cutoff."""

    plain: Custom | Tabulated

    @property
    def cutoff(self) -> Float[AnyArray, "..."]:
        return self.plain.cutoff

    def energy(self, r2: Array) -> Array:
        limit = jnp.asarray(self.cutoff**2, r2.dtype)
        edge = limit * (1 - 4 * jnp.finfo(r2.dtype).eps)
        return self.plain.energy(r2) - jnp.where(r2 < limit, self.plain.energy(edge), 0)


def continuous(potential: PyTree) -> PyTree:
    """Return a potential whose energy has the same slope, and is zero at the cutoff."""
    if isinstance(potential, Mixture) and isinstance(potential.laws, tuple):
        return replace(potential, laws=tuple(map(continuous, potential.laws)))
    if isinstance(potential, PerAtom):
        return replace(potential, plain=continuous(potential.plain))
    if isinstance(potential, LennardJones) and potential.form == "lj-truncated":
        return replace(potential, form="lj-shifted")
    return _Shifted(potential) if isinstance(potential, Custom | Tabulated) else potential
