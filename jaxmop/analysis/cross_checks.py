"""Our means held against LAMMPS's own, and our two routes to the pressure against each other."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES, BOLTZMANN, KG_PER_M3, MPA
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import Sums

_CHANCE = 1e-5  # of a false alarm, for each comparison
_FEWEST_BLOCKS = 6
_SLACK = 0.005  # of the kinetic part, for what the time step does to it


class Comparison(NamedTuple):
    """One quantity, as measured in two independent ways."""

    title: str
    units: str
    meaning: str  # of ours
    ours: float
    theirs: float
    error: float  # of their difference; NaN if the run is too short to tell
    source: str  # of theirs
    cause: str  # of a disagreement
    agrees: bool

    def __str__(self) -> str:
        both = f"{self.ours:.5g} {self.units} {self.meaning}, and "
        both += f"{self.theirs:.5g} {self.units} {self.source}"
        if not np.isfinite(self.error):
            return f"{both}. The run is too short to compare them."
        within = ""
        if self.error > 0:
            within = f" (the error of their difference is {self.error:.2g} {self.units})"
        if self.agrees:
            return f"{both}{within}."
        return f"{both}{within}. They disagree. {self.cause}"


class _Pair(NamedTuple):
    ours: float
    theirs: float
    allowed: float  # the difference that their definitions allow


def _pressure_on_faces(sums: Sums, grid: Grid, normal: int) -> float:
    """Return the mean momentum flux through one family of faces, in MPa."""
    crossings = sums.crossings(normal)
    forces = sums.forces(normal)
    assert crossings is not None and forces is not None
    through = crossings.momentum_flux[..., normal].sum() / sums.time
    through += forces.force[..., normal].sum() / sums.samples
    return float(through * grid.axes[normal].spacing * MPA / grid.volume)


def _pairs(measurement: Measurement, sums: Sums) -> dict[str, _Pair]:
    """Return each quantity that the sums give in two ways."""
    grid = measurement.grid
    dimensions = measurement.dimensions
    samples = sums.samples
    volume = grid.volume
    fluid = sums.cells.sum((0, 1, 2, 3))
    reports = sums.reported_samples or 0
    pairs = {}
    if reports > 0:
        ours = fluid.twice_kinetic / (3 * BOLTZMANN * fluid.atoms)
        theirs = sums.reported_kt / reports / BOLTZMANN
        pairs["temperature"] = _Pair(ours, theirs, _SLACK * theirs)
        theirs = sums.reported_mass / reports * KG_PER_M3 / volume
        pairs["density"] = _Pair(fluid.mass / samples * KG_PER_M3 / volume, theirs, 1e-5 * theirs)
    if sums.momentum_flux is None:
        return pairs

    kinetic = fluid.twice_kinetic / samples / dimensions * MPA / volume
    flux = sums.momentum_flux / samples * MPA / volume
    flying = sums.flight_excess / samples * MPA / volume
    turning = sums.turning_excess / samples * MPA / volume
    if reports > 0 and sums.reported_virial is not None:
        theirs = sums.reported_virial / reports * MPA / volume
        allowed = abs(turning.sum()) / dimensions + _SLACK * kinetic
        pairs["pressure"] = _Pair(flux[:dimensions].mean(), theirs, allowed)
    pairs["kinetic"] = _Pair(kinetic + flying.sum() / dimensions, kinetic, _SLACK * kinetic)
    if measurement.has_shells:
        return pairs

    atom_spacing = (volume / measurement.atoms) ** (1 / 3)
    for k in grid.families:
        axis = grid.axes[k]
        if axis.averaged or (axis.periodic and axis.spacing < 0.6 * atom_spacing):
            allowed = abs(flying[k]) + _SLACK * (kinetic + abs(flux[k]))
            pairs[AXES[k]] = _Pair(_pressure_on_faces(sums, grid, k), flux[k], allowed)
    return pairs


_TEXTS = {
    "temperature": (
        "Temperature",
        "K",
        "with the flow",
        "by LAMMPS",
        "LAMMPS counts other degrees of freedom, or its velocities are not those with which the "
        "atoms move. Doubt the temperature and the kinetic stress.",
    ),
    "density": (
        "Density",
        "kg m-3",
        "over the whole grid",
        "by LAMMPS",
        "The fluid's masses have changed. Doubt the density and the kinetic stress.",
    ),
    "pressure": (
        "Pressure",
        "MPa",
        "over the whole grid",
        "by LAMMPS",
        "The forces were proved, so it lies in the constraints or the velocities, or the mesh. "
        "Doubt the stress and virial_pressure.",
    ),
    "kinetic": (
        "Kinetic pressure",
        "MPa",
        "between steps, as faces see it",
        "at whole steps, as the virial has it",
        "The time step is long for the thermostat's friction or for the forces. The stress on "
        "faces has this excess, and virial_pressure does not.",
    ),
} | {
    axis: (
        f"Pressure along {axis}",
        "MPa",
        "through the faces",
        "from the virial",
        "Either the fluid has layers that the faces sample unevenly, or atoms do not move with "
        f"their velocities. Doubt a mean of stress_{axis}{axis} over the faces of the fields.",
    )
    for axis in AXES
}


def comparisons(measurement: Measurement) -> list[Comparison]:
    """Return the comparisons that the sums allow."""
    total = measurement.total
    if total.reported_samples is None and total.momentum_flux is None:
        return []

    def differences(sums: Sums) -> dict[tuple[str, str], float]:
        pairs = _pairs(measurement, sums)
        return {(name, "difference"): pair.ours - pair.theirs for name, pair in pairs.items()}

    assessment = measurement.assess(differences)
    blocks = len(measurement.blocks)
    sigmas = -stdtrit(max(blocks - 1, 1), _CHANCE / 2)
    results = []
    for name, (ours, theirs, allowed) in _pairs(measurement, total).items():
        key = name, "difference"
        error = float(np.maximum(assessment.errors[key], assessment.plain[key]))
        if name == "density":  # Masses have no noise.
            error = 0
        elif blocks < _FEWEST_BLOCKS:
            error = np.nan
        agrees = not abs(ours - theirs) > allowed + sigmas * error
        title, units, meaning, source, cause = _TEXTS[name]
        results.append(
            Comparison(title, units, meaning, ours, theirs, error, source, cause, agrees)
        )
    return results
