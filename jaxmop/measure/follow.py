"""A grid that follows a centre: of the liquid, of a void in it, or of a solid.

The fluid's periodic centre is the zero of `Σ m g(s)`, where `s` is an atom's distance from it in
box lengths, between -1/2 and 1/2, and `g = s(1 − 4s²)` is a cheap smooth stand-in for a sine.
That sum has a second zero half a box away, which is the centre of a void.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.arrays import AnyArray
from jaxmop.constants import AXES
from jaxmop.errors import RunError
from jaxmop.forces.field import ForceField
from jaxmop.space.box import Box

# The centre of a void jitters so fast that a grid which kept up with it would heat the fluid.
_PATIENCE = 10.0  # ps in which the grid catches up with it
_KEENEST = 0.01  # of the way in one step, for particles whose steps are far longer than an atom's
_DISSOLVED = 0.25  # of the first Fourier mode of a layer, below which the grid stays in the box


class GridFrame(NamedTuple):
    """The grid's shift and its velocity over the last step, each `[3, 1]`."""

    shift: AnyArray
    velocity: AnyArray

    @classmethod
    def at_rest(cls, dtype: Any) -> "GridFrame":
        return cls(*np.zeros((2, 3, 1), dtype))


class Follow(NamedTuple):
    axes: tuple[int, ...]
    what: str = "liquid"  # or "void"; or "solid", whose frame the source of steps gives
    species: int | None = None  # whose centre counts, if not the whole fluid's


def _turns(box: Box, axis: int, position: Any) -> tuple[Any, float]:
    """Return the distances from the box's middle in periods, and the period.

    An open axis is given twice its length.
    """
    length = box.length[axis] * (2 - box.periodic[axis])
    return (position - box.lower[axis] - box.length[axis] / 2) / length, length


def _newton_step(box: Box, axis: int, position: Any, mass: Any, shift: Any) -> Any:
    s, length = _turns(box, axis, position[axis] - shift)
    if not box.periodic[axis]:
        mass = mass * (abs(s) < 0.5)
    s = s - s.round()
    return length * (mass * s * (1 - 4 * s * s)).sum() / (mass * (1 - 12 * s * s)).sum()


def _void_offset(box: Box, axis: int, position: Any, mass: Any, shift: Any) -> Any:
    """Return how far the void's centre is from the grid's.

    This uses true sines, as the slope of `g` is too noisy where the void is small.
    """
    xp = position.__array_namespace__()
    s, length = _turns(box, axis, position[axis] - shift)
    sine, cosine = ((mass * wave(2 * np.pi * s)).sum() for wave in (xp.sin, xp.cos))
    return length * xp.atan2(-sine, -cosine) / (2 * np.pi)


def _phase(box: Box, axis: int, position: np.ndarray, mass: Any = None) -> complex:
    return complex(np.average(np.exp(2j * np.pi * _turns(box, axis, position[axis])[0]), 0, mass))


def what_to_follow(box: Box, axes: tuple[int, ...], position: np.ndarray) -> str | None:
    """Return "liquid" or "void", or None if the fluid is spread evenly along these axes."""
    phases = np.array([_phase(box, k, position) for k in axes])
    if abs(phases).min() < min(0.05, 1 / np.sqrt(position.shape[1])):
        return None
    turns = np.array([_turns(box, k, position[k])[0] for k in axes])
    turns = turns - np.angle(phases)[:, None] / (2 * np.pi)
    turns = np.sort(abs(turns - turns.round()), axis=0)
    # Half a box from the densest place along one axis, only the liquid around a void goes on.
    aside = ((turns[-1] > 0.4) & (turns[-2] < 0.1)).sum() / len(axes)
    return "void" if aside > 0.5 * (turns[-1] < 0.1).sum() else "liquid"


def layered_species(box: Box, axis: int, position: np.ndarray, species: np.ndarray) -> int | None:
    """Return the species that is most nearly a sheet, as in a membrane, if the fluid is none.

    A solvent's species is -1. Where there is one, a thicker sheet counts too, and of the species
    that are one, that with the most atoms is taken.
    """
    axes = [k for k in range(3) if np.ptp(position[k])]
    has_solvent = bool((species < 0).any())
    if axis not in axes or not box.periodic[axis]:
        return None
    if abs(_phase(box, axis, position)) > (0.4 if has_solvent else 0.2):
        return None
    size = (np.prod([box.length[k] for k in axes]) / species.size) ** (1 / len(axes))
    layer = species.size * size / box.length[axis]  # atoms in one

    def gathered(own: np.ndarray) -> float:
        if own.shape[1] < 0.3 * layer:
            return 0
        noise = 2 / np.sqrt(own.shape[1])
        is_compact = any(abs(_phase(box, k, own)) > 0.15 + noise for k in axes if k != axis)
        return 0 if is_compact else float(abs(_phase(box, axis, own)) - noise)

    each = [gathered(position[:, species == k]) for k in range(species.max() + 1)]
    if has_solvent:
        counts = np.bincount(species[species >= 0]) * (np.array(each) > 0.3)
        return int(counts.argmax()) if counts.any() else None
    return int(np.argmax(each)) if max(each) > 0.5 else None


def find_centre(field: ForceField, follow: Follow, position: np.ndarray) -> GridFrame:
    """Return the frame that puts the centre in the middle of the box. This runs on the host."""
    box = field.box
    position = np.asarray(position)
    mass = np.asarray(field.masses)[field.atom_species[: field.fluid_atoms]]
    if follow.species is not None:
        mass = mass * (field.atom_species[: field.fluid_atoms] == follow.species)
    shift = np.zeros((3, 1), position.dtype)
    for axis in follow.axes:
        if follow.what == "void":
            shift[axis] = _void_offset(box, axis, position, mass, 0)
            continue
        mean = _phase(box, axis, position, mass)
        if follow.species is not None and abs(mean) < _DISSOLVED:
            continue
        if abs(mean) < 0.05:
            remedy = "without grid.follow" if len(follow.axes) == 1 else "with a grid.centre"
            raise RunError(
                f"grid: the fluid is spread evenly along {AXES[axis]}, so it has no centre "
                f"to follow. Start a new run from this one, {remedy}."
            )
        shift[axis] = np.angle(mean) / (2 * np.pi) * _turns(box, axis, 0)[1]
        for _ in range(5):
            shift[axis] += _newton_step(box, axis, position, mass, shift[axis])
    return GridFrame(shift, np.zeros_like(shift))


def drift(follow: Follow, velocity: Any, mass: Any) -> Any:
    """Return the atoms' mean velocity along the axes that are followed."""
    along = np.isin(np.arange(3), follow.axes)[:, None].astype(velocity.dtype)
    return along * (mass * velocity).sum(1, keepdims=True) / mass.sum()


def track(
    frame: GridFrame,
    box: Box,
    follow: Follow,
    position: Array,
    flight: Array,
    mass: Array,
    dt: Array,
) -> GridFrame:
    """Return the frame one step later, when the fluid has flown to `position`."""
    if follow.what == "solid":
        return frame._replace(shift=frame.shift + dt * frame.velocity)
    shift = frame.shift + dt * drift(follow, flight, mass) if follow.what == "void" else frame.shift
    for k in follow.axes:
        if follow.what == "void":
            move = _void_offset(box, k, position, mass, shift[k]) * jnp.minimum(
                dt / _PATIENCE, _KEENEST
            )
        else:
            move = _newton_step(box, k, position, mass, shift[k])
        shift = shift.at[k].add(move)
    return GridFrame(shift, (shift - frame.shift) / dt)
