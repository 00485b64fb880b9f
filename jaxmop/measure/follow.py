"""A grid that follows the fluid's periodic centre of mass.

The centre is the zero of `Σ m g(s)`, where `s` is an atom's distance from it in box lengths,
between -1/2 and 1/2, and `g = s(1 − 4s²)` is a cheap smooth stand-in for a sine.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmop.arrays import Leaf
from jaxmop.constants import AXES
from jaxmop.errors import RunError
from jaxmop.forces.field import ForceField
from jaxmop.space.box import Box


class Frame(NamedTuple):
    """The grid's shift and its velocity over the last step, each `[3, 1]`."""

    shift: Leaf
    velocity: Leaf


def _newton_step(box: Box, axis: int, position: Any, mass: Any, shift: Any) -> Any:
    s = (position[axis] - shift - box.lower[axis]) / box.length[axis] - 0.5
    s = s - s.round()
    return box.length[axis] * (mass * s * (1 - 4 * s * s)).sum() / (mass * (1 - 12 * s * s)).sum()


def find_centre(field: ForceField, axis: int, position: np.ndarray) -> Frame:
    """On the host: the frame that puts the centre in the middle of the box."""
    box, position = field.box, np.asarray(position)
    mass = np.asarray(field.masses)[field.atom_species[: field.fluid_atoms]]
    phase = np.exp(2j * np.pi * ((position[axis] - box.lower[axis]) / box.length[axis] - 0.5))
    mean = np.average(phase, weights=mass)
    if abs(mean) < 0.05:
        raise RunError(
            f"grid.follow: the fluid is spread evenly along {AXES[axis]}, so it has no centre "
            "to follow. Start a new run from this one, without grid.follow."
        )
    shift = np.zeros((3, 1), position.dtype)
    shift[axis] = np.angle(mean) / (2 * np.pi) * box.length[axis]
    for _ in range(5):
        shift[axis] += _newton_step(box, axis, position, mass, shift[axis])
    return Frame(shift, np.zeros_like(shift))


def track(frame: Frame, box: Box, axis: int, position: Array, mass: Array, dt: Array) -> Frame:
    """The frame one step later."""
    shift = frame.shift.at[axis].add(_newton_step(box, axis, position, mass, frame.shift[axis]))
    return Frame(shift, (shift - frame.shift) / dt)
