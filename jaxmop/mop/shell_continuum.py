"""A stress that is a field on a mesh: onto the faces of shells, and balanced with its forces."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.linalg import eigh

from jaxmop.arrays import INT, AnyArray, add_at, dot, take
from jaxmop.errors import InputError
from jaxmop.mop.continuum import Continuum, overlaps
from jaxmop.mop.grid import Axis
from jaxmop.mop.segments import SPARE_ROWS, SumTable
from jaxmop.mop.shells import AXIAL, HOOP, RADIAL, Shells

MOST_FACES = 20_000  # along one axis


def _directions(
    grid: Shells, radii: Float[np.ndarray, " radii"], step: float
) -> tuple[Float[np.ndarray, "3 points"], Int[np.ndarray, " points"]]:
    """Return unit vectors about `step` apart at each radius, and which radius each belongs to."""
    round_about = 2 * np.pi * radii / step
    counts = np.ceil(round_about * (2 * radii / step if grid.around is None else 1)).astype(int)
    counts = np.maximum(counts, 24)
    owner = np.repeat(np.arange(radii.size), counts)
    rank = np.concatenate([np.arange(count) for count in counts])
    place = (rank + 0.5) / counts[owner]
    if grid.around is None:  # a Fibonacci spiral
        height = 2 * place - 1
        angle = np.pi * (3 - math.sqrt(5)) * rank
    else:
        height = 0 * place
        angle = 2 * np.pi * place
    ring = np.sqrt(1 - height**2)
    return np.array([height, ring * np.cos(angle), ring * np.sin(angle)]), owner


def _sampled(
    grid: Shells,
    values: Array,
    field: Continuum,
    offsets: Float[np.ndarray, "3 points"],
    shift: Float[AnyArray, "3"],
) -> Array:
    """Return `values[nodes..., columns...]`, interpolated linearly at `offsets` from the centre."""
    sizes = values.shape[: len(grid.across)]
    lows = []
    fractions = []
    for k, offset in zip(grid.across, offsets[-len(grid.across) :], strict=True):
        origin = jnp.asarray(shift[k] + grid.centre[k], values.dtype) - field.places[k][0]
        node = (origin + offset.astype(values.dtype)) / field.spacing[k]
        lows.append(jnp.floor(node).astype(INT))
        fractions.append(node - jnp.floor(node))
    flat = values.reshape(math.prod(sizes), -1)
    total = jnp.zeros((), values.dtype)
    for corner in itertools.product((0, 1), repeat=len(sizes)):
        index = INT(0)
        weight = jnp.ones((), values.dtype)
        for up, low, fraction, size in zip(corner, lows, fractions, sizes, strict=True):
            index = index * size + (low + up) % size
            weight = weight * (fraction if up else 1 - fraction)
        total = total + weight[:, None] * take(flat, index)
    return total.reshape(-1, *values.shape[len(sizes) :])


def face_sums(grid: Shells, field: Continuum, shift: Float[AnyArray, "3"]) -> list[SumTable]:
    """Return one table for each family of faces, like those of segments. `shift` is the grid's.

    A face takes the mean of the stress at points about one mesh spacing apart.
    """
    order = np.array(grid.order)
    axial, _, radial = grid.axes
    stress = field.stress[order][..., np.r_[order, 3 : field.stress.shape[-1]]]
    stress = stress.transpose(*(1 + order), 0, 4)
    tables = []
    for family in grid.families:
        values = stress[..., None, :, :]  # [nodes across..., axial cells, normal, component]
        if (k := grid.around) is not None:
            places = field.places[k] - jnp.asarray(shift[k], stress.dtype)
            lengths = overlaps(axial, places, field.spacing[k], family == AXIAL) / axial.spacing
            values = dot("cn,nabkl->abckl", lengths, stress)
        radii = radial.faces if family == RADIAL else radial.faces + radial.spacing / 2
        units, owner = _directions(grid, radii, min(field.spacing))
        tensor = _sampled(grid, values, field, units * radii[owner], shift)
        tensor = jnp.moveaxis(tensor, (2, 3), (0, 1))  # [normal, component, points, axial cells]
        unit = units[..., None].astype(stress.dtype)
        traction = jnp.stack([grid.local(unit, tensor[:, n]) for n in range(tensor.shape[1])], 1)
        columns = [*grid.local(unit, traction[family]), *traction[family, 3:]]
        if family == HOOP and grid.around is None:  # the mean of both tangential directions
            trace = tensor[0, 0] + tensor[1, 1] + tensor[2, 2]
            columns[HOOP] = (trace - grid.local(unit, traction[RADIAL])[RADIAL]) / 2
        rows = jnp.stack(columns, axis=-1)
        sums = add_at(jnp.zeros((radii.size, *rows.shape[1:]), rows.dtype), owner, rows)
        scale = -grid.face_area(family) / np.bincount(owner)[:, None]
        sums = (sums.swapaxes(0, 1) * scale.astype(sums.dtype)).reshape(grid.size, -1)
        tables.append(jnp.pad(sums, ((0, SPARE_ROWS), (0, 4 - sums.shape[1]))))
    return tables


def turning(hoops: Float[AnyArray, "... columns"]) -> Float[AnyArray, "... columns"]:
    """Return the force that the sums on hoop faces exert on the cell that they lie in."""
    xp = hoops.__array_namespace__()
    nothing = 0 * hoops[..., AXIAL]
    rest = [nothing] * (hoops.shape[-1] - 3)
    return xp.stack([nothing, -hoops[..., RADIAL], hoops[..., HOOP], *rest], axis=-1)


def modes(axis: Axis) -> tuple[Float[np.ndarray, " modes"], Float[np.ndarray, "cells modes"]]:
    """Return the eigenvalues and orthonormal vectors of minus the second difference along an axis.

    Nothing passes the ends of an open axis.
    """
    if axis.cells > MOST_FACES:  # the vectors are a square matrix
        raise InputError(
            f"grid: there are {axis.cells:,} faces along one axis. With shells, "
            f"the limit is {MOST_FACES:,}. Put them farther apart."
        )
    n = np.arange(axis.cells)
    if axis.periodic:
        phase = 2 * np.pi * np.outer(n, n) / axis.cells
        vectors = (np.cos(phase) + np.sin(phase)) / axis.cells**0.5
        return 4 * np.sin(np.pi * n / axis.cells) ** 2, vectors
    vectors = np.cos(np.pi * np.outer(n + 0.5, n) / axis.cells)
    return 4 * np.sin(np.pi * n / (2 * axis.cells)) ** 2, vectors / np.linalg.norm(vectors, axis=0)


def balanced(grid: Shells, tables: list[SumTable], net: SumTable) -> list[SumTable]:
    """Return the tables with the least change that gives each cell but the guard its `net` force.

    The change is the gradient of a displacement `ψ` that vanishes in the guard: `∂ψ/∂r` on the
    shells, `∂ψ/∂z` on the axial faces and `ψ/r` on the hoop faces.
    """
    axial, _, radial = grid.axes
    dtype = net.dtype

    def shaped(table: SumTable) -> Float[Array, "axial radial columns"]:
        return table[: grid.size].reshape(axial.cells, radial.cells, -1)

    faces = dict(zip(grid.families, map(shaped, tables), strict=True))
    # Nothing passes the first face of an open axis.
    is_passable = ((np.arange(axial.cells) > 0) | (AXIAL not in grid.open_normals))[:, None, None]
    remainder = shaped(net) - turning(faces[HOOP]) - faces[RADIAL] + jnp.roll(faces[RADIAL], -1, 1)
    if axial.resolved:
        faces[AXIAL] *= is_passable
        remainder -= faces[AXIAL] - jnp.roll(faces[AXIAL], -1, 0)

    # Solve for the displacement, in the eigenvectors of the axial and the radial operator.
    volume = grid.cell_volume[:, 0]
    outward = grid.face_area(RADIAL)[:, 0] / radial.spacing
    bending = grid.face_area(HOOP)[:, 0] ** 2 / (volume * (len(grid.across) - 1))
    stiffness = np.diag(outward[:-1] + outward[1:])
    stiffness -= np.diag(outward[1:-1], 1) + np.diag(outward[1:-1], -1)
    axial_values, axial_vectors = modes(axial)
    displacements = []
    for column in range(remainder.shape[-1]):
        operator = stiffness + np.diag(bending[:-1]) if column in (HOOP, RADIAL) else stiffness
        radial_values, radial_vectors = eigh(operator, np.diag(volume[:-1]))
        axial_modes = jnp.asarray(axial_vectors, dtype)
        radial_modes = jnp.asarray(radial_vectors, dtype)
        divisor = (axial_values[:, None] / axial.spacing**2 + radial_values).astype(dtype)
        amplitude = dot("an,ar,rm->nm", axial_modes, remainder[:, :-1, column], radial_modes)
        solution = dot("an,nm,rm->ar", axial_modes, amplitude / divisor, radial_modes)
        displacements.append(jnp.pad(solution, ((0, 0), (0, 1))))
    displacement = jnp.stack(displacements, axis=-1)

    faces[RADIAL] += outward[:, None].astype(dtype) * (displacement - jnp.roll(displacement, 1, 1))
    faces[HOOP] -= bending[:, None].astype(dtype) * turning(displacement)
    if axial.resolved:
        weight = (is_passable * volume[:, None] / axial.spacing**2).astype(dtype)
        faces[AXIAL] += weight * (displacement - jnp.roll(displacement, 1, 0))
    return [jnp.pad(f.reshape(grid.size, -1), ((0, SPARE_ROWS), (0, 0))) for f in faces.values()]
