"""What the sums of frames can tell when the atoms cannot be followed from one to the next."""

import numpy as np

from jaxmop.measure.frames.programs import AS_PASSING
from jaxmop.measure.frames.velocities import Velocities
from jaxmop.mop.quantities import CellSums, ChargeSums, Columns, CrossingSums
from jaxmop.mop.sums import Entry, Sums

_OF_VELOCITIES: dict[type[Columns] | None, tuple[str, ...]] = {
    CellSums: ("momentum", "twice_kinetic", "external_power", "energy"),
    CrossingSums: ("momentum", "energy", "energy_flux"),
    ChargeSums: ("current",),
}


def _unmeasured(entry: Entry, array: np.ndarray) -> np.ndarray:
    """Return a sum with NaN for all that only the true velocities could tell."""
    if entry.declaration is Sums.wall_velocity:
        return np.full_like(array, np.nan)
    if names := _OF_VELOCITIES.get(entry.declaration.columns):
        return np.where(entry.columns(array).mask(*names), np.nan, array)
    return array


def _without_constraint_forces(entry: Entry, array: np.ndarray) -> np.ndarray:
    needs_them = entry.declaration.name in ("pair", "constraint")  # the first is the whole force
    return np.full_like(array, np.nan) if needs_them else array


def known_part(sums: Sums, kind: Velocities, interval: float, has_constraints: bool) -> Sums:
    """Return a block in which the cells stand in for the crossings, as far as they can.

    Each sample stands for `interval` ps.
    """
    from_cells = {key: sums[own] * interval for key, own in AS_PASSING.items() if own in sums}
    sums = sums.without("passing", "passing_charges")
    sums = sums.without("crossings", "carried_charges", "gain", "box_shear")
    sums |= Sums(time=sums.samples * interval)
    if kind is Velocities.UNKNOWN:
        sums = sums.without("virial").map(_unmeasured)
        return sums.map(_without_constraint_forces) if has_constraints else sums
    sums |= from_cells
    return sums.map(_unmeasured) if kind is Velocities.DRAWN else sums
