"""What is summed on faces and in cells, and under which names.

`Sums` are additive: those of two stretches of time add to those of both. Every array but the
counters has the three grid dimensions, then one for its columns.

| Key | Leading dimension | Columns |
|---|---|---|
| `time`, `samples` | | time over which crossings were counted; number of pair samples |
| `crossing_x` | species | `m/|v_k|`, `m v/|v_k|`, `m v sign(v_k)`; `e/|v_k|`, `e sign(v_k)` |
| `pair_x` | | `F sign(r_k)`; `F·(v_i + v_j)/2 sign(r_k)` |
| `bonded_x`, `constraint_x`, `mesh_x` | | parts of `pair_x`, where there are such forces |
| `carried_x` | species | `q/|v_k|`, `q v/|v_k|`, if there are charges |
| `charges` | species | `q`, `q v` in cells, likewise |
| `cells` | species | freedoms/3, `m`, `m v`, `m v²`, external force; its power, `e` |
| `lever` | | external force times its place in the cell, from −1/2 to 1/2, along each axis |
| `gain` | | change in the cell's `m`, `m v`; `e` |

The columns after a semicolon exist only when energy is measured. On shells, `x`, `y` and `z`
stand for the axial, hoop and radial directions.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmop.constants import AXES

Sums = Mapping[str, Any]
Turn = Callable[[Array], Array]  # from Cartesian vectors to the grid's components
PARTS = ("bonded", "constraint", "mesh")
BY_SPECIES = ("crossing_", "carried_", "cells", "charges")


def crossing_key(normal: int) -> str:
    return f"crossing_{AXES[normal]}"


def carried_key(normal: int) -> str:
    return f"carried_{AXES[normal]}"


def noise_key(normal: int | None) -> str:
    """Of what an analysis may add to the sums: the part of `u_k u` that is noise, on a family of
    faces; or of `u²`, in the cells."""
    return "noise" if normal is None else f"noise_{AXES[normal]}"


def pair_key(normal: int, part: str = "pair") -> str:
    return f"{part}_{AXES[normal]}"


def slope_key(parameter: str) -> str:
    """Of the potential energy's slope in a parameter, summed over samples."""
    return f"free_energy_slope({parameter})"


def is_spatial(key: str) -> bool:
    """Whether dimensions -4 to -2 of this array are the grid's."""
    return key.startswith((*BY_SPECIES, *PARTS, "pair_", "gain", "kicks", "lever"))


class Atoms(NamedTuple):
    """What the fluid atoms carry. `energy` is kinetic plus potential, or None."""

    species: Array
    mass: Array
    velocity: Array
    energy: Array | None = None
    charge: Array | None = None


def crossing_columns(
    atoms: Atoms, slowness: Array, direction: Array, passed: Array | None = None
) -> Array:
    """Rows for `crossing_*` and then `carried_*`, given `1/|v_k|` and `sign(v_k)`.

    `passed` is the velocity that passes, if that is not `v sign(v_k)`.
    """
    momentum = atoms.mass * atoms.velocity
    flux = momentum * direction if passed is None else atoms.mass * passed
    columns = [atoms.mass * slowness, *(momentum * slowness), *flux]
    if atoms.energy is not None:
        columns += [atoms.energy * slowness, atoms.energy * direction]
    if atoms.charge is not None:
        columns += [atoms.charge * slowness, *(atoms.charge * atoms.velocity * slowness)]
    return jnp.stack(columns, axis=-1)


def cell_columns(atoms: Atoms, external: Array, freedoms: Array | None, turn: Turn) -> Array:
    """Rows for `cells`."""
    velocity = atoms.velocity
    momentum = atoms.mass * velocity
    count = jnp.ones_like(atoms.mass) if freedoms is None else freedoms / 3
    columns = [count, atoms.mass, *turn(momentum), sum(momentum * velocity)]
    columns += list(turn(external))
    if atoms.energy is not None:
        columns += [sum(external * velocity), atoms.energy]
    return jnp.stack(columns, axis=-1)


def content_columns(atoms: Atoms, turn: Turn) -> Array:
    """Rows for `gain`."""
    energy = [] if atoms.energy is None else [atoms.energy]
    return jnp.stack([atoms.mass, *turn(atoms.mass * atoms.velocity), *energy], axis=-1)
