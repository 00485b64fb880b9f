"""The pair kernel. Only the scalar `F(r)/r` is stored for each pair, shaped `[rows, 8, 32]`."""

from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmop.arrays import add_at, dot, iota, take
from jaxmop.md.conservative import conservative
from jaxmop.md.layout import GROUP, ROW
from jaxmop.md.neighbours import Rows
from jaxmop.md.potentials import Potential


class Geometry(NamedTuple):
    """Where the atoms of a list are now, in local coordinates."""

    rows: Rows
    xi: list[Array]
    xj: list[Array]

    @classmethod
    def of(cls, rows: Rows, moved: Array) -> "Geometry":
        xi = [rows.position_i[k] + take(moved[k], rows.i) for k in range(3)]
        xj = [rows.position_j[k] + take(moved[k], rows.j) for k in range(3)]
        # Without the barrier XLA repeats the gather inside the pair loop.
        return cls(rows, *lax.optimization_barrier((xi, xj)))

    def line(self, axis: int) -> Array:
        """From i to j."""
        return self.xj[axis][:, None, :] - self.xi[axis][:, :, None]

    def squared_distance(self, potential: Potential) -> Array:
        """Spare slots lie beyond the cutoff, which also keeps their gradients finite."""
        listed = self.rows.mask[:, None, :] & (1 << iota(GROUP))[:, None] != 0
        r2 = self.line(0) ** 2 + self.line(1) ** 2 + self.line(2) ** 2
        return jnp.where(listed, r2, jnp.asarray(4 * potential.cutoff**2, r2.dtype))

    def strength(self, potential: Potential) -> Array:
        return lax.optimization_barrier(potential.force_over_r(self.squared_distance(potential)))

    def fetch(self, strength: Array, slots: Array) -> tuple[Array, Array, Array]:
        """`i`, `j` and the force on `j` for flat indices into `strength`."""
        member = lax.div(slots, jnp.int32(ROW))
        entry = lax.div(slots, jnp.int32(GROUP * ROW)) * ROW + (slots & (ROW - 1))
        line = [
            take(self.xj[k].ravel(), entry) - take(self.xi[k].ravel(), member) for k in range(3)
        ]
        force = take(strength.ravel(), slots) * jnp.stack(line)
        return take(self.rows.i.ravel(), member), take(self.rows.j.ravel(), entry), force


def pieces(rows: Rows) -> list[Rows]:
    """Independent parts of a list, which XLA's CPU runtime can run on several cores at once."""
    total = len(rows.i)
    # A long list needs no help: XLA then shares each of its loops among the cores.
    worthwhile = jax.default_backend() == "cpu" and total < 6000
    count = min(max(total // 600, 1), 4) if worthwhile else 1
    edges = [k * total // count for k in range(count + 1)]
    return [jax.tree.map(itemgetter(slice(*ends)), rows) for ends in pairwise(edges)]


@conservative
def forces(listed: tuple[Rows, Potential], moved: Array) -> Array:
    """The forces and reactions of a list on the atoms of `moved`, `[3, atoms]`."""
    (rows, potential), atoms = listed, moved.shape[1]
    _, xi, xj = geometry = Geometry.of(rows, moved)
    f = geometry.strength(potential)
    # Σ f (x_i − x_j) as one matrix product: XLA's CPU reductions are slow and its products fast.
    moments = dot("ril,rcl->ric", f, jnp.stack([*xj, jnp.ones_like(xj[0])], axis=1))
    result = []
    for k in range(3):
        action = xi[k] * moments[..., 3] - moments[..., k]
        reaction = sum(f[:, m] * (xj[k] - xi[k][:, m, None]) for m in range(GROUP))
        result.append(add_at(add_at(jnp.zeros(atoms, f.dtype), rows.i, action), rows.j, reaction))
    return jnp.stack(result)


def add_energies(energy: Array, geometry: Geometry, potential: Potential) -> Array:
    """Add half of each pair's energy to each of its atoms."""
    half = potential.energy(geometry.squared_distance(potential)) / 2
    energy = add_at(energy, geometry.rows.i, dot("ril,l->ri", half, jnp.ones(ROW, half.dtype)))
    return add_at(energy, geometry.rows.j, sum(half[:, m] for m in range(GROUP)))


def virial(geometry: Geometry, potential: Potential) -> Array:
    """The diagonal of `Σ r ⊗ F`."""
    f = geometry.strength(potential)
    return jnp.stack([(f * geometry.line(k) ** 2).sum() for k in range(3)])
