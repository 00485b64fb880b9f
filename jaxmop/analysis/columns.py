"""How the sums of `jaxmop.mop.sums` change when the axes are exchanged or reversed."""

from collections.abc import Sequence

import numpy as np

from jaxmop.constants import AXES
from jaxmop.measure.blocks import Block

# A letter for each scalar and vector. Capitals also carry the sign of the face's normal.
# The diagonal of a tensor is d.
_COLUMNS = {
    "crossing": "svVsS",
    "carried": "sv",
    **dict.fromkeys(("pair", "bonded", "constraint", "mesh"), "VS"),
    "cells": "ssvsvss",
    "charges": "sv",
    "gain": "svs",
    "lever": "d",
}
# Sums over the whole system whose first dimension is the component.
_VECTORS = (
    "virial",
    "momentum_flux",
    "flight_excess",
    "turning_excess",
    "impulse_square",
    "wall_force",
    "wall_load",
    "wall_normal",
    "wall_velocity",
)


def normal_of(key: str) -> int | None:
    """The normal of the faces on which a sum lies, if it lies on faces."""
    return AXES.index(key[-1]) if key[-2:] in ("_x", "_y", "_z") else None


def is_on_grid(key: str) -> bool:
    return key in _COLUMNS or normal_of(key) is not None


def _letters(key: str) -> str:
    return _COLUMNS[key if normal_of(key) is None else key[:-2]]


def signs(key: str, flip: Sequence[int]) -> np.ndarray:
    """Of every column that a sum may have, when each axis is multiplied by ±1."""
    normal = normal_of(key)
    outward = 1 if normal is None else flip[normal]
    parts = {"s": [1], "S": [outward], "v": flip, "d": [1] * 3, "V": np.multiply(outward, flip)}
    return np.concatenate([parts[letter] for letter in _letters(key)])


def exchanged(block: Block, order: Sequence[int]) -> Block:
    """The same sums with old axis `order[k]` as axis `k`."""
    found = {}
    for key, sums in block.items():
        if key in _VECTORS:
            sums = sums[list(order)]
        elif is_on_grid(key):
            columns: list[int] = []
            for letter in _letters(key):
                columns += [len(columns) + k for k in (order if letter in "vVd" else [0])]
            sums = np.moveaxis(sums, [k - 4 for k in order], [-4, -3, -2])
            sums = sums[..., columns[: sums.shape[-1]]]
            if (normal := normal_of(key)) is not None:
                key = key[:-1] + AXES[order.index(normal)]
        found[key] = sums
    return found
