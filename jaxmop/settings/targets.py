"""The errors that `until` asks for."""

import math
from typing import TYPE_CHECKING

from jaxmop.settings import units
from jaxmop.settings.checks import nearest

if TYPE_CHECKING:
    from jaxmop.analysis.targets import Target


def target_of(name: str, text: str) -> "Target":
    """From a percentage, or a quantity of the kind that the summary has under this name."""
    from jaxmop.analysis.summary import (
        UNITS,
        units_of,
    )  # slow to load, and most settings have no targets
    from jaxmop.analysis.targets import Target

    if (unit := units_of(name)) is None:
        raise ValueError(f'the summary has no "{name}". {nearest(name, UNITS)}')
    unit = {"W/(m K)": "W/m/K", "m2 K/GW": "m^2 K/GW", "nm3/ns": "nm^3/ns"}.get(unit, unit)
    relative = text.rstrip().endswith("%")
    if relative:
        try:
            error = float(text.rstrip()[:-1]) / 100
        except ValueError:
            raise ValueError(f'{name}: expected a percentage such as "2 %", got "{text}"') from None
    else:
        error = float(units.parse(text, units.Kind(f"an error of {name}", unit, f"0.1 {unit}")))
        if unit == "K":  # a difference, so that 0.5 degC is not 273.65 K
            error -= units.parse(
                f"0 {units.parse(text, units.TEMPERATURE).unit}", units.TEMPERATURE
            )
    if not 0 < error < math.inf:
        raise ValueError(f'{name}: expected an error above zero, got "{text}"')
    return Target(error, relative)
