"""What passes a face by the atoms in cells, against an ideal gas and against true crossings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmop.measure.sampling import Curvature, Sampling
from jaxmop.mop import face_cells, sharp
from jaxmop.mop.quantities import CrossingSums
from jaxmop.mop.rows import Atoms
from jaxmop.space.box import Box

BOX = Box((0.0, 0.0, 0.0), (4.0, 4.0, 4.0), (True, True, True))
ATOMS = 400_000
GRIDS = {
    "planes": Sampling((2, None, 4), 1),
    "layers": Sampling(("all", "all", 4), 1),
    "cylinders": Sampling((None, None, 2), 1, curvature=Curvature(0.6, 2, (2.0, 2.0, 2.0))),
    "spheres": Sampling((None, None, None), 1, curvature=Curvature(0.6, None, (2.0, 2.0, 2.0))),
}


@pytest.mark.parametrize("name", GRIDS)
def test_an_ideal_gas_has_its_density_and_its_pressure_on_every_face(name, x64):
    grid = GRIDS[name].grid(BOX)
    generator = np.random.default_rng(1)
    position = generator.uniform(0, 4, (3, ATOMS))
    mass, variance = 2.0, 0.25
    velocity = generator.normal(0, variance**0.5, (3, ATOMS))
    atoms = Atoms(np.zeros(ATOMS, np.int32), np.full(ATOMS, mass), velocity)
    empty = [sharp.empty_table(grid, 7, jnp.float64)] * len(grid.families)
    add = jax.jit(lambda x, atoms: face_cells.add_passing(empty, grid, grid.locate(x), atoms, None))
    density = mass * ATOMS / 64
    inside = np.s_[:, :, 1:3]  # whole shells, whose faces have an area
    for k, table in zip(grid.families, add(position, atoms), strict=True):
        area = np.broadcast_to(grid.face_area(k), (*grid.shape, 1))[inside]
        sums = CrossingSums(np.reshape(table[: grid.size], (*grid.shape, 7))[inside] / area)
        # The smallest cell holds 4,200 atoms, so these are three standard errors.
        np.testing.assert_allclose(sums.mass, density, rtol=0.05)
        np.testing.assert_allclose(sums.momentum_flux[..., k], density * variance, rtol=0.08)
        assert abs(np.delete(sums.momentum_flux, k, -1)).max() < 0.05 * density * variance
