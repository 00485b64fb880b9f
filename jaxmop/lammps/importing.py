"""From LAMMPS's atoms, types and bonds to a structure and a state."""

from pathlib import Path

import numpy as np

from jaxmop.forces.box import Box
from jaxmop.lammps.data import DataFile, read_data
from jaxmop.md.system import State
from jaxmop.md.walls import WallState
from jaxmop.settings import rules
from jaxmop.settings.assemble import starting_temperature
from jaxmop.settings.schema import Settings
from jaxmop.systems.fluid import thermal_velocities
from jaxmop.systems.structure import Crystal, Structure, number_species


def _name(settings: Settings) -> str:
    return settings.data.file if settings.data else ""


def species_of(settings: Settings, types: np.ndarray) -> np.ndarray:
    """For each atom, the position of its species in the settings."""
    index = np.zeros(types.size, int)
    for k, species in enumerate(settings.species.values()):
        index[np.isin(types, species.lammps_type)] = k
    return index


def arrange(
    settings: Settings, box: Box, ids: np.ndarray, species: np.ndarray, data: DataFile | None
) -> tuple[Structure, np.ndarray]:
    """A structure without springs, and the order in which it takes the atoms."""
    names = list(settings.species)
    counts = dict(zip(names, np.bincount(species, minlength=len(names)).tolist(), strict=True))
    ranges = number_species(counts, set(filter(settings.is_fluid, names)))
    rules.require(ranges[0].fluid, "species: none of the atoms belongs to a fluid species")
    order = np.concatenate([np.flatnonzero(species == names.index(s.name)) for s in ranges])
    fluid, bonds = sum(s.atoms for s in ranges if s.fluid), {}
    if data is not None:
        rules.require(
            np.isin(ids[order[:fluid]], data.ids).all(),
            f"{_name(settings)}: it lacks some of the trajectory's atoms",
        )
        found = np.minimum(np.searchsorted(ids, data.ids[data.bonds]), ids.size - 1)
        ends = np.where(ids[found] == data.ids[data.bonds], np.argsort(order)[found], ids.size)
        inside = ends < fluid
        rules.require(
            (inside[0] == inside[1]).all(),
            f"{_name(settings)}: a bond joins a fluid atom to another kind; bonds must lie within "
            "the fluid "
            "or within a wall",
        )
        known = [t for bond in settings.bond for t in bond.lammps_type]
        for kind in np.unique(data.bond_types[inside[0]]):
            rules.require(
                kind in known,
                f"bond: the fluid has bonds of type {kind}; add a [[bond]] with lammps_type = "
                f"{kind}",
            )
        for bond in settings.bond:
            if (chosen := inside[0] & np.isin(data.bond_types, bond.lammps_type)).any():
                bonds[bond.name] = ends[:, chosen].astype(np.int32)
    return Structure(box, ranges, ids[order], bonds, None), order


def _surface(height: np.ndarray, bond_length: float) -> float:
    """The mean height of the highest layer."""
    return float(height[height > np.quantile(height, 0.99) - 0.35 * bond_length].mean())


def _walls(
    settings: Settings, data: DataFile, order: np.ndarray, fluid: int, velocity: np.ndarray
) -> tuple[Crystal, WallState]:
    assert settings.data is not None and settings.walls is not None
    position, types = data.position[:, order[fluid:]], data.types[order[fluid:]]
    top = position[2] > np.median(data.position[2, order[:fluid]])
    mobile = ~np.isin(types, settings.data.rigid_types)
    rules.require(
        (top & ~mobile).any() and (~top & ~mobile).any(),
        "data.rigid_types: there must be a wall above the fluid and one below it (along z), each "
        "with rigid atoms",
    )
    ends = np.argsort(order)[data.bonds] - fluid
    springs = ends[:, ends[0] >= 0]
    rules.require(
        np.unique(data.bond_types[ends[0] >= 0]).size <= 1,
        f"{_name(settings)}: the walls have several bond types; they can have one",
    )
    rules.require(
        np.isin(np.flatnonzero(mobile), springs).all(),
        f"{_name(settings)}: some wall atoms are neither rigid nor bonded. Walls are held by "
        "springs alone; "
        "add bonds, or list their types in data.rigid_types.",
    )
    length = settings.walls.bond_length
    origin = np.array(
        [
            [0, 0],
            [0, 0],
            [_surface(position[2, ~top], length), -_surface(-position[2, top], length)],
        ]
    )
    relative = velocity[:, fluid:].copy()
    for side in (top & mobile, ~top & mobile):
        relative[:, side] -= relative[:, side].sum(1, keepdims=True) / max(side.sum(), 1)
    bath = np.isin(types, settings.data.thermostat_types)
    crystal = Crystal(
        position - origin[:, top.astype(int)], top, mobile, bath, springs.astype(np.int32)
    )
    return crystal, WallState(
        np.zeros_like(position), relative * mobile, origin, None, np.zeros(())
    )


def start_from_data(settings: Settings) -> tuple[Structure, State]:
    """Velocities are on the step. With walls z is open; otherwise all axes are periodic."""
    assert settings.data is not None
    data = read_data(Path(settings.data.file), settings)
    species = species_of(settings, data.types)
    solid = ~np.array([settings.is_fluid(name) for name in settings.species])[species]
    rules.require(
        solid.any() == (settings.walls is not None),
        "walls: give [walls] if, and only if, the data file has atoms of a species with fluid = "
        "false",
    )
    roles = [*settings.data.rigid_types, *settings.data.thermostat_types]
    rules.require(
        len(set(roles)) == len(roles) and np.isin(roles, data.types[solid]).all(),
        "data: rigid_types and thermostat_types must be distinct types of wall atoms in the file",
    )
    low, high = data.bounds.T
    box = Box(tuple(low.tolist()), tuple((high - low).tolist()), (True, True, not solid.any()))
    structure, order = arrange(settings, box, data.ids, species, data)
    if data.velocity is not None:
        velocity = data.velocity[:, order]
    else:
        rules.require(
            settings.walls or settings.active_stages[0].temperature is not None,
            f"{_name(settings)}: it has no Velocities, so the first stage needs a temperature",
        )
        mass = np.array([s.mass for s in settings.species.values()])[species[order]]
        velocity = thermal_velocities(
            mass, starting_temperature(settings), np.random.default_rng(settings.seed)
        )

    fluid, walls = structure.fluid_atoms, None
    if solid.any():
        crystal, walls = _walls(settings, data, order, fluid, velocity)
        structure = Structure(box, structure.species, structure.ids, structure.bonds, crystal)
    return structure, State(
        data.position[:, order[:fluid]], velocity[:, :fluid], None, walls, np.zeros((), np.int32)
    )
