"""The system of a .tpr."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from scipy.special import erfcinv

from jaxmop.engines.gromacs import gmx, terms
from jaxmop.engines.gromacs.dump import Dump
from jaxmop.engines.gromacs.external import External
from jaxmop.errors import InputError
from jaxmop.forces.coulomb import ReactionField
from jaxmop.forces.typed_pairs import Ending, TypedLennardJones
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.frames.velocities import Velocities
from jaxmop.settings.checks import require
from jaxmop.sources.program import Program
from jaxmop.sources.proof import ProgramMesh
from jaxmop.topology.conditions import NO_THERMOSTAT, Thermostat
from jaxmop.topology.molecules import Labels, Molecules
from jaxmop.topology.topology import CutoffCoulomb, Ewald

_EWALD = ("pme", "ewald", "p3m-ad")
_ENDINGS: dict[str, Ending] = {
    "none": "shift",
    "potential-shift": "shift",
    "force-switch": "force-switch",
    "potential-switch": "potential-switch",
}
# The values that we know, of each option that bears on the forces.
_KNOWN = {
    "integrator": ("md", "sd", "md-vv", "md-vv-avek"),
    "pbc": ("xyz", "xy"),
    "coulombtype": (*_EWALD, "reaction-field", "cut-off"),
    "vdw-type": ("cut-off",),
    "vdw-modifier": tuple(_ENDINGS),
    "free-energy": ("no",),
    "swapcoords": ("no",),
    "reppow": ("12",),
    **dict.fromkeys(("epsilon-surface", "nwall"), ("0",)),
    **dict.fromkeys(("mts", "pull", "awh", "rotation", "qmmm"), ("false",)),
}


def _unknown_parts(dump: Dump) -> list[str]:
    """Return the names of all that would change the forces in a way that we do not know."""
    options = dump.options
    parts = [
        f"{name} = {options[name]}"
        for name, known in _KNOWN.items()
        if options.get(name, known[0]) not in known
    ]
    parts += dump.active_modules
    if dump.matrix("deform").any():
        parts.append("deform")
    if dump.has_excluded_groups:
        parts.append("energygrp-excl")
    if dump.parameters[0][0] != "LJ_SR":
        parts.append(f"the pair potential {dump.parameters[0][0]}")
    if any("Shell" in block.molecule.particles for block in dump.blocks):
        parts.append("shells")
    return parts


def _of_atoms(dump: Dump, name: str) -> np.ndarray:
    """Return an attribute of the molecules' types, for all atoms."""
    return np.concatenate([np.tile(getattr(kind, name), count) for kind, count, _ in dump.blocks])


def _labels(dump: Dump) -> Labels:
    counts = [block.copies for block in dump.blocks]
    sizes = np.repeat([block.molecule.mass.size for block in dump.blocks], counts)
    molecules = np.repeat(np.arange(sizes.size), sizes)
    is_new_residue = np.diff([molecules, _of_atoms(dump, "residues")]).any(axis=0)
    return Labels(
        names=_of_atoms(dump, "atom_names"),
        residue_names=_of_atoms(dump, "residue_names"),
        residues=np.r_[0, is_new_residue.cumsum()],
        molecule_names=np.repeat([block.molecule.name for block in dump.blocks], counts)[molecules],
        molecules=molecules,
    )


def _excluded(dump: Dump) -> Int[np.ndarray, "2 pairs"]:
    parts = []
    first = 0
    for molecule, count, _ in dump.blocks:
        firsts = first + molecule.mass.size * np.arange(count)
        parts.append((molecule.excluded[:, None] + firsts[:, None]).reshape(2, -1))
        first += molecule.mass.size * count
    return np.hstack(parts)


def _lennard_jones(dump: Dump) -> TypedLennardJones:
    count = dump.pair_types
    c6, c12 = np.reshape([each for _, each in dump.parameters[: count**2]], (count, count, 2)).T
    options = dump.options
    cutoff = float(options["rvdw"])
    switch = float(options["rvdw-switch"])
    ending = _ENDINGS[options["vdw-modifier"]]
    return TypedLennardJones(c6, c12, _of_atoms(dump, "types"), cutoff, switch, ending)


def _coulomb(options: dict[str, str]) -> Ewald | CutoffCoulomb:
    cutoff = float(options["rcoulomb"])
    if options["coulombtype"] in _EWALD:
        return Ewald(cutoff, alpha=float(erfcinv(float(options["ewald-rtol"]))) / cutoff)
    contrast = 1.0
    if options["coulombtype"] == "reaction-field":
        contrast = (float(options["epsilon-rf"]) or math.inf) / float(options["epsilon-r"])
    return CutoffCoulomb(cutoff, ReactionField(contrast, cutoff), is_damped=True)


def _molecules(dump: Dump, interactions: terms.Interactions) -> Molecules:
    dielectric = float(dump.options["epsilon-r"]) or math.inf
    charge = _of_atoms(dump, "charge")
    return Molecules(
        labels=_labels(dump),
        mass=_of_atoms(dump, "mass"),
        charge=charge,
        dielectric=dielectric,
        coulomb=_coulomb(dump.options) if math.isfinite(dielectric) else None,
        pairs=[_lennard_jones(dump)],
        excluded=_excluded(dump),
        bonded=terms.bonded_terms(dump, interactions, charge, dielectric),
        constraints=terms.constraints(interactions),
        sites=terms.virtual_sites(interactions),
    )


def _bath(dump: Dump) -> tuple[Thermostat, float | None]:
    """Return the thermostat, and its temperature if all groups that have one agree on it."""
    options = dump.options
    if options["tcoupl"] == "no" and options["integrator"] != "sd":
        return NO_THERMOSTAT, None
    freedoms, temperatures, times = (
        np.array(dump.of_groups(name), float) for name in ("nrdf", "ref-t", "tau-t")
    )
    is_coupled = (freedoms > 0) & (times >= 0)
    if not is_coupled.any():
        return NO_THERMOSTAT, None
    kind = "friction" if options["integrator"] == "sd" else "partial"
    thermostat = Thermostat(kind, float(times[is_coupled].max()))  # type: ignore[arg-type]
    is_annealed = any(word.lower() != "no" for word in dump.of_groups("annealing"))
    is_even = np.ptp(temperatures[is_coupled]) == 0 and not is_annealed
    return thermostat, float(temperatures[is_coupled][0]) if is_even else None


class Gromacs(Program):
    name = "GROMACS"
    to_save_velocities = "To measure them, write a .trr with nstvout equal to nstxout."

    def __init__(self, tpr: Path) -> None:
        dump = gmx.dump(tpr)
        require(
            dump.options["cutoff-scheme"] == "verlet",
            f"{tpr} has cutoff-scheme = group, whose forces no GROMACS since 2020 can find. So "
            "jaxmop cannot prove its own. Run the system again with cutoff-scheme = Verlet.",
        )
        if unknown := _unknown_parts(dump):
            raise InputError(
                f"{tpr} has {', '.join(unknown)}, which jaxmop does not know. So it cannot give "
                "the stress."
            )
        options = self._options = dump.options
        interactions = terms.interactions_of(dump)
        self._tpr = tpr
        self.version = gmx.version()
        self.molecules = _molecules(dump, interactions)
        atoms = self.molecules.mass.size
        self._external = External(dump, interactions, self.molecules)
        has_ewald = options["coulombtype"] in _EWALD
        is_slab = options["pbc"] == "xy" or (has_ewald and options["ewald-geometry"] == "3dc")
        self.periodic = True, True, not is_slab
        self.timestep = float(options["dt"])
        is_leapfrog = options["integrator"] in ("md", "sd")
        self.velocities = Velocities.BEHIND if is_leapfrog else Velocities.ON_STEP
        self.thermostat, temperature = _bath(dump)
        self.is_driven = self._external.is_drive
        self.temperature = None if self.is_driven else temperature
        is_frozen = (np.reshape(dump.of_groups("nfreeze"), (-1, 3)) == "Y").any(axis=1)
        self.is_frozen = is_frozen[dump.group_numbers("Freeze", atoms)]
        self.is_restrained = np.zeros(atoms, bool)
        if (restraints := interactions.get("POSRES")) is not None:
            self.is_restrained[restraints.atoms[0, restraints.numbers[3:6].any(axis=0)]] = True
        self.mesh = None
        if has_ewald and options["coulombtype"] != "ewald":
            shape = tuple(int(options[f"fourier-n{axis}"]) for axis in "xyz")
            self.mesh = ProgramMesh(shape, int(options["pme-order"]))
        has_tail = "pres" in options["dispcorr"]
        self.diagnostics = [self.tail_diagnostic()] if has_tail else []

    def _time(self, frame: StoredFrame) -> float:
        return float(self._options["tinit"]) + frame.step * self.timestep

    def forces(self, frame: StoredFrame) -> Float[np.ndarray, "3 atoms"]:
        own = gmx.rerun(self._tpr, self._options, frame, self._time(frame))
        return own + self._external.accelerating(frame)

    def external(self, frame: StoredFrame) -> Float[np.ndarray, "3 atoms"] | None:
        return self._external.forces(frame, self._time(frame)) if self._external.exists else None


def read(tpr: Path, timestep: float | None) -> Gromacs:
    """Return the system of a .tpr, which knows its own time step."""
    return Gromacs(tpr)
