"""Sums that give chosen fields, with no simulation."""

import numpy as np
from helpers import KB

from jaxmop.analysis.measurement import Measurement


def points(grid, normal=None):
    """x, y and z of the cells, or of one family of faces."""
    lines = [axis.faces + axis.spacing / 2 * (k != normal) for k, axis in enumerate(grid.axes)]
    return np.meshgrid(*lines, indexing="ij")


def sums_of(grid, density, velocity=None, stress=None):
    """One sample of atoms of mass 40 at 90 K, in internal units.

    The fields are functions of `(x, y, z)`; `velocity` is a dictionary of them by component, and
    `stress` by (normal, component).
    """
    cells, mass = np.zeros((1, *grid.shape, 9)), density(*points(grid)) * grid.cell_volume
    cells[..., 0], cells[..., 1], cells[..., 5] = mass / 40, mass, 3 * KB * 90 * mass / 40
    for k, function in (velocity or {}).items():
        cells[..., 2 + k] = mass * function(*points(grid))
        cells[..., 5] += mass * function(*points(grid)) ** 2
    sums = {"steps": np.ones(()), "time": np.ones(()), "samples": np.ones(()), "cells": cells}
    for k in grid.normals:
        sums[f"crossing_{'xyz'[k]}"] = np.zeros((1, *grid.shape, 7))
        sums[f"pair_{'xyz'[k]}"] = np.zeros((*grid.shape, 4))
    for (k, m), function in (stress or {}).items():
        sums[f"pair_{'xyz'[k]}"][..., m] = -function(*points(grid, k)) * grid.face_area(k)
    return sums


def walls(normal, heights, velocity=None, load=None):
    """What an analysis records of plane walls. The last two are `{component: (bottom, top)}`."""
    found = {"wall_normal": np.eye(3)[normal], "wall_height": np.array(heights, float)}
    for key, parts in (("wall_velocity", velocity), ("wall_load", load)):
        found[key] = np.array([(parts or {}).get(k, (0, 0)) for k in range(3)], float)
    return found


def measured(grid, sums, blocks=12, noise=0.0, **more):
    """`noise` is that of each cell's velocity in a block."""
    rng, each = np.random.default_rng(0), []
    for _ in range(blocks):
        cells = sums["cells"].copy()
        cells[..., 2:5] += noise * cells[..., 1:2] * rng.normal(size=cells[..., 2:5].shape)
        each.append(sums | {"cells": cells})
    return Measurement(each, grid, ("argon",), **more)
