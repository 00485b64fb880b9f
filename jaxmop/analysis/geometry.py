"""Finding the walls, the film and the flow in sums that came with no description."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmop.analysis.flow import central_half
from jaxmop.analysis.interface import liquid_mask
from jaxmop.analysis.measurement import SIGMAS, Channel, Drive, Measurement
from jaxmop.analysis.shapes.recognition import ROUND
from jaxmop.measure.blocks import Block
from jaxmop.mop.shells import Shells

_TRUSTED_BLOCKS, _TRUSTED_TIME = 10, 5.0  # ps


def normal_axis(measurement: Measurement) -> int:
    """That of the walls or of a film. It is z unless something speaks for another."""
    grid = measurement.grid
    if "wall_normal" in measurement.total:
        return int(measurement.total["wall_normal"].argmax())

    def evidence(k: int) -> tuple[bool, ...]:
        axis, mass = grid.axes[k], measurement.mass_along(k)
        solid = measurement.confined and not mass.all()
        layered = liquid_mask(mass, axis.spacing) is not None
        # The one axis with faces, where the answers need its profile.
        alone = grid.normals == (k,) and bool(
            grid.averaged or measurement.total["cells"].shape[-1] > 9
        )
        return not axis.periodic, not axis.periodic and axis.resolved, solid, layered, alone

    return max(reversed(range(measurement.dimensions)), key=evidence)


def orient(measurement: Measurement, normal: int, flow: int | None = None) -> Measurement:
    """With no `flow`, axis 0 of the upright view is the one along which most can be seen."""

    def interest(k: int) -> tuple[bool, bool]:
        axis = measurement.grid.axes[k]
        return liquid_mask(measurement.mass_along(k), axis.spacing) is not None, axis.resolved

    if flow is None:
        flow = max((k for k in range(3) if k != normal), key=interest)
    return replace(measurement, order=(flow, 3 - flow - normal, normal))


def between(measurement: Measurement, channel: Channel) -> Measurement:
    """Between these walls. If the gap has no faces, its one cell becomes as wide as the gap."""
    grid, normal = measurement.grid, measurement.order[2]
    if not grid.axes[normal].resolved:
        grid = grid.with_axis(normal, replace(grid.axes[normal], spacing=measurement.gap))
    return replace(measurement, grid=grid, channel=channel, confined=True)


def _with_walls(measurement: Measurement) -> Measurement:
    sums, axis = measurement.total, measurement.grid.axes[measurement.order[2]]
    if "wall_height" not in sums:
        return measurement
    found = replace(measurement, confined=True)
    if found.gap <= 0 and axis.periodic:
        period = np.array([0, axis.spacing * axis.cells])
        lifted = [
            b | {"wall_height": b["wall_height"] + period * b["samples"]} for b in found.blocks
        ]
        found = replace(found, blocks=lifted)
    if not found.gap > 0:
        return found
    return between(found, Channel(float(sums["wall_height"][0] / sums["samples"])))


def _signs_of_flow(profile: Measurement) -> dict[str, np.ndarray]:
    """What a flow would show, along both axes of an upright profile; 0 where it may be noise."""
    chosen, on_faces = central_half(profile)
    wide = central_half(profile, 0.8)[0] & (profile.mass_along(2) > 0)
    z = profile.centres(2) - profile.centres(2)[wide].mean() if wide.any() else profile.centres(2)

    brief = bool("gain" in profile.total and profile.total["time"] < _TRUSTED_TIME)
    brief = brief or len(profile.blocks) < _TRUSTED_BLOCKS
    # In a brief run, a cell may have seen one atom, and so have its thermal speed.
    weights = np.sqrt(profile.mass_along(2)[wide]) if brief else None

    def numbers(sums: Block) -> dict[str, Any]:
        cells = sums["cells"].sum(0)[0, 0]
        mass = np.where(cells[:, 1:2] > 0, cells[:, 1:2], np.nan)
        found = {}
        if wide.sum() > 2 and np.isfinite(velocity := (cells[:, 2:4] / mass)[wide]).all():
            _, slope, bend = np.polynomial.polynomial.polyfit(z[wide], velocity, 2, w=weights)
            found = {"slope": slope * z[wide].max(), "bend": bend * z[wide].max() ** 2}
            found["force"] = cells[chosen, 6:8].sum(0) / sums["samples"]
        if on_faces.sum() > 2 and "pair_z" in sums:
            shear = sums["pair_z"][0, 0, on_faces, :2] / sums["samples"]
            found["tilt"] = np.polynomial.polynomial.polyfit(z[on_faces], shear, 1)[1]
        if profile.channel is not None:
            bottom, top = sums["wall_velocity"][:2].T / sums["samples"]
            found |= {"speed": (top - bottom) / 2, "drift": (top + bottom) / 2}
            found["stream"] = cells[:, 2:4].sum(0) / cells[:, 1].sum() - found["drift"]
        return found

    values, errors, _, plain = profile.assess(numbers)
    errors = {key: np.maximum(errors[key], plain[key]) for key in values}
    # A brief run has no errors to trust. Most signs must then exceed one configuration's noise.
    cells = profile.total["cells"].sum((0, 1, 2, 3))
    thermal = np.sqrt(cells[5] / cells[1] * profile.total["samples"] / cells[0])
    if brief:
        slope = errors.get("slope", [np.nan])[0] if profile.channel is None else thermal
        errors = {key: np.inf if key in ("force", "tilt") else thermal for key in values}
        errors["bend"] = 3 * thermal  # as a parabola is that much less certain than a mean
        errors["slope"] = np.array([np.fmin(slope, thermal), thermal])
    return {
        key: np.where(np.abs(value) > SIGMAS * errors[key] + 1e-9, value, 0)
        for key, value in values.items()
    }


def describe(measurement: Measurement, electric: bool = False) -> Measurement:
    """With its normal, walls and flow, as far as the sums show them."""
    if isinstance(measurement.grid, Shells) or measurement.shape in ROUND:
        return replace(measurement, drive="field" if electric else "none")
    if measurement.membrane and measurement.shape_axis is not None:
        return orient(measurement, measurement.shape_axis)
    found = _with_walls(orient(measurement, normal_axis(measurement)))
    flow, across, normal = found.order
    if (shear := found.total.get("box_shear", np.zeros((3, 3)))[[flow, across], normal]).any():
        found = orient(found, normal, (flow, across)[int(abs(shear).argmax())])
        flow, across, normal = found.order
    if found.grid.axes[normal].periodic and not found.confined:
        return found
    seen = _signs_of_flow(found.keeping(normal).upright())

    def along(name: str) -> np.ndarray:
        return seen.get(name, np.zeros(2))

    strength = sum(np.abs(along(name)) for name in ("slope", "bend", "speed", "stream"))
    if not np.any(strength):
        strength = np.abs(along("force"))
    k = int(np.argmax(strength))
    drive: Drive = "shear" if along("speed")[k] or along("slope")[k] else "none"
    if any(along(name)[k] for name in ("bend", "force", "tilt")):
        drive = "force"
    elif along("stream")[k] and drive == "none":
        drive = "field" if "charges" in found.total else "force"
    if electric and (drive != "shear" or along("stream")[k]):  # else it is across a sheared gap
        drive = "field"
    channel = found.channel and replace(
        found.channel, wall_speed=float(along("speed")[k]), wall_drift=float(along("drift")[k])
    )
    found = orient(found, normal, (flow, across)[k])
    return replace(found, channel=channel, drive=drive)
