"""Far from any charge, the mesh's stress is Maxwell's, whatever Ewald's α."""

import numpy as np
import pytest
from ewald import COULOMB
from helpers import KG_M3

import jaxmop
from jaxmop.errors import InputError
from jaxmop.mop.grid import Axis
from jaxmop.mop.shell_continuum import modes

SIZE = np.array([6.0, 3.0, 6.0])
CHARGE = np.array([2, -2, -1, 1])
POSITION = np.array([[1.22, 0.7, 1.34], [2.73, 2.1, 1.49], [1.36, 1.8, 3.02], [2.91, 0.4, 2.87]])
CELLS, NODES = 24, 96


def maxwell():
    """Return `[normal, component, x, z]` along x and z: each face's mean stress, in MPa.

    The field is that of clouds 0.1 nm wide, which beyond 0.9 nm is that of points.
    """
    shape = (NODES, NODES // 2, NODES)
    k = np.ix_(*(2 * np.pi * np.fft.fftfreq(n, SIZE[0] / NODES) for n in shape))
    square = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    square[0, 0, 0] = np.inf
    phases = (np.exp(-1j * (k[0] * x + k[1] * y + k[2] * z)) for x, y, z in POSITION)
    density = sum(q * phase for q, phase in zip(CHARGE, phases, strict=True)) / SIZE.prod()
    potential = 4 * np.pi * density * np.exp(-square * 0.1**2 / 2) / square
    field = np.array([np.fft.ifftn(-1j * wave * potential, norm="forward").real for wave in k])
    energy = (field**2).sum(0) / 2
    stress = field[::2, None] * field[::2] - np.eye(2)[..., None, None, None] * energy
    stress = COULOMB * KG_M3 / (4 * np.pi) * stress.mean(3)
    each = NODES // CELLS

    def along_faces(values):
        """By the trapezoid rule, along the last axis."""
        middles = (values + np.roll(values, -1, -1)) / 2
        return middles.reshape(2, CELLS, CELLS, each).mean(-1)

    on_x = along_faces(stress[0, :, ::each])
    on_z = along_faces(stress[1].swapaxes(1, 2)[:, ::each]).swapaxes(1, 2)
    return np.array([on_x, on_z])


def is_far():
    """Return `[normal, 1, x, z]`: whether a face is beyond 0.9 nm from every ion."""
    corners = np.indices((CELLS, CELLS)).transpose(1, 2, 0)
    middles = np.array([corners + half for half in ([0, 0.5], [0.5, 0])]) * 6 / CELLS
    lines = (middles[..., None, :] - POSITION[:, ::2] + 3) % 6 - 3
    return np.linalg.norm(lines, axis=-1).min(-1)[:, None] > 0.9


@pytest.mark.slow
def test_the_stress_between_lone_ions_is_maxwells(x64):
    """With the clouds' stress on themselves placed at their centres, it would be 20 % off."""
    names = [f"{q:+d}" for q in CHARGE]
    document = {
        "timestep": "0.1 fs",
        "precision": "double",
        "species": {name: {"mass": "1e9 u", "charge": f"{name} e"} for name in names},
        "coulomb": {"alpha": "3.3 / nm", "accuracy": 1e-6},
        "stage": [{"name": "run", "duration": "1 fs", "temperature": "1 K", "measure": True}],
        "grid": {"x": CELLS, "z": CELLS, "interaction_every": 1},
    }
    model = jaxmop.model(document, atoms={"position": POSITION, "species": names, "box": SIZE})
    fields = jaxmop.rollout(model, 1).fields
    faces = np.array([fields[f"{normal}_faces"]["stress_mesh"] for normal in "xz"])
    found, wanted = np.moveaxis(faces[..., ::2], -1, 1), maxwell()
    far = np.broadcast_to(is_far(), wanted.shape)
    assert np.linalg.norm((found - wanted)[far]) < 0.07 * np.linalg.norm(wanted[far])


def test_more_faces_than_their_balance_can_hold_are_refused():
    with pytest.raises(InputError, match="100,000 faces along one axis"):
        modes(Axis(0.0, 0.1, 100_000, True))
