"""The forces in a GROMACS run that no atom exerts: restraints, fields and accelerations."""

import numpy as np
from jaxtyping import Float

from jaxmop.constants import CHARGE, DALTON
from jaxmop.engines.gromacs.dump import Dump
from jaxmop.engines.gromacs.terms import Interactions
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.topology.molecules import Molecules

Forces = Float[np.ndarray, "3 atoms"]
_VOLT = CHARGE / (DALTON * 1e6)  # in kJ/mol for each e
# The axes along which each geometry of a flat-bottomed restraint measures its distance.
_FLAT_BOTTOMED = np.array(
    [
        [k in axes for k in "xyz"]
        for axes in ("", "xyz", "xy", "x", "y", "z", "yz", "xz", "xy")  # by GROMACS's numbers
    ]
).T


class External:
    def __init__(self, dump: Dump, interactions: Interactions, molecules: Molecules) -> None:
        self._options = dump.options
        self._molecules = molecules
        self._harmonic = interactions.get("POSRES")
        self._flat_bottomed = interactions.get("FBPOSRES")
        self._field = dump.electric_field
        self._wave = float(dump.options.get("cos-acceleration", 0))
        references = [
            given if given.size else np.zeros((3, molecule.mass.size * count))
            for molecule, count, given in dump.blocks
        ]
        self._references = np.hstack(references)
        self._centres = dump.restraints_centres
        self._groups = np.zeros(molecules.mass.size, int)
        if self._centres.shape[1] > 1:
            self._groups = dump.group_numbers("VCM", molecules.mass.size)
        by_group = np.array(dump.of_groups("acc") or ["0"] * 3, float).reshape(-1, 3).T
        self._acceleration = np.zeros((3, 1))
        if by_group.any():
            self._acceleration = by_group[:, dump.group_numbers("Acc", molecules.mass.size)]

    @property
    def is_drive(self) -> bool:
        return bool(self._field[0].any() or self._wave or self._acceleration.any())

    @property
    def exists(self) -> bool:
        return self.is_drive or self._harmonic is not None or self._flat_bottomed is not None

    def _from_references(self, frame: StoredFrame, atoms: np.ndarray) -> Forces:
        """Return the shortest vector to each of these atoms from where it is restrained."""
        assert frame.cell is not None
        references = self._references[:, atoms]
        scaling = self._options["refcoord-scaling"]
        if scaling == "all":
            references = frame.cell.edges @ references
        elif scaling == "com":
            references = references + frame.cell.edges @ self._centres[:, self._groups[atoms]]
        return frame.cell.minimum_images(frame.position[:, atoms] - references)

    def _restraining(self, frame: StoredFrame) -> Forces:
        force = np.zeros_like(frame.position)
        if self._harmonic is not None:
            (atoms,), numbers = self._harmonic
            pull = -numbers[3:6] * self._from_references(frame, atoms)
            np.add.at(force.T, atoms, pull.T)
        if self._flat_bottomed is not None:
            (atoms,), (*_, geometry, radius, stiffness) = self._flat_bottomed
            line = self._from_references(frame, atoms) * _FLAT_BOTTOMED[:, geometry.astype(int)]
            distance = np.linalg.norm(line, axis=0)
            excess = distance - abs(radius)
            excess *= (excess > 0) != (radius < 0)  # a negative radius keeps the atom outside
            pull = -stiffness * excess / np.where(distance > 0, distance, np.inf)
            np.add.at(force.T, atoms, (pull * line).T)
        return force

    def _electric(self, time: float) -> Forces:
        strength, rate, middle, width = self._field
        since = np.where(width > 0, time - middle, time)
        pulse = np.exp(-((since / np.where(width > 0, width, np.inf)) ** 2) / 2)
        return np.outer(_VOLT * strength * np.cos(rate * since) * pulse, self._molecules.charge)

    def accelerating(self, frame: StoredFrame) -> Forces:
        """Return what GROMACS's integrator adds, and its forces therefore lack."""
        assert frame.cell is not None
        force = self._acceleration * self._molecules.mass
        phase = 2 * np.pi * frame.position[2] / frame.cell.edges[2, 2]
        force[0] += self._wave * np.cos(phase) * self._molecules.mass
        return np.asarray(force)

    def forces(self, frame: StoredFrame, time: float) -> Forces:
        return self._restraining(frame) + self._electric(time) + self.accelerating(frame)
