"""The pair kernel. Only the scalar `F(r)/r` is stored for each pair, shaped `[8, 32, lanes]`.

Each vector lane holds one row of the list. Sums over either partner are then plain additions of
vectors, which XLA's CPU code does several times faster than reductions or small matrix products.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.arrays import INT, add_at, iota, stored, take
from jaxmop.md.conservative import conservative
from jaxmop.md.layout import GROUP, ROW
from jaxmop.md.neighbours import Rows
from jaxmop.md.potentials import Potential


def _records(vectors: list[Array]) -> Array:
    """x, y, z and a zero side by side, which one instruction gathers or adds."""
    return jnp.stack([*vectors, jnp.zeros_like(vectors[0])], axis=-1)


class Geometry(NamedTuple):
    """Where the atoms of a list, or of one of its strips, are now, in local coordinates."""

    rows: Rows
    xi: list[Array]
    xj: list[Array]

    @classmethod
    def of(cls, rows: Rows, moved: Array) -> "Geometry":
        return cls._from_records(rows, _records(list(moved)))

    @classmethod
    def _from_records(cls, rows: Rows, moved: Array) -> "Geometry":
        def now(built: tuple[Array, ...], atoms: Array) -> list[Array]:
            since = stored(take(moved, atoms))
            return [stored(built[k] + since[..., k]) for k in range(3)]

        return cls(rows, now(rows.position_i, rows.i), now(rows.position_j, rows.j))

    def line(self, axis: int) -> Array:
        """From i to j."""
        return self.xj[axis][..., None, :, :] - self.xi[axis][..., None, :]

    def squared_distance(self, potential: Potential) -> Array:
        """Spare slots lie beyond the cutoff, which also keeps their gradients finite."""
        listed = self.rows.mask[..., None, :, :] & (1 << iota(GROUP))[:, None, None] != 0
        r2 = self.line(0) ** 2 + self.line(1) ** 2 + self.line(2) ** 2
        return jnp.where(listed, r2, jnp.asarray(4 * potential.cutoff**2, r2.dtype))

    def strength(self, potential: Potential) -> Array:
        return stored(potential.force_over_r(self.squared_distance(potential)))

    def fetch(self, strength: Array, slots: Array) -> tuple[Array, Array, Array]:
        """`i`, `j` and the force on `j` for flat indices into `strength`."""
        lanes = strength.shape[-1]
        line = lax.div(slots, INT(lanes))
        lane = slots - line * lanes
        member = lax.div(line, INT(ROW)) * lanes + lane
        entry = (lax.div(line, INT(GROUP * ROW)) * ROW + (line & (ROW - 1))) * lanes + lane
        vector = [
            take(self.xj[k].ravel(), entry) - take(self.xi[k].ravel(), member) for k in range(3)
        ]
        force = take(strength.ravel(), slots) * jnp.stack(vector)
        return take(self.rows.i.ravel(), member), take(self.rows.j.ravel(), entry), force


def _add_strip(rows: Rows, potential: Potential, moved: Array, strip: Array, total: Array) -> Array:
    rows = jax.tree.map(partial(lax.dynamic_index_in_dim, index=strip, keepdims=False), rows)
    _, xi, xj = geometry = Geometry._from_records(rows, moved)
    f = geometry.strength(potential)
    action = [sum(f[:, n] * (xi[k] - xj[k][n]) for n in range(ROW)) for k in range(3)]
    reaction = [sum(f[m] * (xj[k] - xi[k][m]) for m in range(GROUP)) for k in range(3)]
    for atoms, force in ((rows.i, action), (rows.j, reaction)):
        total = add_at(total, atoms, _records([stored(part) for part in force]))
    return total


@conservative
def forces(listed: tuple[Rows, Potential], moved: Array) -> Array:
    """The forces and reactions of a list on the atoms of `moved`, `[3, atoms]`."""
    records, strips = _records(list(moved)), len(listed[0].i)
    add, zero = partial(_add_strip, *listed, records), jnp.zeros_like(records)
    # XLA's CPU runtime gives independent loops to different cores.
    loops = min(max(strips // 4, 1), 2)
    edges = [k * strips // loops for k in range(loops + 1)]
    totals = [lax.fori_loop(first, last, add, zero) for first, last in pairwise(edges)]
    return sum(totals[1:], totals[0])[:, :3].T


def add_energies(energy: Array, geometry: Geometry, potential: Potential) -> Array:
    """Add half of each pair's energy to each of its atoms."""
    half = stored(potential.energy(geometry.squared_distance(potential)) / 2)
    energy = add_at(energy, geometry.rows.i, sum(half[:, :, n] for n in range(ROW)))
    return add_at(energy, geometry.rows.j, sum(half[:, m] for m in range(GROUP)))


def virial(geometry: Geometry, potential: Potential) -> Array:
    """The diagonal of `Σ r ⊗ F`."""
    f = geometry.strength(potential)
    return jnp.stack([(f * geometry.line(k) ** 2).sum() for k in range(3)])
