"""The few numbers that describe a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmop.analysis.droplet import Droplet
from jaxmop.analysis.errors import FREE_THERMAL, THERMAL, Estimate
from jaxmop.analysis.flow import Flow, central_half, liquid_span, mark_ratios
from jaxmop.analysis.history import SIGNALS, signals
from jaxmop.analysis.interface import LAYERED, Bridge, core_of, liquid_mask
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES, MPA
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import Fields, derive, group_name

Numbers = dict[str, Any]
UNITS = {name: units for name, (_, units) in SIGNALS.items()} | {
    "density": "kg m-3",
    "vapour_density": "kg m-3",
    "temperature": "K",
    "velocity": "m s-1",
    "shear_rate": "1/ns",
    **{f"stress_{k}{m}": "MPa" for k in AXES for m in AXES},
    "virial_pressure": "MPa",
    "viscosity": "mPa s",
    "slip_length": "nm",
    "heat_flux": "MW m-2",
    "contact_angle": "degree",
    "advancing_angle": "degree",
    "receding_angle": "degree",
    "droplet_radius": "nm",
    "laplace_pressure": "MPa",
    "surface_tension": "mN/m",
    "surface_tension_virial": "mN/m",
}


class Summary(NamedTuple):
    values: dict[str, Estimate]
    # For each value whose error is not known yet: how many times longer the run must be.
    shortfalls: dict[str, float]
    plain: dict[str, float]  # the errors if the blocks were independent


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


def _anisotropy(fields: Fields, chosen: Any = slice(None)) -> Any:
    """Tangential minus normal stress, summed over the chosen layers."""
    stress = {
        k: fields[name].get("stress", np.nan * fields["cells"]["velocity"])[0, 0, chosen, k].sum()
        for k in range(3)
        if (name := group_name(k)) in fields
    }
    tangential = [value for k, value in stress.items() if k != 2]
    return np.mean(tangential) - stress[2] if tangential else np.nan


def _between_walls(profile: Measurement, area: float, whole: bool) -> Callable[[Block], Numbers]:
    """Over the central half of the gap, or of the liquid if it does not fill a known gap."""
    axis, z = profile.grid.axes[2], profile.centres(2)
    chosen, on_faces = central_half(profile)
    flow = Flow(profile) if axis.resolved and whole else None
    low, width, free = liquid_span(profile)
    # A film on one wall has its one free surface on the side where the fluid reaches further.
    visited = z[profile.mass_along(2) > 0]
    outward = 1 if visited[-1] - low - width > low - visited[0] else -1
    surface = outward * (z - low - width / 2) > 0
    if profile.channel is not None:
        surface &= np.abs(z - profile.channel.floor - profile.gap / 2) < profile.gap / 2 - LAYERED

    def numbers(sums: Block) -> Numbers:
        fields = derive(sums, profile.grid)
        found = signals(sums, area)
        found.pop("fluid_temperature", None)
        found |= _means(fields, chosen, on_faces)
        if flow is not None:
            found |= flow(fields, found.get("gap", width))
        if free and whole and width > 3 * LAYERED:
            found["surface_tension"] = _anisotropy(fields, surface) * axis.spacing
        return found

    return numbers


def _liquid(profile: Measurement) -> np.ndarray | None:
    return liquid_mask(profile.fields["cells"]["density"][0, 0], profile.grid.axes[2].spacing)


def _periodic(profile: Measurement) -> Callable[[Block], Numbers]:
    """Over the whole box, or the middle of the liquid if it is a film."""
    grid, axis = profile.grid, profile.grid.axes[2]
    liquid = _liquid(profile)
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
        found["surface_tension"] = _anisotropy(fields) * axis.spacing / 2  # there are two surfaces
        tangents = [k for k in grid.normals if k != 2]
        found["surface_tension_virial"] = (
            height / 2 * (pressure[2] - pressure[tangents or [0, 1]].mean())
        )
        return found

    return numbers


def find_body(upright: Measurement) -> Bridge | Droplet | None:
    """The liquid, if it has contact lines."""
    return Droplet.find(upright) or Bridge.find(upright)


def summarise(measurement: Measurement) -> Summary:
    upright = measurement.upright()
    body = find_body(upright)
    if isinstance(body, Droplet):
        parts = [body.centred.assess(body.numbers, FREE_THERMAL)] if body.is_resolved else []
    elif body is not None:
        profile = body.column()
        parts = [
            profile.assess(_between_walls(profile, upright.area, whole=False), FREE_THERMAL),
            body.plane.assess(body.angles),
        ]
    else:
        profile = upright.keeping(2)
        if upright.grid.axes[2].periodic and not upright.confined:
            thermal = THERMAL if _liquid(profile) is None else FREE_THERMAL
            parts = [profile.assess(_periodic(profile), thermal)]
        else:
            thermal = FREE_THERMAL if liquid_span(profile)[2] else THERMAL
            parts = [profile.assess(_between_walls(profile, upright.area, whole=True), thermal)]
            mark_ratios(parts[0])

    true_names = str.maketrans("xyz", "".join(upright.names))
    found = Summary({}, {}, {})
    for values, errors, shortfalls, plain in parts:
        for key, value in values.items():
            name = key.translate(true_names) if key.startswith("stress_") else key
            if np.isfinite(value):
                found.values[name] = Estimate(float(value), float(errors[key]), UNITS[key])
                found.plain[name] = float(plain[key])
                if shortfalls[key]:
                    found.shortfalls[name] = float(shortfalls[key])
    return found
