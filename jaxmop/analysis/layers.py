"""Means over the layers of a profile along z, which all flat shapes share."""

from typing import Any

import numpy as np

from jaxmop.constants import AXES, MPA
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import Fields, group_name
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import noise_key

Numbers = dict[str, Any]
Withheld = dict[str, str]  # why a name is not in the summary; under "", why none is


def means(fields: Fields, chosen: np.ndarray, on_faces: np.ndarray) -> Numbers:
    """Over the chosen cells and z faces of a profile along z."""
    cells = fields["cells"]
    density = cells["density"][0, 0, chosen]
    heat = np.where(density > 0, density * cells["temperature"][0, 0, chosen], 0)
    numbers = {"density": density.mean(), "temperature": heat.sum() / (density.sum() or np.nan)}
    for k, m in ((0, 0), (1, 1), (2, 2), (2, 0), (0, 2)):
        faces, mask = fields.get(group_name(k), {}), on_faces if k == 2 else chosen
        if "stress" in faces and mask.any():
            numbers[f"stress_{AXES[k]}{AXES[m]}"] = faces["stress"][0, 0, mask, m].mean()
    if "heat_flux" in fields.get("z_faces", {}) and on_faces.any():
        numbers["heat_flux"] = fields["z_faces"]["heat_flux"][0, 0, on_faces].mean()
    return numbers


def anisotropy(fields: Fields, chosen: Any = slice(None)) -> Any:
    """Tangential minus normal stress, summed over the chosen layers."""
    stress = {
        k: fields[name].get("stress", np.nan * fields["cells"]["velocity"])[0, 0, chosen, k].sum()
        for k in range(3)
        if (name := group_name(k)) in fields
    }
    tangential = [value for k, value in stress.items() if k != 2]
    return np.mean(tangential) - stress[2] if tangential else np.nan


def virial_pressures(sums: Block, grid: Grid) -> np.ndarray:
    """Along each axis, in MPa, over the whole box. NaN if the sums hold no virial.

    From a `momentum_flux`, what the mean flow carries is taken off, as it is from the stress.
    """
    virial = sums.get("virial", np.full(3, np.nan))
    if "momentum_flux" in sums:
        cells = sums["cells"].sum(0).reshape(-1, sums["cells"].shape[-1])
        cells = cells[cells[:, 1] > 0]
        virial = sums["momentum_flux"] - (cells[:, 2:5] ** 2 / cells[:, 1:2]).sum(0)
        if noise_key(None) in sums:
            virial += (sums["cells"][..., 1:2] * sums[noise_key(None)]).sum((0, 1, 2, 3))
    return np.asarray(virial * MPA / (sums["samples"] * grid.volume))
