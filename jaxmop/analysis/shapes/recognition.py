"""The shape of a fluid, from where its atoms and those of the solids are."""

from typing import NamedTuple

import numpy as np

from jaxmop.analysis.shapes.regions import Matter, Region, regions
from jaxmop.space.box import Box

FLAT = ("bulk", "film", "channel")
ON_WALLS = ("bridge", "sessile")
CURVED = ("tube", "thread", "drop", "bubble", "particle", "pore")
SHAPES = (*FLAT, *ON_WALLS, *CURVED, "other")
_FEWEST = 60  # atoms, below which a fluid has no shape of its own
_VOID = 5  # atoms that would fit in a void, besides the skin of the liquid around it
_ROUND = 0.6


class Shape(NamedTuple):
    name: str
    ends: tuple[int, ...] = ()  # the axes along which the liquid does not go on for ever


def _between_planes(matter: Matter, body: Region, normal: int, sides: tuple[bool, bool]) -> str:
    """Of a liquid that has vapour beside it, and touches so many walls."""
    if body.spans | {normal} == set(range(body.mask.ndim)):
        return "film"
    return "bridge" if all(sides) else "sessile" if any(sides) else ""


def _touched_sides(matter: Matter, body: Region, normal: int) -> tuple[bool, bool]:
    """Whether there is solid just below the liquid, and just above it."""
    depth = max(round(1.2 * matter.reach / matter.step[normal]), 1)
    below, above = (
        any(
            (np.roll(body.mask, sign * n, normal) & matter.solid).any() for n in range(1, depth + 1)
        )
        for sign in (-1, 1)
    )
    return below, above


def _free(matter: Matter, body: Region, is_held: bool) -> str:
    """A liquid that ends along two or three axes, and touches no plane."""
    if matter.roundness(body) < _ROUND:
        return "other"
    if body.spans:
        return "tube" if is_held else "thread"
    return "other" if is_held else "drop"


def _with_solids(matter: Matter, body: Region, voids: list[Region]) -> str:
    axes = set(range(body.mask.ndim))
    solids = [r for r in regions(matter.solid, matter.periodic) if r.size]
    sheets = [axes - r.spans for r in solids if len(r.spans) == len(axes) - 1]
    ends = axes - body.spans
    for normal in (k for k in axes if {k} in sheets):
        across = tuple(axes - {normal})
        # A hole leaves columns without solid, and the liquid passes through them.
        layers = np.flatnonzero(matter.solid.mean(across) > 0.5)
        passes = normal not in ends or (
            layers.size and body.mask.take(layers, normal).any(across).all()
        )
        if passes:
            return (
                "pore" if len(ends) <= 1 and len(sheets) == 1 and not ends - {normal} else "other"
            )
        if not voids:
            return "channel" if ends == {normal} else "other"
        if ends == {normal}:
            is_outside = all(void.spans >= body.spans for void in voids)
            is_in_grooves = all(matter.near(matter.solid, 1.5)[v.mask].mean() > 0.8 for v in voids)
            return "film" if is_outside else "channel" if is_in_grooves else "other"
        sides = _touched_sides(matter, body, normal)
        return _between_planes(matter, body, normal, sides) or _free(matter, body, False)
    if not ends and not voids and len(solids) == 1 and len(solids[0].spans) < len(axes) - 1:
        return "particle" if matter.roundness(solids[0]) > _ROUND else "other"
    if len(ends) == 1 and not voids:
        return "channel" if any(r.spans >= body.spans for r in solids) else "other"
    if len(body.spans) == 1 and not any(v.spans < body.spans for v in voids):
        return _free(matter, body, True) if not voids else "other"
    return "other"


def recognise(
    box: Box, fluid: np.ndarray, solid: np.ndarray, dimensions: int = 3, fixes: tuple[str, ...] = ()
) -> Shape | None:
    """From positions `[3, atoms]`. `fixes` are the styles of LAMMPS's walls that have no atoms.

    None if the fluid has too few atoms to tell.
    """
    if fluid.shape[1] < _FEWEST or not np.isfinite(fluid).all():
        return None
    matter = Matter(box, fluid[:dimensions], solid[:dimensions])
    bodies = regions(matter.liquid, matter.periodic)
    if not bodies:
        return None
    body, axes = bodies[0], set(range(dimensions))
    ends = axes - body.spans
    shape = Shape("other", tuple(sorted(ends)))
    others = [r for r in bodies[1:] if r.size > 0.15 * body.size]
    if len(ends) == 1 and others and all(r.spans == body.spans for r in others):
        body = Region(np.any([r.mask for r in (body, *others)], axis=0), body.spans)  # layers
    elif others:
        return shape
    voids = matter.large(matter.vapour, _VOID)
    opened = [k for k in axes if not matter.periodic[k]]
    planes = any(style != "wall/region" for style in fixes) and len(opened) == 1
    if matter.solid.any():
        if planes and ends == set(opened):  # beyond a wall without atoms there is no vapour
            voids = [void for void in voids if not void.spans >= body.spans]
        return shape._replace(name=_with_solids(matter, body, voids))
    if not ends:
        is_one = len(voids) == 1 and len(voids[0].spans) < dimensions - 1
        is_bubble = is_one and matter.roundness(voids[0]) > _ROUND
        return shape._replace(name="bubble" if is_bubble else "other" if voids else "bulk")
    if len(ends) == 1:
        if not all(void.spans >= body.spans for void in voids):
            return shape
        return shape._replace(name="channel" if fixes else "film")
    if planes:
        (normal,) = opened
        heights = np.nonzero(body.mask)[normal][:, None] + [0, 1]
        heights = matter.low[normal] + heights * matter.step[normal]
        sides = (
            heights.min() < 1.5 * matter.reach,
            heights.max() > box.length[normal] - 1.5 * matter.reach,
        )
        if name := _between_planes(matter, body, normal, sides):
            return shape._replace(name=name)
    return shape._replace(name=_free(matter, body, "wall/region" in fixes))
