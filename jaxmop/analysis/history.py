"""Gap, temperatures and wall forces over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmop.analysis.layers import Numbers
from jaxmop.analysis.walls import mean_gap, wall_stress
from jaxmop.answers import UNITS
from jaxmop.constants import M_PER_S, MPA
from jaxmop.measure.blocks import Blocks
from jaxmop.mop.sums import Sums

if TYPE_CHECKING:
    import xarray as xr

TITLES = {
    "gap": "gap",
    "fluid_temperature": "fluid temperature",
    "wall_pressure": "wall pressure",
    "wall_shear_stress": "wall shear stress",
    "wall_drag": "mean pull on the walls along the flow",
    "bottom_wall_temperature": "bottom wall temperature",
    "top_wall_temperature": "top wall temperature",
    "bottom_heat_input": "heat from the bottom thermostat",
    "top_heat_input": "heat from the top thermostat",
}


def signals(sums: Sums, area: float) -> Numbers:
    """Return the means over a block of upright sums. A wall stress is the mean of both walls'."""
    steps = sums.steps
    means: Numbers = {}
    if sums.fluid_temperature is not None:
        means["fluid_temperature"] = sums.fluid_temperature / steps
    if np.isfinite(gap := mean_gap(sums)):
        means["gap"] = gap
    if (stress := wall_stress(sums, area)) is not None:
        bottom, top = stress.T
        means["wall_pressure"] = (top[2] - bottom[2]) / 2
        means["wall_shear_stress"] = (bottom[0] - top[0]) / 2
        means["wall_drag"] = (bottom[0] + top[0]) / 2
    if sums.wall_temperature is not None:
        for k, wall in enumerate(("bottom", "top")):
            means[f"{wall}_wall_temperature"] = sums.wall_temperature[k] / steps
            means[f"{wall}_heat_input"] = sums.thermostat_power[k] * MPA * M_PER_S / (area * steps)
    return means


def history(
    stages: Sequence[Blocks],
    names: Sequence[str],
    area: float,
    timestep: float,
    order: Sequence[int] = (0, 1, 2),
) -> "xr.Dataset":
    """Return one row for each stretch of time, at its middle. `order` is that of `Measurement`."""
    import xarray as xr  # slow to load, and `signals` is needed before a run starts

    rows = [
        (name, block) for name, blocks in zip(names, stages, strict=False) for block in blocks.all()
    ]
    duration = np.array([block.steps for _, block in rows]) * timestep / 1e3
    means = [signals(block.exchanged(order), area) for _, block in rows]
    variables = {}
    for name, title in TITLES.items():
        if any(name in row for row in means):
            series = [row.get(name, np.nan) for row in means]
            variables[name] = ("time", series, {"long_name": title, "units": UNITS[name]})
    coords = {
        "time": ("time", duration.cumsum() - duration / 2, {"units": "ns"}),
        "duration": ("time", duration, {"units": "ns"}),
        "stage": ("time", [name for name, _ in rows]),
    }
    return xr.Dataset(variables, coords) if variables else xr.Dataset()
