"""The few numbers that describe a run."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxmop.analysis.history import SIGNALS
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes import bridge, bulk, channel, film, sessile
from jaxmop.analysis.shapes.bridge import Bridge
from jaxmop.analysis.shapes.recognition import FLAT
from jaxmop.analysis.shapes.sessile import Droplet
from jaxmop.constants import AXES
from jaxmop.statistics.errors import Estimate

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


def find_body(upright: Measurement) -> Bridge | Droplet | None:
    """The liquid, if it has contact lines."""
    if upright.shape in ("tube", "bubble", "particle", "pore"):
        return None
    return Droplet.find(upright) or Bridge.find(upright)


def _kind(upright: Measurement) -> tuple[str, ModuleType | None]:
    """The shape's name, and the module whose `assess` gives its numbers. A shape gets its own
    numbers or none, and never those of another."""
    if (body := find_body(upright)) is not None:
        return ("sessile", sessile) if isinstance(body, Droplet) else ("bridge", bridge)
    if upright.shape not in (None, *FLAT):
        return str(upright.shape), None
    if channel.fits(upright):
        return channel.name_of(upright), channel
    return ("film", film) if film.liquid_of(upright) is not None else ("bulk", bulk)


def shape_of(measurement: Measurement) -> str:
    return _kind(measurement.upright())[0]


def summarise(measurement: Measurement) -> Summary:
    upright = measurement.upright()
    module = _kind(upright)[1]
    parts = module.assess(upright) if module else []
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
