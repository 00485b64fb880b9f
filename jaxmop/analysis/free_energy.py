"""Slopes of the free energy, their integral along a sweep, and the work of adhesion."""

import numpy as np
import scipy  # its slower parts load when they are first used
import xarray as xr

from jaxmop.analysis.dataset import Variables, with_error
from jaxmop.analysis.layers import Numbers
from jaxmop.analysis.measurement import Measurement
from jaxmop.answers import slope_name, units_of
from jaxmop.constants import MPA
from jaxmop.errors import InputError
from jaxmop.mop.sums import Sums
from jaxmop.statistics.errors import Assessment, Estimate


def _means(sums: Sums) -> Numbers:
    """Return the mean slope in each parameter, under its name in the summary."""
    return {
        slope_name(parameter): (slope / sums.samples).squeeze()
        for parameter, slope in sums.slopes.items()
    }


def assess(measurement: Measurement) -> list[Assessment[str]]:
    """Return the slopes in those parameters that are one number."""
    names = [name for name, mean in _means(measurement.total).items() if not mean.ndim]
    if not names:
        return []
    return [measurement.assess(lambda sums: {name: _means(sums)[name] for name in names})]


def slopes(measurement: Measurement) -> xr.Dataset:
    """Return every slope with its error, under the name of its parameter."""
    if not measurement.total.slopes:
        raise InputError("No slope was measured. List parameters in the last stage's derivatives.")
    values, errors = measurement.estimate(_means)
    variables: Variables = {}
    for parameter in measurement.total.slopes:
        name = slope_name(parameter)
        dims = [f"{parameter}_number"] * np.ndim(values[name])
        title = "slope of the free energy"
        units = units_of(name) or ""
        variables |= with_error(parameter, dims, values[name], errors[name], title, units)
    return xr.Dataset(variables)


def integrated(summary: xr.Dataset, key: str, values: np.ndarray) -> xr.Dataset:
    """Integrate a cubic spline through the slopes at the key's internal `values`.

    An ε is integrated in its square root, in which a wall's slope is smooth even near zero.
    """
    if values.size < 2 or (np.diff(values) <= 0).any():
        raise InputError(f"free_energy: {key} needs two or more values, in rising order")
    power = 2 if key.endswith(".epsilon") else 1
    place = values ** (1 / power)
    area = scipy.interpolate.CubicSpline(
        place, np.diag(power * place ** (power - 1))
    ).antiderivative()
    weights = xr.DataArray(area(place) - area(place[0]), dims=("to", key))
    slope, error = (summary[slope_name(key) + end] for end in ("", "_error"))
    total = xr.dot(weights, slope, dim=key)
    spread = xr.dot(weights**2, error**2, dim=key) ** 0.5
    dims = [key if name == "to" else str(name) for name in total.dims]
    variables = with_error(
        "free_energy", dims, total.values, spread.values, "free energy", "kJ/mol"
    )
    return xr.Dataset(variables, summary.coords)


def adhesion(free: xr.Dataset, area: xr.DataArray | float, tension: Estimate | None) -> xr.Dataset:
    """Return the work of adhesion W, and with a tension γ the angle from `cos θ = W/γ − 1`.

    The angle is NaN where the liquid spreads completely.
    """
    work, error = (
        (free[name] * MPA / area).values for name in ("free_energy", "free_energy_error")
    )
    dims = list(map(str, free["free_energy"].dims))
    work = 0 - work
    variables = with_error("work_of_adhesion", dims, work, error, "work of adhesion", "mN/m")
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
        variables |= with_error(
            "contact_angle", dims, np.degrees(angle), np.degrees(spread), "contact angle", "degree"
        )
    return xr.Dataset(variables, free.coords)
