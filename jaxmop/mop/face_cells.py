"""What passes a face, from one instant: by the atoms in a thin cell about that face.

An atom in a cell of thickness `w` passes its middle at the rate `|v_k| / w`. So `1 / w` takes the
place of the `1 / |v_k|` of a crossing, and the sums are those of the crossings in unit time.
For faces at every position, the cell is the whole layer.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmop.arrays import INT
from jaxmop.mop.grid import Grid, Place
from jaxmop.mop.rows import Atoms, crossing_columns
from jaxmop.mop.segments import Strain, SumTable, add_where
from jaxmop.mop.shells import HOOP, RADIAL, Shells, inner

# The thickness, as a share of the spacing. The forces are taken on the very face, and a whole cell
# would blur the layers at a wall enough to make the normal pressure uneven.
THICKNESS = 0.25


def _nearest_face(
    grid: Grid, place: Place, k: int
) -> tuple[Int[Array, " atoms"], Bool[Array, " atoms"]]:
    """Return each atom's nearest face of normal `k`, and whether it is in that face's cell."""
    row = grid.normals.index(k)
    axis = grid.axes[k]
    is_upper = place.fraction[row] > 0.5
    is_near = jnp.abs(place.fraction[row] - is_upper) < THICKNESS / 2
    face = place.cell[row] + is_upper.astype(INT)
    if isinstance(grid, Shells) and k == RADIAL:  # the last shell has all that lies beyond
        assert place.point is not None
        reach = axis.faces[-1] + axis.spacing / 2
        is_near &= inner(grid.flattened(place.point), place.point) < reach**2
    return grid.flatten(place.cell.at[row].set(face % axis.cells)), is_near


def _through_hoops(
    grid: Shells, place: Place, atoms: Atoms, stretch: Array | float
) -> Float[Array, "atoms columns"]:
    """Return the rows of the hoop faces, as `shell_segments.of_atoms` has them for a flight."""
    assert place.point is not None
    unit, nearness = grid.radial_unit(place.point)
    velocity = grid.ordered(atoms.velocity)
    local = grid.local(unit, velocity)
    rate = nearness / stretch
    turning = (grid.flattened(velocity) - local[RADIAL] * unit) * rate  # of the radial direction
    _, hoop, radial = grid.local(turning, velocity)
    angle = local[HOOP] * rate
    passed = jnp.stack([velocity[0] * angle, radial, -hoop])
    slowness = rate * (len(grid.across) - 1)
    return crossing_columns(atoms._replace(velocity=local), slowness, angle, passed)


def add_passing(
    tables: list[SumTable], grid: Grid, place: Place, atoms: Atoms, strain: Strain | None
) -> list[SumTable]:
    """Add what passes in unit time to one table of `CrossingSums` for each family of faces."""
    turned = atoms._replace(velocity=grid.components(place, atoms.velocity))
    added = []
    for k, table in zip(grid.families, tables, strict=True):
        stretch = 1.0 if strain is None else jnp.diagonal(strain)[grid.cartesian(k)]
        thickness = grid.axes[k].spacing * stretch
        face = grid.flatten(place.cell)
        is_near = jnp.ones(face.shape, bool)
        if k in grid.normals:
            thickness = THICKNESS * thickness
            face, is_near = _nearest_face(grid, place, k)
        if isinstance(grid, Shells) and k == HOOP:
            rows = _through_hoops(grid, place, atoms, stretch)
        else:
            slowness = jnp.asarray(1 / thickness, table.dtype)
            rows = crossing_columns(turned, slowness, slowness * turned.velocity[k])
        added.append(add_where(table, atoms.species * grid.size + face, is_near, rows, drop=False))
    return added
