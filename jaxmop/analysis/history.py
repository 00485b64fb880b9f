"""Gap, temperatures and wall forces over time, and whether they have settled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxmop.analysis.errors import trend
from jaxmop.constants import M_PER_S, MPA
from jaxmop.measure.blocks import Block, Blocks

SIGNALS = {
    "gap": ("gap", "nm"),
    "fluid_temperature": ("fluid temperature", "K"),
    "wall_pressure": ("wall pressure", "MPa"),
    "wall_shear_stress": ("wall shear stress", "MPa"),
    "wall_drag": ("mean pull on the walls along x", "MPa"),
    "bottom_wall_temperature": ("bottom wall temperature", "K"),
    "top_wall_temperature": ("top wall temperature", "K"),
    "bottom_heat_input": ("heat from the bottom thermostat", "MW m-2"),
    "top_heat_input": ("heat from the top thermostat", "MW m-2"),
}
_WATCHED = ("gap", "fluid_temperature", "wall_pressure", "wall_shear_stress")


def signals(sums: Block, area: float) -> dict[str, Any]:
    """Means over a block. Wall stresses are the mean of both walls' force per area."""
    steps = sums["steps"]
    found = {"fluid_temperature": sums["fluid_temperature"] / steps}
    if "gap" in sums:
        stress = sums["wall_force"] * MPA / (area * steps)
        found |= {
            "gap": sums["gap"] / steps,
            "wall_pressure": (stress[2, 1] - stress[2, 0]) / 2,
            "wall_shear_stress": (stress[0, 0] - stress[0, 1]) / 2,
            "wall_drag": (stress[0, 0] + stress[0, 1]) / 2,
        }
        for k, wall in enumerate(("bottom", "top")):
            found[f"{wall}_wall_temperature"] = sums["wall_temperature"][k] / steps
            found[f"{wall}_heat_input"] = (
                sums["thermostat_power"][k] * MPA * M_PER_S / (area * steps)
            )
    return found


def history(
    stages: Sequence[Blocks], names: Sequence[str], area: float, timestep: float
) -> xr.Dataset:
    """One row for each stretch of time, at its middle."""
    rows = [
        (name, block) for name, blocks in zip(names, stages, strict=False) for block in blocks.all()
    ]
    if not rows:
        return xr.Dataset()
    duration = np.array([block["steps"] for _, block in rows]) * timestep / 1e3
    means = [signals(block, area) for _, block in rows]
    variables = {
        key: ("time", [mean[key] for mean in means], {"long_name": title, "units": units})
        for key, (title, units) in SIGNALS.items()
        if key in means[0]
    }
    coords = {
        "time": ("time", duration.cumsum() - duration / 2, {"units": "ns"}),
        "duration": ("time", duration, {"units": "ns"}),
        "stage": ("time", [name for name, _ in rows]),
    }
    return xr.Dataset(variables, coords)


def drifts(blocks: Sequence[Block], area: float) -> list[str]:
    """A sentence for each signal whose trend over the blocks exceeds four standard errors."""
    if len(blocks) < 10 or "fluid_temperature" not in blocks[0]:
        return []
    means, found = [signals(block, area) for block in blocks], []
    for key in _WATCHED:
        series = np.array([mean.get(key, 0.0) for mean in means])
        change, error = trend(series)
        if abs(change) > 4 * error + 1e-6 * abs(series.mean()):
            title, units = SIGNALS[key]
            found.append(
                f"The sampled stage is still drifting: the {title} changed by {change:+.3g} ± "
                f"{error:.2g} {units} from its start to its end. Relax for longer."
            )
    return found
