"""From LAMMPS's atoms, types and bonds to a structure and a state."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmop.constants import AXES
from jaxmop.errors import InputError, JaxmopWarning
from jaxmop.lammps.files.coefficients import warn_of_differences
from jaxmop.lammps.files.data import KINDS, DataFile, read_data
from jaxmop.lammps.files.matching import numbers_of, shown
from jaxmop.md.system import State
from jaxmop.md.walls import WallState
from jaxmop.measure.surfaces import atom_spacing, highest_layer, open_slab
from jaxmop.settings import rules
from jaxmop.settings.assemble import starting_temperature
from jaxmop.settings.schema import Settings
from jaxmop.space.box import Box
from jaxmop.systems.fluid import thermal_velocities
from jaxmop.systems.structure import Crystal, Structure, number_species

_ATTACH = "let LAMMPS move the atoms, and measure them with jaxmop attach."
_SOLIDS = "describe them by [[solid]] in place of [walls], or " + _ATTACH
_WIDEST_LATTICE = 0.5  # nm between neighbours


def _name(settings: Settings) -> str:
    return settings.data.file if settings.data else ""


def load_data(settings: Settings) -> DataFile:
    assert settings.data is not None
    data = read_data(Path(settings.data.file), settings)
    warn_of_differences(settings, data)
    return data


def terms_among(
    settings: Settings, data: DataFile, kind: str, index: np.ndarray, is_chosen: np.ndarray
) -> dict[str, np.ndarray]:
    """The terms of one kind among some of the file's atoms, as their `index`, by name."""
    types, ends = data.topology[kind]
    atoms, labels = index[ends], data.labels[kind]
    inside = is_chosen[ends].all(0)
    rules.require(
        (inside == is_chosen[ends].any(0)).all(),
        f"{_name(settings)}: a fluid atom shares a {kind} with another kind of atom; {kind}s must "
        "lie within the fluid or within a wall",
    )
    found, left = {}, inside
    for entry in getattr(settings, kind):
        chosen = left & np.isin(types, numbers_of(entry.lammps_type, labels, entry.name))
        left = left & ~chosen
        if chosen.any():
            found[entry.name] = atoms[:, chosen].astype(np.int32)
    if left.any():
        missing = shown(int(types[left][0]), labels)
        raise InputError(
            f"{kind}: the atoms have {kind}s of type {missing}; add a [[{kind}]] with lammps_type "
            "= "
            f"{missing}"
        )
    return found


def arrange(
    settings: Settings, box: Box, ids: np.ndarray, species: np.ndarray, data: DataFile | None
) -> tuple[Structure, np.ndarray]:
    """A structure without springs, and the order in which it takes the atoms."""
    names = list(settings.species)
    counts = dict(zip(names, np.bincount(species, minlength=len(names)).tolist(), strict=True))
    ranges = number_species(counts, set(filter(settings.is_fluid, names)))
    rules.require(ranges[0].fluid, "species: none of the atoms belongs to a fluid species")
    order = np.concatenate([np.flatnonzero(species == names.index(s.name)) for s in ranges])
    fluid = sum(s.atoms for s in ranges if s.fluid)
    terms: dict[str, Any] = {kind: {} for kind in KINDS}
    if data is not None:
        rules.require(
            np.isin(ids[order[:fluid]], data.ids).all(),
            f"{_name(settings)}: it lacks some of the trajectory's atoms",
        )
        found = np.minimum(np.searchsorted(ids, data.ids), ids.size - 1)
        shared = ids[found] == data.ids
        rules.require(
            (species[found] == data.species)[shared].all(),
            f"{_name(settings)}: its atoms have other types than those of the trajectory",
        )
        index = np.where(shared, np.argsort(order)[found], ids.size)
        terms = {kind: terms_among(settings, data, kind, index, index < fluid) for kind in KINDS}
    bonds, *others = terms.values()
    return Structure(box, ranges, ids[order], bonds, None, *others), order


def _surface(height: np.ndarray, spacing: float) -> float:
    """The mean height of the highest layer."""
    return float(height[highest_layer(height, spacing)].mean())


def _check_walls_are_normal_to_z(settings: Settings, data: DataFile, solid: np.ndarray) -> None:
    low, high = data.bounds.T
    box = Box(tuple(low), tuple(high - low), (True,) * 3)
    slabs = [open_slab(box, k, data.position[:, ~solid], data.position[:, solid]) for k in range(3)]
    widths = [(high - low) * share for low, high, share in slabs]
    widest = int(np.argmax(widths))
    rules.require(
        widths[widest] <= widths[2],
        f"{_name(settings)}: its walls are normal to {AXES[widest]}, but jaxmop's own walls must "
        f"be normal to z. For others, {_SOLIDS}",
    )


def _warn_of_empty_slabs(settings: Settings, data: DataFile) -> None:
    """Walls that are fixes leave no atoms in a data file, only a space along the box's faces."""
    reach = max((pair.cutoff for pair in settings.pair), default=0.0)
    for axis, (low, high), x in zip(AXES, data.bounds, data.position, strict=True):
        x = np.sort((x - low) % (high - low))
        empty, chance = high - low - x[-1] + x[0], 20 * (high - low) / x.size
        if empty > max(chance, 2 * np.diff(x).max(initial=0), 0.1 * reach):
            warnings.warn(
                f"{_name(settings)}: its atoms leave an empty slab of {empty:.3g} nm at the "
                f"boundary along {axis}, which is periodic here. If that is meant, set boundary = "
                f'"p p p". If walls such as fix wall/lj93 stood there, {_ATTACH}',
                JaxmopWarning,
                stacklevel=2,
            )


def _walls(
    settings: Settings, data: DataFile, order: np.ndarray, fluid: int, velocity: np.ndarray
) -> tuple[Crystal, WallState]:
    assert settings.data is not None and settings.walls is not None
    position, types = data.position[:, order[fluid:]], data.types[order[fluid:]]
    labels = data.labels["atom"]
    top = position[2] > np.median(data.position[2, order[:fluid]])
    mobile = ~np.isin(types, numbers_of(settings.data.rigid_types, labels))
    rules.require(
        (top & ~mobile).any() and (~top & ~mobile).any(),
        "data.rigid_types: there must be a wall above the fluid and one below it (along z), each "
        f"with rigid atoms. For other walls, {_SOLIDS}",
    )
    ends = np.argsort(order)[data.bonds] - fluid
    used = (ends[0] >= 0) & mobile.any()
    springs = ends[:, used]
    rules.require(
        np.unique(data.topology["bond"].types[used]).size <= 1,
        f"{_name(settings)}: the walls have several bond types, but jaxmop's own can have one. To "
        f"keep them, {_SOLIDS}",
    )
    rules.require(
        np.isin(np.flatnonzero(mobile), springs).all(),
        f"{_name(settings)}: some wall atoms are neither rigid nor bonded, and jaxmop's own walls "
        f"are held by springs alone. List their types in data.rigid_types to freeze them, or "
        + _SOLIDS,
    )
    for key in settings.walls.unset if mobile.any() else ():
        raise InputError(f"walls.{key}: missing; walls need it unless all their atoms are rigid")
    low, high = data.bounds.T
    box = Box(tuple(low), tuple(high - low), (True, True, False))
    length = settings.walls.bond_length or min(atom_spacing(box, position), _WIDEST_LATTICE)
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
    bath = np.isin(types, numbers_of(settings.data.thermostat_types, labels))
    crystal = Crystal(
        position - origin[:, top.astype(int)], top, mobile, bath, springs.astype(np.int32)
    )
    return crystal, WallState(
        np.zeros_like(position), relative * mobile, origin, None, np.zeros(())
    )


def start_from_data(settings: Settings) -> tuple[Structure, State]:
    """Velocities are on the step. With walls z is open; otherwise all axes are periodic."""
    assert settings.data is not None
    data = load_data(settings)
    species, labels = data.species, data.labels["atom"]
    solid = ~np.array([settings.is_fluid(name) for name in settings.species])[species]
    rules.require(not solid.all(), "species: none of the atoms belongs to a fluid species")
    if solid.any():
        _check_walls_are_normal_to_z(settings, data, solid)
    elif settings.boundary is None:
        _warn_of_empty_slabs(settings, data)
    rules.require(
        solid.any() == (settings.walls is not None),
        "walls: give [[solid]], [walls] or data.rigid_types if, and only if, the data file has "
        "atoms of a "
        "species with fluid = false",
    )
    given = (*settings.data.rigid_types, *settings.data.thermostat_types)
    roles = numbers_of(given, labels)
    rules.require(
        len(set(roles)) == len(given) and np.isin(roles, data.types[solid]).all(),
        "data: rigid_types and thermostat_types must be distinct types of wall atoms in the file",
    )
    low, high = data.bounds.T
    box = Box(tuple(low.tolist()), tuple((high - low).tolist()), (True, True, not solid.any()))
    rules.require(
        settings.periodic in (None, box.periodic),
        'boundary: jaxmop\'s own engine has "p p f" between walls of atoms, and "p p p" without. '
        f'For "{settings.boundary}", give the walls as [[solid]], or {_ATTACH}',
    )
    structure, order = arrange(settings, box, data.ids, species, data)
    if data.velocity is not None:
        velocity = data.velocity[:, order]
    else:
        rules.require(
            (settings.walls and not settings.walls.unset)
            or settings.active_stages[0].temperature is not None,
            f"{_name(settings)}: it has no Velocities, so the first stage needs a temperature",
        )
        mass = np.array([s.mass for s in settings.species.values()])[species[order]]
        velocity = thermal_velocities(
            mass, starting_temperature(settings), np.random.default_rng(settings.seed)
        )

    fluid, walls = structure.fluid_atoms, None
    if solid.any():
        crystal, walls = _walls(settings, data, order, fluid, velocity)
        structure = replace(structure, crystal=crystal)
    return structure, State(
        data.position[:, order[:fluid]], velocity[:, :fluid], None, walls, np.zeros((), np.int32)
    )
