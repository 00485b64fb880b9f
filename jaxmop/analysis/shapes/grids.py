"""The faces that each shape needs, for a user who sets none."""

import math

import numpy as np

from jaxmop.analysis.shapes.radial import faces_around
from jaxmop.analysis.shapes.recognition import ON_WALLS, ROUND, Shape
from jaxmop.constants import AXES
from jaxmop.measure.sampling import EVERYWHERE
from jaxmop.space.box import Box

_MOST_CELLS = 50_000


def most_uneven_axis(box: Box, fluid: np.ndarray, dimensions: int, likely: int | None) -> int:
    """Normal to an interface. It is the `likely` axis, or the last, unless another is less even."""
    turns = (fluid / np.array(box.length)[:, None])[:dimensions]
    waves = sum(abs(np.exp(2j * np.pi * n * turns).mean(1)) for n in (1, 2))
    return int(np.argmax(waves + 0.1 * np.eye(dimensions)[-1 if likely is None else likely]))


def faces_for(
    shape: Shape | None, box: Box, normal: int, is_walled: bool, spacing: float, dimensions: int
) -> dict[str, str]:
    """As settings. `normal` is that of the plane walls, or else of the likeliest profile."""
    name, ends = (shape.name, shape.ends) if shape else ("other", ())
    along = [k for k in ends if k != normal]
    # A drop just above a wall is about to sit on it.
    if is_walled and along and name in (*ON_WALLS, "drop", "thread"):
        spacings = {normal: spacing * len(along)}
        area = math.prod(box.length[k] for k in along)
        cells = _MOST_CELLS * spacings[normal] / box.length[normal]
        spacings |= dict.fromkeys(along, max(2 * spacing, (area / cells) ** (1 / len(along))))
        return {AXES[k]: f"{value:.12g} nm" for k, value in spacings.items()}
    if shape and name in ROUND:
        faces = faces_around(shape.axis, spacing / (2 if name == "tube" else 1), dimensions)
        opened = shape.axis is not None and not box.periodic[shape.axis]
        return {key: value for key, value in faces.items() if not (opened and key in AXES)}
    if shape and name == "pore" and shape.axis is not None:
        normal = shape.axis
    others = [k for k in range(dimensions) if k != normal and box.periodic[k]]
    return {AXES[k]: EVERYWHERE for k in others} | {AXES[normal]: f"{spacing:.12g} nm"}
