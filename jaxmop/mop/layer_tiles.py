"""The sums of `layers.py` for a whole strip of a neighbour list at once.

A segment writes only to the layers of its two ends. So each atom's pairs can be added up first,
in the same vector lanes as its force, and no pair needs to be fetched on its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import add_at, materialize, take
from jaxmop.mop import layers
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.segments import Strain, SumTable, span

OfPairs = Float[Array, "group row lanes"]


class Tile(NamedTuple):
    """Central forces between each atom `i` of a lane and each of its atoms `j`."""

    i: Int[Array, "group lanes"]
    j: Int[Array, "row lanes"]
    xi: Float[Array, "3 group lanes"]  # real positions, among which the lines are the shortest
    xj: Float[Array, "3 row lanes"]
    strength: OfPairs  # the force on `j`, over the line from `i`


class _Lines(NamedTuple):
    """The ends of a tile's lines, and those of their chances to cross each averaged family."""

    xi: Float[Array, "3 group lanes"]
    xj: Float[Array, "3 row lanes"]
    chance_i: Float[Array, "families group lanes"]
    chance_j: Float[Array, "families row lanes"]

    def on_i(self, weight: OfPairs) -> Float[Array, "families 3 group lanes"]:
        """Return the sum of `weight × chance × line` over the pairs of each `i`."""
        terms = (
            (weight[:, n] * (self.chance_j[:, n, None] - self.chance_i))[:, None]
            * (self.xj[:, n, None] - self.xi)
            for n in range(weight.shape[1])
        )
        return materialize(jnp.asarray(sum(terms)))

    def on_j(self, weight: OfPairs) -> Float[Array, "families 3 row lanes"]:
        terms = (
            (weight[m] * (self.chance_j - self.chance_i[:, m, None]))[:, None]
            * (self.xj - self.xi[:, m, None])
            for m in range(len(weight))
        )
        return materialize(jnp.asarray(sum(terms)))


def _columns(sums: Float[Array, "families 3 ..."]) -> Float[Array, "columns ..."]:
    """Return the columns of `ForceSums` for each family in turn. The power is zero."""
    spare = [(0, 0), (0, 1), *[(0, 0)] * (sums.ndim - 2)]
    return jnp.pad(sums, spare).reshape(-1, *sums.shape[2:])


def add_tile(
    planes: SumTable, table: SumTable, grid: Grid, place: Place, tile: Tile, strain: Strain | None
) -> tuple[SumTable, SumTable]:
    """Add the pairs to the `table` of `layers`, and to the first of the `planes` if it is periodic.

    The other planes are left to the balance of forces.
    """
    axis = grid.axes[grid.normals[0]]
    start, end = (
        Place(*(materialize(take(part[0], atoms))[None] for part in (place.cell, place.fraction)))
        for atoms in (tile.i[:, None], tile.j)
    )
    along = span(axis, start, end, 0, jnp.array(True))
    shares = layers.shares_of(along)
    stretch = jnp.ones(3) if strain is None else jnp.diagonal(strain)

    def chances(x: Float[Array, "3 ..."]) -> Float[Array, "families ..."]:
        sides = [(grid.axes[k].spacing * stretch[k]).astype(x.dtype) for k in grid.averaged]
        return materialize(jnp.stack([x[k] / L for k, L in zip(grid.averaged, sides, strict=True)]))

    lines = _Lines(tile.xi, tile.xj, chances(tile.xi), chances(tile.xj))
    change = materialize(tile.strength * shares.change)
    on_i = lines.on_i(materialize(tile.strength * shares.in_first)), lines.on_i(change)
    on_j = lines.on_j(materialize(tile.strength * shares.in_last)), -lines.on_j(change)
    for cell, parts in ((start.cell[0, :, 0], on_i), (end.cell[0], on_j)):
        columns = materialize(jnp.concatenate([_columns(part) for part in parts]))
        table = add_at(table, cell, jnp.moveaxis(columns, 0, -1).astype(table.dtype))
    if not axis.periodic:
        return planes, table

    direction = jnp.where(along.cell + along.planes != end.cell[0], jnp.sign(along.planes), 0)
    direction = materialize(direction.astype(change.dtype))
    around = _columns(lines.on_j(direction * change).sum((2, 3)))
    table = table.at[grid.size, around.size :].add(around.astype(table.dtype))
    through = direction * tile.strength
    force = sum(through[m] * (tile.xj - tile.xi[:, m, None]) for m in range(len(through)))
    return planes.at[0, :3].add(materialize(jnp.asarray(force)).sum((1, 2))), table
