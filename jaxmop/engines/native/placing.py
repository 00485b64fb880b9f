"""A start among solids of any shape: given atoms, then built solids, then a fluid around them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.analysis.arrangement import Arrangement
from jaxmop.constants import AXES
from jaxmop.engines.native.assemble import diameter_of, starting_temperature, with_water_hydrogens
from jaxmop.engines.native.md.solids import SolidState
from jaxmop.engines.native.md.system import State
from jaxmop.engines.native.systems import filling
from jaxmop.engines.native.systems.fluid import thermal_velocities
from jaxmop.errors import InputError
from jaxmop.formats.lammps.data import KINDS, DataFile
from jaxmop.formats.lammps.matching import numbers_of
from jaxmop.settings import rules, schema
from jaxmop.settings.courses import first_level, first_number
from jaxmop.settings.given_atoms import Atoms, box_of
from jaxmop.settings.regions import belongs_to, region_or_box
from jaxmop.settings.schema import Settings
from jaxmop.settings.units import as_vector
from jaxmop.settings.water import spelt_out
from jaxmop.space.box import Box
from jaxmop.space.surfaces import Surfaces
from jaxmop.topology.from_files import arrange, load_data, terms_among
from jaxmop.topology.structure import Bodies, Imported, Structure

_CLEARANCE = 0.85  # of the σ between a fluid and a solid, kept free at the start
_LATTICE_CLEARANCE = 0.7  # of a lattice's spacing, kept free around the atoms that are there
_OVERLAP = 0.02  # nm, below which two atoms must be one that was given twice


class _Placed(NamedTuple):
    """The atoms that have been placed so far."""

    species: Int[np.ndarray, " atoms"]  # places in the settings
    position: Float[np.ndarray, "3 atoms"]
    velocity: Float[np.ndarray, "3 atoms"]  # NaN where none is given
    group: Int[np.ndarray, " atoms"]  # the place of its solid in the settings, or -1

    def with_more(
        self,
        species: int | Int[np.ndarray, " more"],
        position: Float[np.ndarray, "3 more"],
        group: int = -1,
    ) -> "_Placed":
        count = position.shape[1]
        return _Placed(
            species=np.concatenate([self.species, np.broadcast_to(species, count)]),
            position=np.hstack([self.position, position]),
            velocity=np.hstack([self.velocity, np.nan * position]),
            group=np.concatenate([self.group, np.full(count, group)]),
        )


def _holds(region: schema.Region | None, box: Box) -> filling.Holds:
    return partial(region_or_box(region, box).holds, box)


def _given_atoms(
    settings: Settings, atoms: Atoms | None, data: DataFile | None
) -> tuple[Box, _Placed]:
    """Return the box, and the atoms from a data file or from Python. `[box]` has none."""
    periodic = settings.periodic or (True,) * 3
    names = list(settings.species)
    if data is not None:
        atoms = Atoms(
            box_of(data.bounds, periodic),
            np.array(names)[data.species],
            data.position,
            data.velocity,
        )
    elif settings.box is not None:
        atoms = Atoms(box_of(settings.box.size, periodic), np.zeros(0, str), np.zeros((3, 0)), None)
    elif atoms is None:
        raise InputError(
            "atoms: these settings began from atoms in Python. Pass them again, as atoms=."
        )
    present, index = np.unique(atoms.names, return_inverse=True)
    for name in present.tolist():
        rules.require(
            name in names,
            f'atoms: the settings have no species "{name}". {rules.nearest(name, names)}',
        )
    species = np.array([*map(names.index, present.tolist())], int)[index]
    velocity = np.nan * atoms.position if atoms.velocity is None else atoms.velocity
    box = replace(atoms.box, periodic=settings.periodic or atoms.box.periodic)
    return box, _Placed(species, atoms.position, velocity, np.full(species.size, -1))


def _with_lattices(settings: Settings, box: Box, placed: _Placed) -> _Placed:
    """Add the atoms of each solid that has a lattice, except where others already are."""
    names = list(settings.species)
    for group, solid in enumerate(settings.solid):
        if solid.lattice is None or solid.spacing is None:
            continue
        points = filling.lattice(box, solid.lattice, solid.spacing, _holds(solid.region, box))
        if points.size and placed.species.size:
            distance = filling.distances(box, points, placed.position)
            points = points[:, distance > _LATTICE_CLEARANCE * solid.spacing]
        placed = placed.with_more(names.index(solid.species[0]), points, group)
    return placed


def _with_fluid(settings: Settings, box: Box, placed: _Placed) -> _Placed:
    """Add the atoms of any `[fluid]`, in the space that the solids leave in its region."""
    fluid = settings.fluid
    if fluid is None:
        return placed
    names = list(settings.species)
    present = [names[k] for k in np.unique(placed.species)]
    rules.require(
        not any(map(settings.is_fluid, present)),
        "fluid: the given atoms include a fluid already, so remove [fluid] or [water]",
    )
    diameter = min(diameter_of(settings, name) or 0.25 for name in fluid.species)
    to_solids = [diameter_of(settings, a, b) for a in fluid.species for b in present]
    points = filling.filled(
        box,
        _holds(fluid.region, box),
        count=sum(fluid.count),
        diameter=diameter,
        others=placed.position,
        clearance=_CLEARANCE * (max(to_solids, default=0) or diameter),
        rng=np.random.default_rng(settings.seed),
    )
    species = np.repeat([names.index(name) for name in fluid.species], fluid.count)
    return placed.with_more(species, points)


def _groups(
    settings: Settings, box: Box, placed: _Placed, data: DataFile | None
) -> Int[np.ndarray, " atoms"]:
    """Return the first solid that each atom belongs to, or -1 for an atom of the fluid."""
    names = np.array(list(settings.species))[placed.species]
    group = placed.group.copy()
    for k, solid in enumerate(settings.solid):
        takes = (group < 0) & belongs_to(settings, solid, box, names, placed.position)
        if solid.lammps_type:
            rules.require(data, f"solid.{solid.name}.lammps_type: only for a data file")
            assert data is not None
            takes[: data.types.size] &= np.isin(
                data.types, numbers_of(solid.lammps_type, data.labels["atom"])
            )
        group[takes] = k
        rules.require(
            (group == k).any(),
            f"solid.{solid.name}: it has no atoms. An earlier solid keeps those that fit it.",
        )
    for name in np.unique(names[group < 0]).tolist():
        count = (names[group < 0] == name).sum()
        rules.require(
            settings.is_fluid(name), f'solid: {count} atoms of "{name}" are in no [[solid]]'
        )
    return group


def _check_fixed(settings: Settings, groups: Int[np.ndarray, " fixed"]) -> None:
    """Refuse to move the atoms that a constraint fixes, which are in these groups."""
    for k in np.unique(groups):
        rules.require(k >= 0, "atoms: FixAtoms holds some that these settings make a fluid.")
        for solid in settings.solids_of_all_stages:
            rules.require(
                solid.motion == "fixed" or solid.name != settings.solid[k].name,
                f"atoms: FixAtoms holds some of solid.{solid.name}, whose motion is "
                f'"{solid.motion}". Remove the constraint, or leave those atoms out of the '
                "solid's region.",
            )


def _velocities(settings: Settings, placed: _Placed) -> Float[np.ndarray, "3 atoms"]:
    """Return the given velocities, thermal ones where none are given, and those of rigid solids."""
    mass = np.array([species.mass for species in settings.species.values()])[placed.species]
    velocity = placed.velocity.copy()
    rng = np.random.default_rng([settings.seed, 2])
    for group, solid in enumerate([None, *settings.first_solids], -1):  # the fluid comes first
        in_group = placed.group == group
        drift = np.c_[list(as_vector(first_level(solid.velocity) if solid else None))]
        if solid and solid.is_rigid:
            velocity[:, in_group] = drift
            continue
        missing = in_group & np.isnan(velocity[0])
        if not missing.any():
            continue
        temperature = starting_temperature(settings)
        if solid:  # half of the kinetic energy of atoms on their sites goes into their bonds
            bath = first_number(solid.temperature)
            temperature = 2 * (temperature if bath is None else bath)
        rules.require(
            solid or temperature,
            "The fluid has no velocities, so give the first stage a temperature",
        )
        velocity[:, missing] = drift + thermal_velocities(mass[missing], temperature, rng)
    return velocity


def _with_terms(
    bodies: Bodies, settings: Settings, data: DataFile, order: Int[np.ndarray, " atoms"], fluid: int
) -> Bodies:
    """Add the bonded terms among the solids' atoms. Rigid solids need no settings for theirs."""
    index = np.argsort(order)[: data.ids.size]
    try:
        terms = {kind: terms_among(settings, data, kind, index, index >= fluid) for kind in KINDS}
    except InputError:
        if not settings.has_only_rigid_solids:
            raise
        return replace(bodies, has_all_terms=False)
    return replace(bodies, terms=terms)


def carried_on(
    old: Settings, new: Settings, structure: Structure, state: State
) -> tuple[Structure, State]:
    """Return the end of one run as the start of another, in which solids may move differently.

    A new piston starts at rest, and new tethers are slack.
    """
    if structure.bodies is None or (solids := state.solids) is None:
        return structure, state
    bodies = structure.bodies
    old_motions = {solid.name: solid.motion for solid in old.solids_in(old.active_stages[-1])}
    site = bodies.site.copy()
    velocity = np.array(solids.velocity)
    for solid in new.first_solids:
        old_motion = old_motions.get(solid.name, solid.motion)
        if old_motion == solid.motion == "tethered":
            continue
        group = bodies.names.index(solid.name)
        in_group = bodies.group == group
        site[:, in_group] = solids.position[:, in_group] - solids.shift[:, group : group + 1]
        if solid.motion == "piston" and old_motion != "piston":
            velocity[:, in_group] *= 0
    structure = replace(structure, bodies=replace(bodies, site=site))
    return structure, replace(state, solids=replace(solids, velocity=velocity))


def _with_shape(settings: Settings, structure: Structure, state: State) -> Structure:
    """Return the structure with the faces that suit the start, and the solids' surfaces."""
    solid = state.solids.position if state.solids else np.zeros((3, 0))
    mass = [
        settings.species[s.name].mass
        for s in structure.species
        if not s.fluid
        for _ in range(s.atoms)
    ]
    arrangement = Arrangement.of(structure.box, state.position, solid, np.array(mass))
    faces = arrangement.faces(settings)
    # The grid follows a fluid that has ends along one axis, and is free to wander along it.
    bounded = arrangement.shape.ends if arrangement.shape else ()
    ends = [AXES[k] for k in bounded if structure.box.periodic[k]]
    planes = arrangement.walls if isinstance(arrangement.walls, Surfaces) else None
    free = [axis for axis in ends if not (planes and axis == AXES[planes.normal])]
    if len(free) == 1 and "r" not in faces:
        faces["follow"] = free[0]
    walls = replace(planes, mass=None) if planes else arrangement.walls
    return replace(
        structure,
        faces=faces,
        bodies=structure.bodies and replace(structure.bodies, surfaces=walls),
    )


def imported_start(settings: Settings, start: Imported) -> tuple[Structure, State]:
    """Return the start that another program has given, with the faces that suit it."""
    state = State(start.position, start.velocity, None, None, np.zeros((), np.int32))
    return _with_shape(settings, start.structure, state), state


def placed_start(settings: Settings, atoms: Atoms | None) -> tuple[Structure, State]:
    """Return the start. Any given velocities are on the step, and not yet half a step behind."""
    settings = spelt_out(settings)
    data = load_data(settings) if settings.data else None
    box, placed = _given_atoms(settings, atoms, data)
    rules.check_box(settings, box)
    placed = _with_lattices(settings, box, placed)
    placed = _with_fluid(settings, box, placed)
    placed = placed._replace(group=_groups(settings, box, placed, data))
    if atoms is not None:
        _check_fixed(settings, placed.group[list(atoms.fixed)])
    nearest = filling.distances(box, placed.position, placed.position, 2)
    rules.require(
        nearest.min() > _OVERLAP,
        f"atoms: number {nearest.argmin()} lies on another. In a periodic box, give only one of "
        "two images.",
    )
    ids = np.zeros(0, int) if data is None else data.ids
    ids = np.r_[ids, ids.max(initial=0) + 1 + np.arange(placed.species.size - ids.size)]
    structure, order = arrange(settings, box, ids, placed.species, None if settings.fluid else data)
    count = structure.fluid_atoms
    position = placed.position[:, order]
    velocity = _velocities(settings, placed)[:, order]
    solids = None
    if settings.solid:
        names = tuple(solid.name for solid in settings.solid)
        site = position[:, count:]
        bodies = Bodies(site, placed.group[order][count:].astype(np.int32), names, {})
        if data is not None:
            bodies = _with_terms(bodies, settings, data, order, count)
        structure = replace(structure, bodies=bodies)
        solids = SolidState(site, velocity[:, count:], None, np.zeros((3, len(names))), None)
    state = State(
        position[:, :count], velocity[:, :count], None, None, np.zeros((), np.int32), solids
    )
    return with_water_hydrogens(settings, _with_shape(settings, structure, state), state)
