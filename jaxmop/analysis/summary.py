"""The few numbers that describe a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmop.analysis.errors import Estimate, deviations, inflation, is_correlated
from jaxmop.analysis.history import SIGNALS, signals
from jaxmop.analysis.interface import Bridge, core_of, liquid_mask
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES, MPA
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import Fields, derive, group_name

Numbers = dict[str, Any]
UNITS = {name: units for name, (_, units) in SIGNALS.items()} | {
    "density": "kg m-3",
    "vapour_density": "kg m-3",
    "temperature": "K",
    "shear_rate": "1/ns",
    **{f"stress_{k}{m}": "MPa" for k in AXES for m in AXES},
    "virial_pressure": "MPa",
    "viscosity": "mPa s",
    "slip_length": "nm",
    "heat_flux": "MW m-2",
    "contact_angle": "degree",
    "advancing_angle": "degree",
    "receding_angle": "degree",
    "surface_tension": "mN/m",
    "surface_tension_virial": "mN/m",
}


class Summary(NamedTuple):
    values: dict[str, Estimate]
    correlated: list[str]  # the names whose blocks are too short for their errors


def _means(fields: Fields, chosen: np.ndarray, on_faces: np.ndarray) -> Numbers:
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


def _flow(
    profile: Measurement, fields: Fields, chosen: np.ndarray, on_faces: np.ndarray, gap: float
) -> Numbers:
    """Fit a line to the velocity (a parabola under a body force) and extend it to the walls."""
    channel = profile.channel
    velocity = fields["cells"]["velocity"][0, 0, chosen, 0]
    degree = 2 if channel and channel.forced else 1
    driven = channel is None or channel.forced or channel.wall_speed != 0
    if velocity.size <= degree or not np.isfinite(velocity).all():
        return dict.fromkeys(["shear_rate"] + ["viscosity", "slip_length"] * driven, np.nan)
    fit = np.polynomial.Polynomial.fit(profile.centres(2)[chosen], velocity, degree)
    rate = fit.deriv()(profile.grid.axes[2].faces[on_faces])
    numbers = {"shear_rate": rate.mean()}
    if driven and "stress" in fields["z_faces"]:
        numbers["viscosity"] = (
            fields["z_faces"]["stress"][0, 0, on_faces, 0] @ rate / (rate @ rate or np.nan)
        )
    if driven and channel is not None:
        ends = channel.floor + np.array([0, gap])
        slip = fit(ends) - channel.wall_speed * np.array([-1e3, 1e3])
        inward = fit.deriv()(ends) * [1, -1]
        numbers["slip_length"] = slip @ inward / (inward @ inward or np.nan)
    return numbers


def _between_walls(profile: Measurement, with_flow: bool) -> Callable[[Block], Numbers]:
    """Over the central half of the gap, or of what the fluid fills if the walls are unknown."""
    channel, axis = profile.channel, profile.grid.axes[2]
    occupied = profile.fields["cells"]["density"][0, 0] > 0
    visited = profile.centres(2)[occupied]
    low, width = (channel.floor, profile.gap) if channel else (visited[0], np.ptp(visited))
    half = max(width / 4, axis.spacing / 2 + 1e-9) if axis.resolved else np.inf
    chosen, on_faces = (
        np.abs(z - low - width / 2) <= half for z in (profile.centres(2), axis.faces)
    )
    if axis.periodic and occupied[0] and occupied[-1] and not occupied.all():
        chosen = on_faces = core_of(occupied)  # the fluid lies across the periodic boundary
        with_flow = False

    def numbers(sums: Block) -> Numbers:
        fields = derive(sums, profile.grid)
        found = signals(sums, channel.area) if channel else {}
        found.pop("fluid_temperature", None)
        found |= _means(fields, chosen, on_faces)
        if axis.resolved and with_flow:
            found |= _flow(profile, fields, chosen, on_faces, found.get("gap", width))
        return found

    return numbers


def _periodic(profile: Measurement) -> Callable[[Block], Numbers]:
    """Over the whole box, or the middle of the liquid if it is a film normal to z."""
    grid, axis = profile.grid, profile.grid.axes[2]
    liquid = liquid_mask(profile.fields["cells"]["density"][0, 0], axis.spacing)
    chosen = np.ones(axis.cells, bool) if liquid is None else core_of(liquid)
    height = axis.spacing * axis.cells

    def numbers(sums: Block) -> Numbers:
        fields = derive(sums, grid)
        found = _means(fields, chosen, chosen)
        pressure = (
            sums.get("virial", np.full(3, np.nan))
            * MPA
            / (sums["samples"] * grid.cell_volume * grid.size)
        )
        if liquid is None:
            return found | {"virial_pressure": pressure.mean()}
        found["vapour_density"] = fields["cells"]["density"][0, 0, core_of(~liquid)].mean()
        stress = {
            k: fields[group_name(k)].get("stress", np.full(3, np.nan))[..., k].mean()
            for k in grid.normals
        }
        if tangents := [k for k in stress if k != 2]:  # there are two surfaces
            found["surface_tension"] = (
                height / 2 * (np.mean([stress[k] for k in tangents]) - stress[2])
            )
        found["surface_tension_virial"] = (
            height / 2 * (pressure[2] - pressure[tangents or [0, 1]].mean())
        )
        return found

    return numbers


def summarise(measurement: Measurement) -> Summary:
    bridge = Bridge.find(measurement)
    profile = (bridge.plane.merged(0, bridge.core) if bridge else measurement).keeping(2)
    periodic = measurement.grid.axes[2].periodic and not measurement.confined
    function = _periodic(profile) if periodic else _between_walls(profile, with_flow=bridge is None)
    values, errors = profile.estimate(function)
    rows = [] if profile.replicas else list(deviations(function, profile.blocks))
    if bridge is not None:
        angles, angle_errors = bridge.plane.estimate(bridge.angles)
        values, errors = values | angles, errors | angle_errors
        if rows:
            more = deviations(bridge.angles, bridge.plane.blocks)
            rows = [row | extra for row, extra in zip(rows, more, strict=True)]

    # What is constant has an error of round-off.
    errors = {k: 0.0 if e < 1e-11 * abs(values[k]) else e for k, e in errors.items()}
    if measurement.channel is None and not abs(values.get("shear_rate", 0)) > 4 * errors.get(
        "shear_rate", 0
    ):
        values.pop("viscosity", None)
    found = {
        k: Estimate(float(v), float(errors[k]), UNITS[k])
        for k, v in values.items()
        if np.isfinite(v)
    }
    series = {
        name: np.array([row[name] for row in rows]) for name in found if found[name].error > 0
    }
    for name, blocks in series.items():
        found[name] = found[name]._replace(error=found[name].error * inflation(blocks))
    return Summary(found, [name for name in series if is_correlated(series[name])])
