"""A solid sphere or rod in a liquid."""

import numpy as np

from jaxmop.analysis.layers import Numbers, Withheld
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes.radial import Radii, heat, profile_of, wall_radius
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive
from jaxmop.statistics.errors import THERMAL, Assessment


def assess(measurement: Measurement, withheld: Withheld) -> list[Assessment[str]]:
    if (profile := profile_of(measurement, withheld)) is None:
        return []
    shells = Radii(profile)
    edge = np.fmin(wall_radius(profile.total), shells.centres[profile.mass_along(2) > 0][0])
    if (low := edge + profile.layered) > shells.reach - shells.axis.spacing:
        withheld[""] = "The liquid's layers around it reach the sides of the box. Enlarge the box."
        return []
    # A bath in the liquid is usually far from the particle.
    near = edge + 1.5 * profile.size, edge + max(0.6 * (shells.reach - edge), profile.layered)
    conducted = heat(profile, near, 1, withheld)

    def numbers(sums: Block) -> Numbers:
        found = {"radius": wall_radius(sums)} | shells.means(derive(sums, shells.grid), low, np.inf)
        return found | (conducted(sums) if conducted else {})

    found, sums = profile.assess(numbers, THERMAL), profile.total
    doubt = sums.get("round_wall_doubt", 0) / sums["samples"]
    found.errors["radius"] = np.hypot(found.errors["radius"], doubt)
    return [found]
