"""A stress that is a field on a mesh: onto the faces, and balanced with its forces."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmop.arrays import AnyArray, add_at, dot
from jaxmop.mop.grid import Axis, Grid, Place
from jaxmop.mop.segments import SPARE_ROWS, SumTable

_SHIFTS = 6  # over which the overlaps across a face are averaged


class Continuum(NamedTuple):
    """A stress on the nodes of a mesh, and the force that it exerts on the points.

    A fourth component, where there is one, is minus the flux of energy, and the power.
    """

    stress: Float[Array, "3 x y z components"]  # by normal, and tension is positive
    places: list[Float[Array, " nodes"]]  # of the nodes along each axis
    spacing: tuple[float, ...]
    force: Float[Array, "components points"]  # what this stress stands for


def overlaps(
    axis: Axis, places: Float[Array, " nodes"], spacing: float, on_faces: bool
) -> Float[Array, "cells nodes"]:
    """Return the length of each node's box within each cell, or within half a cell of each face.

    The lengths add up to the whole, so the mean over the faces is that over the mesh.
    """
    if not axis.resolved:
        return jnp.full((1, places.size), spacing, places.dtype)
    edges = np.append(axis.faces, axis.faces[-1] + axis.spacing)
    if on_faces:
        edges = edges - axis.spacing / 2
    beyond = edges.astype(places.dtype)[:, None] - (places - spacing / 2)
    turns: Array | int = jnp.floor(beyond / (axis.spacing * axis.cells)) if axis.periodic else 0
    below = turns * spacing + jnp.clip(beyond - turns * axis.spacing * axis.cells, 0, spacing)
    return below[1:] - below[:-1]


def _blurred_overlaps(
    axis: Axis, places: Float[Array, " nodes"], spacing: float
) -> Float[Array, "cells nodes"]:
    """Return the `overlaps` with the cells, averaged over shifts of up to half a cell each way.

    Faces take such a mean along their normal. With the same one across them, a field that has no
    divergence lets no net force into a cell.
    """
    shifts = ((np.arange(_SHIFTS) + 0.5) / _SHIFTS - 0.5) * axis.spacing
    shifted = (places + shifts[:, None].astype(places.dtype)).ravel()
    return overlaps(axis, shifted, spacing, False).reshape(-1, _SHIFTS, places.size).mean(1)


def face_sums(grid: Grid, field: Continuum, shift: Float[AnyArray, "3"]) -> list[SumTable]:
    """Return one table for each family of faces, like those of segments. `shift` is the grid's."""
    tables = []
    for normal in grid.families:
        sums = field.stress[normal]
        for k, axis in enumerate(grid.axes):
            places = field.places[k] - jnp.asarray(shift[k], sums.dtype)
            if k != normal and grid.axes[normal].resolved:
                lengths = _blurred_overlaps(axis, places, field.spacing[k])
            else:
                lengths = overlaps(axis, places, field.spacing[k], k == normal)
            sums = jnp.moveaxis(dot("cn,n...->c...", lengths, jnp.moveaxis(sums, k, 0)), 0, k)
        rows = -sums.reshape(grid.size, -1) / grid.axes[normal].spacing
        tables.append(jnp.pad(rows, ((0, SPARE_ROWS), (0, 4 - rows.shape[1]))))
    return tables


def with_forces_in_own_cells(
    grid: Grid, tables: list[SumTable], place: Place, force: Float[Array, "components points"]
) -> list[SumTable]:
    """Return the tables with the sums that bring each point's force wholly into its own cell.

    The faces of a field share a point's force between its cell and the nearest one along each axis.
    Left to `balanced`, that share would return by a field that reaches far. Here it crosses just
    the face between the two. The mean over the faces stays as it is.
    """
    tables = list(tables)
    periodic = tuple(k for k, axis in enumerate(grid.axes) if axis.periodic)
    for row, k in enumerate(grid.normals):
        axis = grid.axes[k]
        offset = place.fraction[row] - 0.5
        face = place.cell[row] + (offset > 0)
        index = grid.flatten(place.cell.at[row].set(face % axis.cells))
        empty = jnp.zeros((grid.size, len(force)), tables[row].dtype)
        sums = add_at(empty, index, (-offset * force).T.astype(empty.dtype))
        if axis.periodic:
            shaped = sums.reshape(*grid.shape, -1)
            sums = (shaped - shaped.mean(periodic, keepdims=True)).reshape(sums.shape)
        tables[row] = tables[row].at[: grid.size, : len(force)].add(sums)
    return tables


def _potential(grid: Grid, source: Float[Array, "x y z columns"]) -> Float[Array, "x y z columns"]:
    """Solve the Poisson equation of `balanced`, by Fourier's method.

    An open axis is joined to its mirror image, so that nothing passes its ends.
    """
    for k in grid.open_normals:
        source = jnp.concatenate([source, jnp.flip(source, k)], k)
    sizes = [source.shape[k] for k in grid.normals]
    spectrum = jnp.fft.rfftn(source, axes=grid.normals)
    eigenvalues = np.zeros((1, 1, 1, 1))
    for k, size in zip(grid.normals, sizes, strict=True):
        waves = np.arange(spectrum.shape[k]).reshape([-1 if n == k else 1 for n in range(4)])
        eigenvalues = eigenvalues + (2 * np.sin(np.pi * waves / size) / grid.axes[k].spacing) ** 2
    inverse = 1 / np.where(eigenvalues > 0, eigenvalues, np.inf)
    potential = jnp.fft.irfftn(spectrum * inverse.astype(source.dtype), sizes, grid.normals)
    x, y, z = grid.shape
    return potential[:x, :y, :z]


def balanced(grid: Grid, tables: list[SumTable], net: SumTable) -> list[SumTable]:
    """Return the tables with the least change after which each cell receives its `net` force.

    The total of `net` must be zero. With `R` the force that a cell still lacks and `h` the spacing,
    solve the Poisson equation

        Σ_axes (2 ψ[c] − ψ[c − 1] − ψ[c + 1]) / h² = R[c],

    and add `(ψ[c] − ψ[c − 1]) / h²` to the lower face of cell `c`.
    """

    def shaped(table: SumTable) -> Float[Array, "x y z columns"]:
        return table[: grid.size].reshape(*grid.shape, -1)

    def along(k: int, values: np.ndarray) -> np.ndarray:
        return values.reshape([-1 if n == k else 1 for n in range(4)]).astype(net.dtype)

    # Nothing passes the first face of an open axis.
    is_passable = {
        k: along(k, (np.arange(grid.shape[k]) > 0) | (k not in grid.open_normals))
        for k in grid.normals
    }
    faces = {
        k: shaped(table) * is_passable[k] for k, table in zip(grid.normals, tables, strict=False)
    }
    remainder = shaped(net) - sum(faces[k] - jnp.roll(faces[k], -1, k) for k in faces)

    weight = {k: math.pow(grid.axes[k].spacing, -2) for k in faces}
    potential = _potential(grid, remainder)

    corrected = []
    for k in faces:
        sums = faces[k] + is_passable[k] * weight[k] * (potential - jnp.roll(potential, 1, k))
        corrected.append(jnp.pad(sums.reshape(grid.size, -1), ((0, SPARE_ROWS), (0, 0))))
    return corrected + tables[len(corrected) :]
