"""The few numbers that describe a run."""

from typing import NamedTuple

import numpy as np

from jaxmop.analysis.history import SIGNALS
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes import bridge, bulk, channel, film, sessile
from jaxmop.analysis.shapes.bridge import Bridge
from jaxmop.analysis.shapes.recognition import FLAT
from jaxmop.analysis.shapes.sessile import Droplet
from jaxmop.constants import AXES
from jaxmop.statistics.errors import Assessment, Estimate

# Each module's `assess` gives that shape's numbers, or None. The first that fits is taken.
_ON_WALLS = {"sessile": sessile, "bridge": bridge}
_FLAT = {"channel": channel, "film": film, "bulk": bulk}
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
    shape: str = "other"


def _may_touch_walls(upright: Measurement) -> bool:
    return upright.shape not in ("tube", "bubble", "particle", "pore")


def find_body(upright: Measurement) -> Bridge | Droplet | None:
    """The liquid, if it has contact lines."""
    return (Droplet.find(upright) or Bridge.find(upright)) if _may_touch_walls(upright) else None


def _assessed(upright: Measurement) -> tuple[str, list[Assessment[str]]]:
    """A shape gets its own numbers or none, and never those of another."""
    is_flat = upright.shape in (None, *FLAT)
    for name, shape in (_ON_WALLS if _may_touch_walls(upright) else {}).items():
        if (parts := shape.assess(upright)) is not None:
            return name, parts
    for name, shape in (_FLAT if is_flat else {}).items():
        if (parts := shape.assess(upright)) is not None:
            return channel.name_of(upright) if name == "channel" else name, parts
    return str(upright.shape), []


def summarise(measurement: Measurement) -> Summary:
    upright = measurement.upright()
    shape, parts = _assessed(upright)
    true_names = str.maketrans("xyz", "".join(upright.names))
    found = Summary({}, {}, {}, shape)
    for values, errors, shortfalls, plain in parts:
        for key, value in values.items():
            name = key.translate(true_names) if key.startswith("stress_") else key
            if np.isfinite(value):
                found.values[name] = Estimate(float(value), float(errors[key]), UNITS[key])
                found.plain[name] = float(plain[key])
                if shortfalls[key]:
                    found.shortfalls[name] = float(shortfalls[key])
    return found
