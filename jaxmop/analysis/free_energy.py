"""Slopes of the free energy, their integral along a sweep, and the work of adhesion."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from jaxmop.analysis.dataset import with_error
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes import channel
from jaxmop.constants import MPA
from jaxmop.errors import InputError
from jaxmop.measure.blocks import Block
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import slope_key
from jaxmop.statistics.errors import Assessment, Estimate

SLOPE = slope_key("")[:-1]
_UNITS = {"epsilon": "1", "sigma": "kJ/mol/nm", "length": "kJ/mol/nm", "charge": "kJ/mol/e"}


def units_of(name: str) -> str:
    return _UNITS.get(name.rstrip(")").rpartition(".")[2], "kJ/mol per unit")


def _means(sums: Block) -> dict[str, Any]:
    return {
        key: (v / sums["samples"]).squeeze() for key, v in sums.items() if key.startswith(SLOPE)
    }


def assess(measurement: Measurement) -> list[Assessment[str]]:
    """Of the parameters that are one number."""
    if not (keys := [key for key, mean in _means(measurement.total).items() if not mean.ndim]):
        return []
    return [measurement.assess(lambda sums: {key: _means(sums)[key] for key in keys})]


def slopes(measurement: Measurement) -> xr.Dataset:
    if not _means(measurement.total):
        raise InputError("No slope was measured. List parameters in the last stage's derivatives.")
    values, errors = measurement.estimate(_means)
    variables: dict[str, Any] = {}
    for key, value in values.items():
        name = key.removeprefix(SLOPE)[:-1]
        dims = [f"{name}_number"] * np.ndim(value)
        variables |= with_error(
            name, dims, value, errors[key], "slope of the free energy", units_of(key)
        )
    return xr.Dataset(variables)


def integrated(summary: xr.Dataset, key: str, values: np.ndarray) -> xr.Dataset:
    """By a cubic spline through the slopes at the key's internal `values`.

    An ε is integrated in its square root, in which a wall's slope is smooth even near zero.
    """
    if values.size < 2 or (np.diff(values) <= 0).any():
        raise InputError(f"free_energy: {key} needs two or more values, in rising order")
    power = 2 if key.endswith(".epsilon") else 1
    place = values ** (1 / power)
    area = CubicSpline(place, np.diag(power * place ** (power - 1))).antiderivative()
    weights = xr.DataArray(area(place) - area(place[0]), dims=("to", key))
    slope, error = (summary[slope_key(key) + end] for end in ("", "_error"))
    total, spread = xr.dot(weights, slope, dim=key), xr.dot(weights**2, error**2, dim=key) ** 0.5
    dims = [key if name == "to" else str(name) for name in total.dims]
    found = with_error("free_energy", dims, total.values, spread.values, "free energy", "kJ/mol")
    return xr.Dataset(found, summary.coords)


def wetted_area(measurement: Measurement) -> float:
    """Of all the flat walls that a flat liquid touches."""
    upright = measurement.upright()
    is_flat = upright.shape in (None, "channel", "film") and not upright.uneven
    if isinstance(upright.grid, Shells) or not (is_flat and channel.fits(upright)):
        return 0.0
    return upright.area * len(channel.Walls(upright.keeping(2)).heights)


def adhesion(free: xr.Dataset, area: Any, tension: Estimate | None) -> xr.Dataset:
    """`cos θ = W/γ − 1`. The angle is NaN where the liquid spreads completely."""
    work, error = (
        (free[name] * MPA / area).values for name in ("free_energy", "free_energy_error")
    )
    dims, work = list(map(str, free["free_energy"].dims)), 0 - work
    found = with_error("work_of_adhesion", dims, work, error, "work of adhesion", "mN/m")
    if tension is not None:
        if getattr(tension, "units", None) != "mN/m" or tension.value <= 0:
            raise InputError(
                'surface_tension: expected a film\'s summary["surface_tension"], or '
                'Estimate(value, error, "mN/m")'
            )
        cosine = work / tension.value - 1
        angle = np.arccos(np.where(abs(cosine) < 1, cosine, np.nan))
        spread = np.hypot(error, work * tension.error / tension.value) / (
            tension.value * np.sin(angle)
        )
        found |= with_error(
            "contact_angle", dims, np.degrees(angle), np.degrees(spread), "contact angle", "degree"
        )
    return xr.Dataset(found, free.coords)
