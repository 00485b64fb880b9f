"""A fluid that fills a periodic box."""

import numpy as np

from jaxmop.analysis.layers import Numbers, means, virial_pressures
from jaxmop.analysis.measurement import Measurement
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive
from jaxmop.statistics.errors import THERMAL, Assessment


def assess(upright: Measurement) -> list[Assessment[str]]:
    profile = upright.keeping(2)
    everywhere = np.ones(profile.grid.axes[2].cells, bool)
    spanned = [name != "z" or upright.dimensions == 3 for name in upright.names]

    def numbers(sums: Block) -> Numbers:
        found = means(derive(sums, profile.grid), everywhere, everywhere)
        return found | {"virial_pressure": virial_pressures(sums, profile.grid)[spanned].mean()}

    return [profile.assess(numbers, THERMAL)]
