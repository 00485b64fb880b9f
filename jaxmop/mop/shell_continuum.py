"""A stress that is a field on a mesh: onto the faces of shells, and balanced with its forces."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import eigh

from jaxmop.arrays import INT, add_at, dot, take
from jaxmop.mop.continuum import Continuum, modes, overlaps
from jaxmop.mop.segments import SPARE_ROWS
from jaxmop.mop.shells import AXIAL, HOOP, RADIAL, Shells


def _directions(grid: Shells, radii: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors `[3, points]` about `step` apart at each radius, and which radius each has."""
    round_about = 2 * np.pi * radii / step
    counts = np.ceil(round_about * (2 * radii / step if grid.around is None else 1)).astype(int)
    counts = np.maximum(counts, 24)
    owner = np.repeat(np.arange(radii.size), counts)
    rank = np.concatenate([np.arange(count) for count in counts])
    place = (rank + 0.5) / counts[owner]
    height, angle = 0 * place, 2 * np.pi * place
    if grid.around is None:  # a Fibonacci spiral
        height, angle = 2 * place - 1, np.pi * (3 - math.sqrt(5)) * rank
    ring = np.sqrt(1 - height**2)
    return np.array([height, ring * np.cos(angle), ring * np.sin(angle)]), owner


def _sampled(
    grid: Shells, values: Array, field: Continuum, offsets: np.ndarray, shift: Any
) -> Array:
    """`values[nodes..., columns...]`, interpolated at `offsets[3, points]` from the centre."""
    lows, weights, sizes = [], [], values.shape[: len(grid.across)]
    for k, offset in zip(grid.across, offsets[-len(grid.across) :], strict=True):
        origin = jnp.asarray(shift[k] + grid.centre[k], values.dtype) - field.places[k][0]
        node = (origin + offset.astype(values.dtype)) / field.spacing[k]
        lows.append(jnp.floor(node).astype(INT))
        weights.append(node - jnp.floor(node))
    flat, total = values.reshape(math.prod(sizes), -1), jnp.zeros((), values.dtype)
    for corner in itertools.product((0, 1), repeat=len(sizes)):
        index, weight = INT(0), jnp.ones((), values.dtype)
        for up, low, part, size in zip(corner, lows, weights, sizes, strict=True):
            index, weight = index * size + (low + up) % size, weight * (part if up else 1 - part)
        total = total + weight[:, None] * take(flat, index)
    return total.reshape(-1, *values.shape[len(sizes) :])


def face_sums(grid: Shells, field: Continuum, shift: Any) -> list[Array]:
    """One table for each family of faces, like those of segments. `shift[3]` is the grid's."""
    order, (axial, _, radial) = np.array(grid.order), grid.axes
    stress = field.stress[order][..., np.r_[order, 3 : field.stress.shape[-1]]]
    stress, tables = stress.transpose(*(1 + order), 0, 4), []
    for family in grid.families:
        values = stress[..., None, :, :]  # [nodes across..., axial cells, normal, component]
        if (k := grid.around) is not None:
            places = field.places[k] - jnp.asarray(shift[k], stress.dtype)
            lengths = overlaps(axial, places, field.spacing[k], family == AXIAL) / axial.spacing
            values = dot("cn,nabkl->abckl", lengths, stress)
        radii = radial.faces + radial.spacing / 2 * (family != RADIAL)
        units, owner = _directions(grid, radii, min(field.spacing))
        tensor = _sampled(grid, values, field, units * radii[owner], shift)
        tensor, unit = jnp.moveaxis(tensor, (2, 3), (0, 1)), units[..., None].astype(stress.dtype)
        traction = jnp.stack([grid.local(unit, tensor[:, n]) for n in range(tensor.shape[1])], 1)
        columns = [*grid.local(unit, traction[family]), *traction[family, 3:]]
        if family == HOOP and grid.around is None:
            trace = tensor[0, 0] + tensor[1, 1] + tensor[2, 2]
            columns[HOOP] = (trace - grid.local(unit, traction[RADIAL])[RADIAL]) / 2
        rows = jnp.stack(columns, axis=-1)
        sums = add_at(jnp.zeros((radii.size, *rows.shape[1:]), rows.dtype), owner, rows)
        scale = -grid.face_area(family) / np.bincount(owner)[:, None]
        sums = (sums.swapaxes(0, 1) * scale.astype(sums.dtype)).reshape(grid.size, -1)
        tables.append(jnp.pad(sums, ((0, SPARE_ROWS), (0, 4 - sums.shape[1]))))
    return tables


def turning(hoops: Any) -> Any:
    """What the sums on hoop faces `[..., 3 or more]` give to the cell that they lie in."""
    xp, nothing = hoops.__array_namespace__(), 0 * hoops[..., AXIAL]
    rest = [nothing] * (hoops.shape[-1] - 3)
    return xp.stack([nothing, -hoops[..., RADIAL], hoops[..., HOOP], *rest], axis=-1)


def balanced(grid: Shells, tables: list[Array], net: Array) -> list[Array]:
    """The least change of stress after which each cell but the guard receives its `net` force.

    It is the gradient of a displacement that vanishes in the guard, as `docs/method.md` derives.
    """
    (axial, _, radial), dtype = grid.axes, net.dtype

    def shaped(table: Array) -> Array:
        return table[: grid.size].reshape(axial.cells, radial.cells, -1)

    faces = dict(zip(grid.families, map(shaped, tables), strict=True))
    opened = (np.arange(axial.cells) >= (AXIAL in grid.open_normals))[:, None, None]
    remainder = shaped(net) - turning(faces[HOOP]) - faces[RADIAL] + jnp.roll(faces[RADIAL], -1, 1)
    if axial.resolved:
        faces[AXIAL] *= opened
        remainder -= faces[AXIAL] - jnp.roll(faces[AXIAL], -1, 0)
    volume, outward = grid.cell_volume[:, 0], grid.face_area(RADIAL)[:, 0] / radial.spacing
    bending = grid.face_area(HOOP)[:, 0] ** 2 / (volume * (len(grid.across) - 1))
    stiffness = np.diag(outward[:-1] + outward[1:])
    stiffness -= np.diag(outward[1:-1], 1) + np.diag(outward[1:-1], -1)
    rates, waves = modes(axial)
    levels = []
    for column in range(remainder.shape[-1]):
        bent = np.diag(bending[:-1]) * (column in (HOOP, RADIAL))
        values, vectors = eigh(stiffness + bent, np.diag(volume[:-1]))
        a, r = jnp.asarray(waves, dtype), jnp.asarray(vectors, dtype)
        divisor = (rates[:, None] / axial.spacing**2 + values).astype(dtype)
        amplitude = dot("an,ar,rm->nm", a, remainder[:, :-1, column], r) / divisor
        levels.append(jnp.pad(dot("an,nm,rm->ar", a, amplitude, r), ((0, 0), (0, 1))))
    level = jnp.stack(levels, axis=-1)
    faces[RADIAL] += outward[:, None].astype(dtype) * (level - jnp.roll(level, 1, 1))
    faces[HOOP] -= bending[:, None].astype(dtype) * turning(level)
    if axial.resolved:
        weight = (opened * volume[:, None] / axial.spacing**2).astype(dtype)
        faces[AXIAL] += weight * (level - jnp.roll(level, 1, 0))
    return [jnp.pad(f.reshape(grid.size, -1), ((0, SPARE_ROWS), (0, 0))) for f in faces.values()]
