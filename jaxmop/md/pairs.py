"""The pair kernel. Only the scalar `F(r)/r` is stored for each pair, shaped `[8, 32, lanes]`.

Each vector lane holds one row of the list. Sums over either partner are then plain additions of
vectors, which XLA's CPU code does several times faster than reductions or small matrix products.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.arrays import INT, add_at, as_records, iota, stored, take
from jaxmop.md.conservative import conservative
from jaxmop.md.layout import GROUP, ROW
from jaxmop.md.neighbours import Rows
from jaxmop.md.potentials import Potential


class Geometry(NamedTuple):
    """Where the atoms of a list, or of one of its strips, are now, in local coordinates."""

    rows: Rows
    xi: list[Array]
    xj: list[Array]

    @classmethod
    def of(cls, rows: Rows, moved: Array | list[Array]) -> "Geometry":
        def now(built: tuple[Array, ...], atoms: Array) -> list[Array]:
            return [stored(built[k] + take(moved[k], atoms)) for k in range(3)]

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


def _add_strip(
    rows: Rows, potential: Potential, moved: list[Array], strip: Array, total: Array
) -> Array:
    pick = partial(lax.dynamic_index_in_dim, index=strip, keepdims=False)
    rows = jax.tree.map(pick, rows._replace(filled=None))
    _, xi, xj = geometry = Geometry.of(rows, moved)
    f = geometry.strength(potential)
    action = [sum(f[:, n] * (xi[k] - xj[k][n]) for n in range(ROW)) for k in range(3)]
    reaction = [sum(f[m] * (xj[k] - xi[k][m]) for m in range(GROUP)) for k in range(3)]
    for atoms, force in ((rows.i, action), (rows.j, reaction)):
        total = add_at(total, atoms, as_records([stored(part) for part in force]))
    return total


@conservative
def forces(listed: tuple[Rows, Potential], moved: Array) -> Array:
    """The forces and reactions of a list on the atoms of `moved`, `[3, atoms]`."""
    rows, potential = listed
    add = partial(_add_strip, rows, potential, [stored(part) for part in moved])
    filled = len(rows.i) if rows.filled is None else rows.filled
    # XLA's CPU runtime gives independent loops to different cores.
    loops = 2 if len(rows.i) >= 8 else 1

    def loop(first: int) -> Array:
        count = (filled - first + loops - 1) // loops
        zero = jnp.zeros((moved.shape[1], 4), moved.dtype)
        return lax.fori_loop(0, count, lambda n, total: add(first + n * loops, total), zero)  # type: ignore[no-any-return]

    return sum(map(loop, range(1, loops)), loop(0))[:, :3].T


def add_energies(energy: Array, geometry: Geometry, potential: Potential) -> Array:
    """Add half of each pair's energy to each of its atoms."""
    half = stored(potential.energy(geometry.squared_distance(potential)) / 2)
    energy = add_at(energy, geometry.rows.i, sum(half[:, :, n] for n in range(ROW)))
    return add_at(energy, geometry.rows.j, sum(half[:, m] for m in range(GROUP)))


def virial(geometry: Geometry, potential: Potential) -> Array:
    """The diagonal of `Σ r ⊗ F`."""
    f = geometry.strength(potential)
    return jnp.stack([(f * geometry.line(k) ** 2).sum() for k in range(3)])
