"""The settings, the structure and the force field with which a LAMMPS fluid is measured."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError
from jaxmop.forces.field import ForceField
from jaxmop.lammps.force_field import terms
from jaxmop.lammps.force_field.atoms import AtomTable, Reference
from jaxmop.lammps.force_field.fluid import Fluid
from jaxmop.lammps.instance.setup import Setup
from jaxmop.measure.blocks import Block
from jaxmop.measure.surfaces import Surfaces
from jaxmop.settings.load import load_settings
from jaxmop.settings.rules import nearest, require
from jaxmop.settings.schema import Settings
from jaxmop.settings.unit_styles import scale_of
from jaxmop.systems.structure import Structure, number_species

_KEYS = ("grid", "precision", "checkpoint_every", "lj_units")
_REDUCED = {"sigma": "1 nm", "epsilon": "1 u nm^2 / ps^2", "mass": "1 u"}
_SPACING, _REDUCED_SPACING = 0.1, 0.25  # of the planes, if no grid is given: nm, and σ


def bare_settings(units: str, changes: Mapping[str, Any], **tables: Any) -> Settings:
    """The user's changes, checked before anything is known of the system but its units."""
    for key in changes:
        require(
            key.partition(".")[0].strip() in _KEYS,
            f"{key}: LAMMPS's script decides this, or it is no setting. "
            + nearest(key.partition(".")[0], _KEYS),
        )
    document: dict[str, Any] = {"timestep": "1 fs", "lammps_units": units}
    document |= {"species": {"fluid": {"mass": "1 u"}}} | tables
    if units == "lj":
        document["lj_units"] = _REDUCED
    axes = any(f"grid.{axis}" in changes for axis in AXES) or "grid" in changes
    document["grid"] = {} if axes else tables.get("grid", {"z": 1})
    settings = load_settings(document, changes)
    assert settings.grid is not None
    require(not settings.grid.symmetric, "grid.symmetric: only for jaxmop's own runs")
    require(units == "lj" or not settings.lj_units, 'lj_units: only for a script in "units lj"')
    return settings


def _surfaces(atoms: AtomTable, order: np.ndarray) -> Surfaces | None:
    box, (fluid, walls) = atoms.box, np.hsplit(atoms.position[:, order], [atoms.fluid.sum()])
    found = Surfaces.find(box, fluid, walls)
    if found is None and box.periodic.count(False) == 1:  # walls that are fixes, or a free film
        axis = box.periodic.index(False)
        return Surfaces.without_atoms(box, axis, float(fluid[axis].mean()))
    return found


def _most_uneven_axis(atoms: AtomTable) -> int:
    """Normal to an interface; z unless another axis is clearly less even."""
    box, position = atoms.box, atoms.position[:, atoms.fluid]
    turns = position / np.array(box.length)[:, None]
    waves = sum(abs(np.exp(2j * np.pi * n * turns).mean(1)) for n in (1, 2))
    return int(np.argmax(waves + np.array([0, 0, 0.1])))


def _species(fluid: Fluid) -> tuple[dict[str, dict[str, Any]], np.ndarray]:
    """One for each type, within the fluid and outside it; and the order of the atoms."""
    atoms, paired = fluid.atoms, {t for pair in fluid.pairs for t in pair}
    inside, outside = (np.unique(atoms.types[own]).tolist() for own in (atoms.fluid, ~atoms.fluid))
    inside.sort(key=lambda t: t not in paired)  # so that one range holds all pair forces
    species, members = {}, []
    for within, number in [(True, t) for t in inside] + [(False, t) for t in outside]:
        members.append(own := np.flatnonzero((atoms.types == number) & (atoms.fluid == within)))
        name, mass = fluid.labels.get(number, str(number)), atoms.mass[own]
        require(
            not within or np.ptp(mass) <= 1e-9 * mass[0],
            f"The fluid's atoms of type {name} differ in mass; give each mass a type",
        )
        entry = {"mass": f"{mass[0]:.12g} u", "fluid": within, "atoms": own.size}
        if name in species:
            species[f"{name} (outside)"] = entry
        else:
            species[name] = entry | {"lammps_type": number}
    return species, np.concatenate(members)


class FluidSystem(NamedTuple):
    settings: Settings
    structure: Structure  # of all atoms
    field: ForceField  # of the fluid alone
    surfaces: Surfaces | None
    setup: Setup
    position: np.ndarray  # of all atoms, when they were examined
    dielectric: float

    @classmethod
    def of(cls, fluid: Fluid, setup: Setup, changes: Mapping[str, Any]) -> "FluidSystem":
        atoms, (species, order) = fluid.atoms, _species(fluid)
        counts = {name: entry.pop("atoms") for name, entry in species.items()}
        ranges = number_species(counts, {name for name in species if species[name]["fluid"]})
        structure = Structure(atoms.box, ranges, atoms.ids[order], {}, None)
        surfaces, scale = _surfaces(atoms, order), scale_of(bare_settings(setup.units, changes))
        normal = surfaces.normal if surfaces else _most_uneven_axis(atoms)
        spacing = _REDUCED_SPACING * scale.length if setup.units == "lj" else _SPACING
        settings = bare_settings(
            setup.units,
            changes,
            timestep=f"{setup.timestep * scale.time:.12g} ps",
            species=species,
            grid={AXES[normal]: f"{spacing:.12g} nm"},
        )
        assert settings.grid is not None
        require(
            not (settings.grid.energy and fluid.coulomb is not None),
            "grid.energy: the heat flux of a charged fluid cannot be measured",
        )
        if settings.grid.follow:
            periodic = atoms.box.periodic[AXES.index(settings.grid.follow)]
            require(periodic, "grid.follow: the axis must be periodic")
        field = terms.force_field(fluid, setup, structure, order, settings.precision)
        position = atoms.position[:, order]
        return cls(settings, structure, field, surfaces, setup, position, atoms.dielectric)

    def in_order(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """Its positions and forces, as the field has the atoms."""
        ids = self.structure.ids[: self.field.fluid_atoms]
        if not np.array_equal(np.sort(ids), reference.ids):
            raise InputError(
                f"The fluid had {ids.size:,} atoms and now has {reference.ids.size:,}, or others. "
                "Atoms that are created or lost cannot be measured."
            )
        at = np.searchsorted(reference.ids, ids)
        return reference.position[:, at], reference.force[:, at]

    def completed(self, sums: Block) -> Block:
        """With true charges, and without a virial that would leave out the walls."""
        root, walled = math.sqrt(self.dielectric), not self.structure.species[-1].fluid
        return {
            key: value * root if key.startswith(("charges", "carried_")) else value
            for key, value in sums.items()
            if not (walled and key == "virial")
        }
