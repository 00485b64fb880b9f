"""A channel between flat walls, or a layer of liquid on one wall."""

from collections.abc import Callable

import numpy as np

from jaxmop.analysis.flow import Flow, central_half, liquid_span, mark_ratios
from jaxmop.analysis.history import signals
from jaxmop.analysis.interface import LAYERED
from jaxmop.analysis.layers import Numbers, anisotropy, means
from jaxmop.analysis.measurement import Measurement
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive
from jaxmop.statistics.errors import FREE_THERMAL, THERMAL, Assessment


def between_walls(profile: Measurement, area: float, whole: bool) -> Callable[[Block], Numbers]:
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
        found |= means(fields, chosen, on_faces)
        if flow is not None:
            found |= flow(fields, found.get("gap", width))
        if free and whole and width > 3 * LAYERED:
            found["surface_tension"] = anisotropy(fields, surface) * axis.spacing
        return found

    return numbers


def fits(upright: Measurement) -> bool:
    """Whether a flat fluid ends along its normal, at walls or in an open box."""
    return upright.confined or not upright.grid.axes[2].periodic


def name_of(upright: Measurement) -> str:
    """A liquid with a free surface is a film, whether or not it lies on a wall."""
    if liquid_span(upright.keeping(2))[2]:
        return "film"
    return "channel" if upright.channel or upright.shape != "film" else "film"


def assess(upright: Measurement) -> list[Assessment[str]]:
    profile = upright.keeping(2)
    thermal = FREE_THERMAL if liquid_span(profile)[2] else THERMAL
    found = profile.assess(between_walls(profile, upright.area, whole=True), thermal)
    mark_ratios(found)
    return [found]
