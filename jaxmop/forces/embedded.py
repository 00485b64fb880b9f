"""The embedded-atom method: `F_i(Σ_j ρ_ji(r)) + ½ Σ_j φ_ij(r)` for each atom.

Once the slopes `F'` are known, the forces are those of pairs. So it makes two passes over a list
that holds each pair once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxmop.arrays import AnyArray, materialize, pick, take
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.interpolation import Cubics, Lines, Polynomials, fastest
from jaxmop.forces.listed import inner
from jaxmop.forces.many_body import ManyBody
from jaxmop.forces.pairs import Geometry, OfPairs, interleaved, strip_of
from jaxmop.forces.potentials import Law, Potential
from jaxmop.mop.sharp import Pairs, Segments

_CORE = 3000.0  # kJ/mol, or 31 eV: a pair energy that no warm metal reaches
_LEAST = 0.05  # nm: a distance that no two atoms reach
_FORCE = 1000.0  # kJ/mol/nm: a usual one between two atoms of a metal

_Fast = Lines | Polynomials | None


class EmbeddedAtoms(Potential):
    """The tables of `F`, `ρ` and `φ`. The whole energy is multiplied by `parameters["scale"]`."""

    parameters: dict[str, Float[AnyArray, ""]]
    cutoff: Float[AnyArray, ""]
    embedding: Cubics  # `F`, for each element
    density: Cubics  # `ρ`, which one element gives another
    pairs: Cubics  # `r φ`
    elements: Int[AnyArray, " atoms"]  # -1 for an atom that takes no part
    count: int = eqx.field(static=True)
    is_everyones: bool = eqx.field(static=True)  # whether all atoms in its range take part
    # ρ, ρ'/r and φ'/r, for forces in single precision. Where one is None, the cubics serve.
    fast: tuple[_Fast, ...] = (None, None, None)

    def _on_host(self, r: Float[np.ndarray, " distances"]) -> PyTree:
        """Return ρ and `r φ`, each with its slope, as `[pairs of elements, r]`."""
        with jax.enable_x64(True):
            return jax.device_get(_tabulated(self, np.arange(self.count**2)[:, None], r))

    def _exact(self, which: int, r: np.ndarray) -> np.ndarray:
        """Return the function that `fast[which]` stands for."""
        (density, slope), (product, rate) = self._on_host(r)
        return np.asarray((density, slope / r, (rate - product / r) / r**2)[which])

    def in_single_precision(self) -> "EmbeddedAtoms":
        """Return this potential in single precision, with the fast forms that are accurate."""
        cutoff = float(self.cutoff)
        spacing = float(self.pairs.spacing)
        r = Lines.nodes(cutoff)
        (density, slope), (product, _) = self._on_host(r)
        in_core = (product > _CORE * r) | (r < _LEAST)
        core = np.where(in_core, r, r[0]).max(axis=1, keepdims=True)
        half = [r.searchsorted(cutoff / 2)]
        usual_sizes = (
            lambda r: abs(density[:, half]),
            lambda r: abs(slope[:, half]) / r,
            lambda r: _FORCE / r,
        )
        fast = tuple(
            fastest(partial(self._exact, which), size, core, cutoff, spacing)
            for which, size in enumerate(usual_sizes)
        )
        cubics = {name: getattr(self, name) for name in ("embedding", "density", "pairs")}
        return replace(self, fast=fast, **jax.tree.map(lambda x: x.astype("f4"), cubics))

    def _element(self, atoms: Array) -> Array | int:
        return 0 if self.count == 1 else materialize(jnp.maximum(take(self.elements, atoms), 0))

    def _within(self, i: Array, j: Array, r2: Array) -> tuple[Array, Array]:
        """Return which pairs interact, and their distances up to the cutoff."""
        limit = jnp.asarray(self.cutoff**2, r2.dtype)
        inside = r2 < limit
        if not self.is_everyones:
            inside &= (take(self.elements, i) >= 0) & (take(self.elements, j) >= 0)
        return inside, jnp.sqrt(jnp.minimum(r2, limit))

    def _scaled(self, values: Array) -> Array:
        return jnp.asarray(self.parameters["scale"], values.dtype) * values

    def given(self, i: Array, j: Array, r2: Array) -> Array:
        """Return the density that `j` gives `i`."""
        inside, r = self._within(i, j, r2)
        which = self._element(j) * self.count + self._element(i)
        fast = self.fast[0]
        return jnp.where(inside, fast(which, r2) if fast else self.density(which, r)[0], 0)

    def embedded(self, density: Array) -> tuple[Array, Array]:
        """Return `F` and `F'` of as many atoms as have a density, counting from the first."""
        elements = jnp.asarray(self.elements)[: density.size]
        energy, slope = self.embedding(jnp.maximum(elements, 0), density)
        return jnp.where(elements >= 0, self._scaled(energy), 0), slope

    def between(self, i: Array, j: Array, charges: Array | None, share: float = 1) -> Law:
        """Return the pair law, with the slopes `F'` in place of charges.

        A `share` of one half leaves out the force that comes from the energy of `j`.
        """
        a = self._element(i)
        b = self._element(j)

        def energy(r2: Array) -> Array:
            inside, r = self._within(i, j, r2)
            return jnp.where(inside, self._scaled(self.pairs(a * self.count + b, r)[0] / r), 0)

        def force_over_r(r2: Array) -> Array:
            inside, r = self._within(i, j, r2)
            slopes = jnp.asarray(charges)
            forth = a * self.count + b
            back = b * self.count + a
            _, fast_slope, fast_pair = self.fast
            if fast_pair:
                pair = fast_pair(forth, r2)
            else:
                product, rate = self.pairs(forth, r)
                pair = (rate - product / r) / r**2
            if fast_slope:
                to_i, to_j = (fast_slope(k, r2) for k in (back, forth))
            else:
                to_i, to_j = (self.density(k, r)[1] / r for k in (back, forth))
            total = share * pair + materialize(take(slopes, i)) * to_i
            if share == 1:
                total += materialize(take(slopes, j)) * to_j
            return jnp.where(inside, -self._scaled(total), 0)

        return Law(energy, force_over_r)


@jax.jit
def _tabulated(law: EmbeddedAtoms, function: Array, r: Array) -> PyTree:
    return law.density(function, r), law.pairs(function, r)


class Embedded(ManyBody):
    """The term of the embedded-atom method."""

    potential: EmbeddedAtoms

    def _embedded(self, at: Configuration) -> tuple[Array, Array]:
        """Sum the density at each atom, and return its `F` and `F'`."""
        law = self.potential

        def given(geometry: Geometry) -> tuple[OfPairs, OfPairs]:
            rows = geometry.rows
            r2 = geometry.squared_distance(law)
            i = rows.i[..., :, None, :]
            j = rows.j[..., None, :, :]
            on_i = materialize(law.given(i, j, r2))
            on_j = on_i if law.count == 1 else materialize(law.given(j, i, r2))
            return on_i, on_j

        density = self._add_to_ends(at, given, jnp.zeros(self.first.stop, at.moved.dtype))
        return law.embedded(at.device.total(density))

    def of_each_point(self, at: Configuration) -> Array:
        return materialize(self._embedded(at)[1])

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        start, stop = self.first.start, self.first.stop
        embedding = jnp.where(at.device.index == 0, self._embedded(at)[0][start:], 0)
        return super().add_energies(at, energy).at[start:stop].add(embedding)

    def segments(self, at: Configuration) -> Iterator[Segments]:
        rows = self._strips(at)
        moved = interleaved(at.moved)
        slopes = self.of_each_point(at)

        def piece(number: Array) -> Pairs:
            geometry = Geometry.of(strip_of(rows, number), moved)
            whole = geometry.strength(self.potential, slopes)
            law = self.potential.between(geometry.rows.i[:, None], geometry.rows.j, slopes, 0.5)
            of_i = materialize(law.force_over_r(geometry.squared_distance(self.potential)))

            pairs = geometry.pairs(whole)
            parts_of_i = geometry.pairs(of_i)

            def power(slots: Array, velocity: Array) -> Array:
                """The force from each end's energy works with the other end's velocity."""
                i, j, force = pairs.fetch(slots)
                from_i = parts_of_i.fetch(slots)[2]
                return inner(from_i, pick(velocity, j)) + inner(force - from_i, pick(velocity, i))

            return pairs._replace(power=power)

        yield Segments(piece, len(rows.i), rows.filled)
