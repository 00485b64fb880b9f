"""The settings, the structure and the force field with which a LAMMPS fluid is measured."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.analysis.arrangement import Arrangement
from jaxmop.analysis.record import StressRoute
from jaxmop.constants import MPA
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.engines.lammps.force_field import terms
from jaxmop.engines.lammps.force_field.atoms import AtomTable
from jaxmop.engines.lammps.force_field.fluid import Fluid, examine
from jaxmop.engines.lammps.force_field.grid_rules import check_grid, gradient_axis
from jaxmop.engines.lammps.force_field.reference import Reference
from jaxmop.engines.lammps.force_field.solver import Solver
from jaxmop.engines.lammps.force_field.tiling import links_of
from jaxmop.engines.lammps.instance.copies import Copy
from jaxmop.engines.lammps.instance.setup import Setup
from jaxmop.engines.lammps.instance.snapshot import Snapshot
from jaxmop.errors import UnstableError
from jaxmop.forces.field import ForceField
from jaxmop.measure.rigid import RigidBodies
from jaxmop.measure.supercell import Supercell
from jaxmop.measure.thin_boxes import tiled_field
from jaxmop.mop.quantities import ChargeSums
from jaxmop.mop.sums import Sums
from jaxmop.settings.load import load_settings
from jaxmop.settings.rules import nearest, require
from jaxmop.settings.schema import Settings
from jaxmop.settings.unit_styles import Scale, scale_of
from jaxmop.space.cell import seen_from
from jaxmop.topology.compiler import compile_forces
from jaxmop.topology.conditions import NO_THERMOSTAT, Conditions, Thermostat
from jaxmop.topology.structure import Structure, number_species
from jaxmop.topology.topology import Topology

_KEYS = ("grid", "precision", "checkpoint_every", "lj_units")
_REDUCED = {"sigma": "1 nm", "epsilon": "1 u nm^2 / ps^2", "mass": "1 u"}
_OF_THE_VIRIAL = ("virial", "reported_virial", "momentum_flux", "flight_excess", "turning_excess")
_MOST_MASSES = 16  # within one type of the fluid
_ROUGH_SOLVER = 0.01  # of the forces


def bare_settings(units: str, changes: Mapping[str, object], **tables: object) -> Settings:
    """Return settings with the user's changes, checked when only the units are known."""
    for key in changes:
        require(
            key.partition(".")[0].strip() in _KEYS,
            f"{key}: LAMMPS's script decides this, or it is no setting. "
            + nearest(key.partition(".")[0], _KEYS),
        )
    document: dict[str, object] = {"timestep": "0.001 ps", "lammps_units": units}
    document |= {"species": {"fluid": {"mass": "1 u"}}} | tables
    if units == "lj":
        document["lj_units"] = _REDUCED
    document.setdefault("grid", {})
    settings = load_settings(document, changes)
    assert settings.grid is not None
    require(not settings.grid.symmetric, "grid.symmetric: only for jaxmop's own runs")
    require(units == "lj" or not settings.lj_units, 'lj_units: only for a script in "units lj"')
    return settings


def _species(
    fluid: Fluid,
) -> tuple[dict[str, dict[str, object]], dict[str, Int[np.ndarray, " members"]]]:
    """Return the settings of each species, and the rows of its atoms in the fluid's table.

    There is one species for each type and mass in the fluid, and one for each type outside it.
    """
    atoms = fluid.atoms
    paired = {t for pair in fluid.pairs for t in pair}
    inside = np.unique(atoms.types[atoms.fluid]).tolist()
    outside = np.unique(atoms.types[~atoms.fluid]).tolist()
    inside.sort(key=lambda t: t not in paired)  # so that one range holds all pair forces
    species: dict[str, dict[str, object]] = {}
    members: dict[str, np.ndarray] = {}
    for within, number in [(True, t) for t in inside] + [(False, t) for t in outside]:
        rows = np.flatnonzero((atoms.types == number) & (atoms.fluid == within))
        name = fluid.labels.get(number, str(number))
        masses, kinds = np.unique(atoms.mass[rows if within else rows[:1]], return_inverse=True)
        require(
            masses.size <= _MOST_MASSES,
            f"The fluid's atoms of type {name} have {masses.size} different masses; the limit is "
            f"{_MOST_MASSES}",
        )
        for kind, mass in enumerate(masses):
            entry: dict[str, object] = {"mass": f"{mass:.12g} u", "fluid": within}
            if name in species:
                full_name = f"{name} ({entry['mass'] if within else 'outside'})"
            else:
                full_name = name
                entry["lammps_type"] = number
            species[full_name] = entry
            # Masses that differ only beyond the digits of their name are one species.
            earlier = members.get(full_name, rows[:0])
            members[full_name] = np.concatenate([earlier, rows[kinds == kind] if within else rows])
    return species, members


def _with_what_atoms_carry(
    topology: Topology, atoms: AtomTable, rows: Int[np.ndarray, " atoms"], setup: Setup
) -> Topology:
    """Add the charges, if they stay on the atoms as they are, and the freedoms of rigid bodies."""
    charges = None
    may_move = setup.changes_forces or "tip4p" in setup.styles["pair"]
    if atoms.charge[rows].any() and not may_move:
        charges = atoms.charge[rows] / math.sqrt(atoms.dielectric)
    freedoms = None
    if setup.bodies is not None and (setup.bodies[rows] >= 0).any():
        bodies = RigidBodies(atoms.box, setup.bodies[rows], atoms.mass[rows])
        freedoms = bodies.freedoms(atoms.position[:, rows], atoms.strain, setup.dimensions)
        freedoms = freedoms.astype(float)
    return replace(topology, charges=charges, freedoms=freedoms)


class FluidSystem(NamedTuple):
    """All that is known of a LAMMPS simulation before it is measured."""

    settings: Settings
    structure: Structure  # of all atoms
    topology: Topology  # of the fluid alone
    field: ForceField  # compiled from the topology
    arrangement: Arrangement
    setup: Setup
    scale: Scale
    position: Float[np.ndarray, "3 all_atoms"]  # when they were examined
    types: Int[np.ndarray, " fluid_atoms"]
    charges: Float[np.ndarray, " fluid_atoms"]  # as LAMMPS has them, before any dielectric
    links: int  # as in a snapshot
    dielectric: float
    solver: Solver
    reach: float  # of the forces between atoms
    tail: float  # what LAMMPS adds to the pressure times the volume
    tiled: tuple[ForceField, Supercell] | None  # where the box is too thin for `field`
    route: StressRoute = "segments"  # or "atoms", where `field` has no forces

    @classmethod
    def read(
        cls, copy: Copy, setup: Setup, changes: Mapping[str, object], shape: str | None = None
    ) -> "tuple[FluidSystem, Reference]":
        """Examine a copy. Return the system, and LAMMPS's own forces to prove ours against."""
        scale = scale_of(bare_settings(setup.units, changes))
        fluid = copy.ask(partial(examine, setup=setup, scale=scale))
        assert fluid.reference is not None
        return cls.of(fluid, setup, changes, shape), fluid.reference

    @classmethod
    def of(
        cls, fluid: Fluid, setup: Setup, changes: Mapping[str, object], shape: str | None = None
    ) -> "FluidSystem":
        """Return the system of a fluid that has been read, with faces that suit its shape."""
        atoms = fluid.atoms
        species, members = _species(fluid)
        order = np.concatenate(list(members.values()))
        counts = {name: rows.size for name, rows in members.items()}
        ranges = number_species(counts, {name for name in species if species[name]["fluid"]})
        structure = Structure(atoms.box, ranges, atoms.ids[order], {}, None)
        inside, outside = np.split(order, [structure.fluid_atoms])
        arrangement = Arrangement.of(
            atoms.box,
            atoms.position[:, inside],
            atoms.position[:, outside],
            atoms.mass[outside],
            setup.dimensions,
            setup.walls,
            shape,
        )
        scale = scale_of(bare_settings(setup.units, changes))
        settings = bare_settings(
            setup.units,
            changes,
            timestep=f"{setup.timestep * scale.time:.12g} ps",
            species=species,
        )
        assert settings.grid is not None
        if setup.conducts and not (settings.grid.is_chosen or "grid.energy" in changes):
            settings = load_settings(settings, {"grid.energy": True})
        settings = arrangement.with_faces(settings, gradient_axis(setup, atoms.box))
        users_grid = bare_settings(setup.units, changes).grid
        if users_grid is not None and not users_grid.is_chosen:
            may_wander = setup.cell is not None
            settings = arrangement.following_a_sheet(settings, structure.fluid_species, may_wander)
        check_grid(settings, fluid, setup)

        topology = terms.topology_of(fluid, setup, [s for s in ranges if s.fluid], order)
        if fluid.reference is None:
            topology = _with_what_atoms_carry(topology, atoms, inside, setup)
        field = compile_forces(topology, settings.precision)
        return cls(
            settings=settings,
            structure=structure,
            topology=topology,
            field=field,
            arrangement=arrangement,
            setup=setup,
            scale=scale,
            position=atoms.position[:, order],
            types=atoms.types[inside],
            charges=atoms.charge[inside],
            links=atoms.links,
            dielectric=atoms.dielectric,
            solver=fluid.solver,
            reach=fluid.reach,
            tail=fluid.tail,
            tiled=tiled_field(topology, field, links_of(fluid, setup, order), settings),
            route="atoms" if fluid.reference is None else "segments",
        )

    @staticmethod
    def tail_diagnostic(pressure: float) -> Diagnostic:
        return Diagnostic(
            Code.TAIL_CORRECTION,
            f"pair_modify tail adds {pressure:.4g} MPa to the pressure that LAMMPS prints. It adds "
            "no force, so it is not in the stress or in any pressure here.",
        )

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Return what LAMMPS does differently from the stress that is measured."""
        diagnostics = []
        if self.tail:
            volume = math.prod(self.structure.box.length)
            diagnostics.append(self.tail_diagnostic(self.tail * MPA / volume))
        if self.solver.departure > _ROUGH_SOLVER:
            text = (
                f"The script's long-range solver departs from the exact Ewald sum by "
                f"{self.solver.departure:.1%} of the forces. The stress is that of the exact sum, "
                "and the difference counts as an external force."
            )
            diagnostics.append(Diagnostic(Code.ROUGH_SOLVER, text))
        return diagnostics

    @property
    def conditions(self) -> Conditions:
        setup = self.setup
        damping = setup.damping and setup.damping / setup.timestep * self.settings.timestep
        return Conditions(
            dimensions=setup.dimensions,
            thermostat=Thermostat("partial", damping) if damping else NO_THERMOSTAT,
            is_dragged=setup.drags,
            drag_in_wall_force=setup.drags,
            has_uneven_force=any("efield" in fix.style for fix in setup.fixes),
            is_changing=False,
            flow_axis=None,
            channel=None,
            atomless_walls=setup.walls,
            walls_in_stress=False,
        )

    @property
    def description(self) -> str:
        """Describe the fluid and its styles, for the report."""
        atoms = f"The {self.field.fluid_atoms:,} atoms of {self.setup.fluid.label}"
        return f"{atoms}, with {self.setup.style_commands}."

    def placed(self, live: Snapshot) -> Float[np.ndarray, "all_atoms 3"]:
        """Return a snapshot's positions in nm, in the structure's box."""
        cell = live.cell(self.structure.box.periodic)
        return np.asarray(seen_from(self.setup.cell, cell, live.position)[0] * self.scale.length)

    def in_order(self, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
        """Return a reference's positions and forces, in the order of the field's atoms."""
        ids = self.structure.ids[: self.field.fluid_atoms]
        if not np.array_equal(np.sort(ids), reference.ids):
            raise UnstableError(
                f"The fluid had {ids.size:,} atoms and now has {reference.ids.size:,}, or others. "
                "Atoms that are created or lost cannot be measured."
            )
        at = np.searchsorted(reference.ids, ids)
        return reference.position[:, at], reference.force[:, at]

    def completed(self, sums: Sums) -> Sums:
        """Return the sums with true charges, and without a virial that would leave out walls."""
        if not self.structure.species[-1].fluid:
            sums = sums.without(*_OF_THE_VIRIAL)
        root = math.sqrt(self.dielectric)
        return sums.map(
            lambda entry, array: array * root if entry.declaration.columns is ChargeSums else array
        )
