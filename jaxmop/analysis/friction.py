"""The friction coefficient of a wall: from a flow along it, or from fluctuations at rest."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmop.analysis.layers import Numbers, Withheld
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import KG_PER_M3, M_PER_S
from jaxmop.measure.blocks import Block

NAME = "friction_coefficient"
Function = Callable[[Block], Numbers]
_MEMORIES = 4  # correlation times of the force after which its integral is read
_PLATEAU = 0.35  # the most that the integral may fall while the time doubles
_NO_SLIP = "The liquid is not seen to slip, by four errors. Sample for longer, or drive it faster."


def in_flow(
    profile: Measurement, sliding: Callable[[Block], Mapping[str, Any]], withheld: Withheld
) -> Function:
    """`sliding` gives the shear stress on each wall and the speed of slip, by a prefix.

    Both walls together are known better, since the wandering of the whole liquid then cancels.
    """
    ways = {wall: np.sign(stress) for wall, (stress, _) in sliding(profile.total).items()}

    def sizes(sums: Block) -> dict[tuple[str, int], float]:
        each = {wall: ways[wall] * np.array(pair) for wall, pair in sliding(sums).items()}
        each[""] = np.sum(list(each.values()), axis=0)
        return {(wall, n): pair[n] for wall, pair in each.items() for n in (0, 1)}

    seen = profile.signs(sizes)
    good = [wall for wall in dict.fromkeys(["", *ways]) if seen[wall, 0] > 0 and seen[wall, 1] > 0]
    withheld |= {f"{wall}{NAME}": _NO_SLIP for wall in ("", *ways) if wall not in good}

    def numbers(sums: Block) -> Numbers:
        found = sizes(sums)
        return {f"{wall}{NAME}": 1e6 * found[wall, 0] / found[wall, 1] for wall in good}

    return numbers


def _integrals(sums: Block, along: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each lag: the time, and how much of the momentum is left. Between each two: the rate at
    which it decays, times the mass."""
    cells = sums["cells"].sum((0, 1, 2, 3))
    mass, thermal = cells[1] / sums["samples"], cells[5] / (3 * cells[0])
    pairs = np.where(sums["impulse_pairs"] > 0, sums["impulse_pairs"], np.nan)
    time = sums["impulse_time"] / pairs
    left = 1 - sums["impulse_square"][list(along)].mean(0) / pairs / (2 * mass * thermal)
    return time, left, -mass * np.diff(np.log(np.where(left > 0, left, np.nan))) / np.diff(time)


def at_rest(
    profile: Measurement, along: Sequence[int], area: Callable[[Block], float], withheld: Withheld
) -> Function | None:
    """From the Green–Kubo integral of the force on the fluid `along` these axes."""
    whole = profile.total
    if "impulse_square" not in whole or profile.is_dragged:
        withheld[NAME] = "It needs a flow along the walls; or else, at rest, " + (
            "no thermostat or other force that changes the fluid's whole momentum."
            if profile.is_dragged
            else "a live run."
        )
        return None
    time, left, integral = _integrals(whole, along)
    mass = whole["cells"][..., 1].sum() / whole["samples"]
    square = 2 * mass * (1 - left[0]) / time[0] ** 2  # of the force, over kT
    late = time[:-1] >= _MEMORIES * np.fmax.reduce(integral) / square
    lag = int(late.argmax())
    enough = (
        lag + 2 < time.size and whole["impulse_time"][lag + 2] > 20 * time[lag + 2] ** 2 / time[0]
    )
    if not (late.any() and enough and np.isfinite(integral[lag : lag + 2]).all()):
        withheld[NAME] = "The run is too short to see the force's integral level off."
        return None

    def numbers(sums: Block) -> Numbers:
        return {NAME: _integrals(sums, along)[2][lag] / area(sums) * KG_PER_M3 * M_PER_S}

    def fall(sums: Block) -> Numbers:
        now, later = _integrals(sums, along)[2][lag : lag + 2]
        return {"size": now, "fall": (1 - _PLATEAU) * now - later}

    seen = profile.signs(fall)
    if seen["size"] <= 0 or seen["fall"] > 0 or left[lag + 1] < 0.3:
        withheld[NAME] = (
            "The integral of the force's correlation has no plateau: the run is too short, or the "
            "liquid slips too little. Measure it in a flow."
        )
        return None
    return numbers
