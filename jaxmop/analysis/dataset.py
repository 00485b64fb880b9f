"""Fields as labelled xarray data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import VARIABLES, derive, group_name


def with_error(
    name: str, dims: Sequence[str], value: Any, error: Any, long_name: str, units: str
) -> dict[str, Any]:
    """A variable and its standard error, for `xarray.Dataset`."""
    return {
        name: (dims, value, {"long_name": long_name, "units": units}),
        f"{name}_error": (
            dims,
            error,
            {"long_name": f"standard error of {long_name}", "units": units},
        ),
    }


def fields_tree(measurement: Measurement, axes: Sequence[int] | None = None) -> xr.DataTree:
    """A group for each family of faces and for the cells, averaged along all but `axes`."""
    axes = measurement.grid.normals if axes is None else axes
    measurement = measurement.keeping(*axes)
    grid = measurement.grid

    def flat(sums: Block) -> dict[tuple[str, str], Any]:
        return {
            (g, name): v for g, fields in derive(sums, grid).items() for name, v in fields.items()
        }

    values, errors = measurement.estimate(flat)
    groups = {}
    for group, normal in [*((group_name(k), k) for k in grid.normals), ("cells", None)]:
        cuts: list[Any] = [0, 0, 0]
        coords: dict[str, Any] = {}
        for k in axes:
            window = measurement.window(k)
            cuts[k] = slice(window.start, window.stop + (k == normal and not grid.axes[k].periodic))
            points = grid.axes[k].faces if k == normal else measurement.centres(k)
            coords[AXES[k]] = (
                AXES[k],
                points[cuts[k]].round(12),
                {"units": "nm", "long_name": AXES[k]},
            )
        variables: dict[str, Any] = {}
        for name in measurement.fields[group]:
            about = VARIABLES[name]
            cut = (slice(None),) * about.by_species + tuple(cuts)
            dims = (
                ["species"] * about.by_species
                + [AXES[k] for k in axes]
                + ["component"] * about.vector
            )
            key = (group, name)
            variables |= with_error(
                name, dims, values[key][cut], errors[key][cut], about.long_name, about.units
            )
        coords["component"] = list(AXES)
        if "species_density" in variables:
            coords["species"] = np.array(measurement.species)
        groups[group] = xr.Dataset(variables, coords)
    return xr.DataTree.from_dict(groups)
