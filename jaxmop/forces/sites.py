"""Massless sites that carry an atom's charge, as in TIP4P.

With sites, forces act between *points*: the atoms, and then a second copy of them all, where the
charges are. A copy lies on its atom, unless it is a site. It passes its force on to its parents.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import Leaf, add_at, pick
from jaxmop.mop.sharp import Segments
from jaxmop.space.box import Box


class Sites(eqx.Module):
    """The charge of the first atom lies `weight` of the way to the middle of the other two."""

    atoms: Leaf  # [3, sites]
    weight: Leaf

    def _shifted(self, values: Array, shift: Array) -> Array:
        return add_at(
            values, (slice(None), self.atoms[0]), (self.weight / 2 * shift).astype(values.dtype)
        )

    def place(self, box: Box, coarse: Array, fine: Array) -> Array:
        """The copies' `fine`; their `coarse` is that of the atoms."""
        (o, *arms), (small, *ends) = ([pick(x, row) for row in self.atoms] for x in (coarse, fine))
        reach = box.shortest(o, arms[0]) + box.shortest(o, arms[1])
        return self._shifted(fine, reach + (ends[0] + ends[1] - 2 * small))

    def carried(self, velocity: Array) -> Array:
        """The copies' velocity."""
        o, a, b = (pick(velocity, row) for row in self.atoms)
        return self._shifted(velocity, a + b - 2 * o)

    def _passed(self, on_copies: Array) -> Array:
        """`[3, parent, sites]`."""
        weight = jnp.asarray(self.weight, on_copies.dtype)
        force = pick(on_copies, self.atoms[0])
        return jnp.stack([(1 - weight) * force, weight / 2 * force, weight / 2 * force], 1)

    def fold(self, on_copies: Array) -> Array:
        """As forces on the atoms."""
        kept = on_copies.at[:, self.atoms[0]].set(0)
        return add_at(kept, (slice(None), self.atoms), self._passed(on_copies))

    def segments(self, on_copies: Array, rates: Array | None = None) -> Segments:
        """From each site to its parents. They add nothing to the virial.

        A site's energy counts as its first parent's, so the `rates` at which it grows pass too.
        """
        atoms: Any = jnp.asarray(self.atoms)
        sites, parents = jnp.tile(on_copies.shape[1] + atoms[0], 3), atoms.ravel()
        force = self._passed(on_copies).reshape(3, -1)

        def power(slots: Array, velocity: Array) -> Array:
            assert rates is not None
            gained = jnp.pad(pick(rates, atoms[0]), (0, 2 * atoms.shape[1]))
            return pick((force * pick(velocity, parents)).sum(0) + gained, slots)

        pairs = Segments.listed(sites, parents, force).piece(0)
        return Segments(lambda _: pairs._replace(power=power))
