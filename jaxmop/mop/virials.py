"""Atoms' virials on the faces. These sums conserve nothing until they have been balanced."""

import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import add_at
from jaxmop.mop import sharp
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.shells import HOOP, RADIAL, Shells


def _tractions(grid: Grid, place: Place, virial: Array) -> Array:
    """`[normal, 4, atoms]` along the grid's axes, from the same along x, y and z."""
    turned = jnp.stack([grid.components(place, virial[:, n]) for n in range(4)], axis=1)
    rows = jnp.stack([jnp.vstack([grid.components(place, row[:3]), row[3:]]) for row in turned])
    if isinstance(grid, Shells) and grid.around is None:  # both tangential directions
        return rows.at[HOOP, HOOP].set(jnp.trace(virial[:, :3]) - rows[RADIAL, RADIAL])
    return rows


def face_sums(grid: Grid, place: Place, virial: Array) -> list[Array]:
    """From `virial[normal, 4, atoms]`: `r ⊗ F`, and in the last column its product with `v`.

    Along a normal, an atom is shared between the two faces of its cell. So the mean over the faces
    is the virial of all atoms.
    """
    rows, tables = _tractions(grid, place, virial), []
    for k in grid.families:
        axis, columns = grid.axes[k], rows[k].T / grid.axes[k].spacing
        if isinstance(grid, Shells) and k == HOOP:
            radius = (place.cell[-1] + 0.5) * grid.axes[RADIAL].spacing
            columns = rows[k].T / radius.astype(rows.dtype)[:, None]
        if not axis.resolved:
            tables.append(sharp.cell_sums(grid, place, columns))
            continue
        row = grid.normals.index(k)
        upper, beyond = place.fraction[row][:, None].astype(rows.dtype), place.cell[row] + 1
        lower = 1 - upper
        if not axis.periodic:  # nothing passes the ends
            upper, lower = upper * (beyond < axis.cells)[:, None], lower * (beyond > 1)[:, None]
        table = sharp.cell_sums(grid, place, columns * lower)
        index = grid.flatten(place.cell.at[row].set(beyond % axis.cells))
        tables.append(add_at(table, index, columns * upper))
    return tables


def rounded(grid: Grid, place: Place, tables: list[Array], force: Array) -> list[Array]:
    """With the mean that segments would give on these planes, for `force[atoms, 3]`.

    A segment counts whole planes, as if its ends lay in the middle of their cells. That rounding is
    large for constraints, and cancels only against that of the forces which they balance.
    """
    tables = list(tables)
    for row, k in enumerate(grid.normals):
        if grid.axes[k].periodic:
            shift = ((place.fraction[row] - 0.5)[:, None] * force).sum(0) / grid.size
            tables[row] = tables[row].at[: grid.size, :3].add(-shift)
    return tables
