"""Everything that is summed over a stretch of time, each declared once.

An array on the grid has the shape `[..., species?, x, y, z, columns]`. Any array may have leading
dimensions, such as one for bins of time and one for samples, which all then have alike.

A run that measures slopes keeps some sums again, under keys with a prefix:

    instant:KEY              the sum as the sampled configurations alone estimate it
    response(PARAMETER):KEY  the slope of that estimate, in an ensemble that is not normalised
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxmop.constants import AXES
from jaxmop.mop.quantities import (
    GRID_AXES,
    CellSums,
    ChargeSums,
    Columns,
    ContentSums,
    CrossingSums,
    ForceSums,
    LeverSums,
    NoiseSums,
    PushSums,
)

C = TypeVar("C", bound=Columns)
PARTS = ("bonded", "constraint", "mesh")  # of the force through a face, besides that of pairs
_SLOPE = "free_energy_slope"
INSTANT = "instant:"
_RESPONSE = "response("


class Location(Enum):
    FACES = "faces"  # there is one array for each family of faces
    CELLS = "cells"
    SYSTEM = "system"


@dataclass
class Declaration:
    """Where a sum lies, and what its array holds."""

    place: Location
    columns: type[Columns] | None = None  # on the grid
    by_species: bool = False
    component_axis: int | None = None  # of a vector of the whole system, counted from the end
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = self.name or name


class OfSystem(Declaration):
    """A sum over the whole system. As an attribute it is its array, or None if there is none."""

    def __init__(self, component_axis: int | None = None) -> None:
        super().__init__(Location.SYSTEM, component_axis=component_axis)

    def __get__(self, sums: "Sums | None", owner: type) -> Any:
        return self if sums is None else sums.get(self.name)


class InCells(Declaration, Generic[C]):
    """A sum in each cell. As an attribute it is its named columns, or None if there is none."""

    def __init__(self, columns: type[C], by_species: bool = False) -> None:
        super().__init__(Location.CELLS, columns, by_species)
        self._view = columns

    def __get__(self, sums: "Sums", owner: type) -> C | None:
        return self._view(sums[self.name]) if self.name in sums else None


class OnFaces(Declaration, Generic[C]):
    """A sum on each face. As an attribute it is a function of the faces' normal, 0, 1 or 2."""

    def __init__(self, columns: type[C], name: str, by_species: bool = False) -> None:
        super().__init__(Location.FACES, columns, by_species, name=name)
        self._view = columns

    def __get__(self, sums: "Sums", owner: type) -> Callable[[int], C | None]:
        def on_family(normal: int) -> C | None:
            key = face_key(self.name, normal)
            return self._view(sums[key]) if key in sums else None

        return on_family


class Entry(NamedTuple):
    """What one array of some `Sums` is."""

    key: str  # under which it is stored
    declaration: Declaration
    normal: int | None  # of its faces
    prefix: str = ""  # of the key

    @property
    def is_on_grid(self) -> bool:
        return self.declaration.place is not Location.SYSTEM

    def columns(self, array: Any) -> Columns:
        assert self.declaration.columns is not None, f"{self.key} does not lie on the grid"
        return self.declaration.columns(array)


@jax.tree_util.register_pytree_node_class
class Sums(Mapping[str, Any]):
    """Named NumPy or JAX arrays that add: those of two stretches of time give those of both.

    Read them as attributes. As a mapping it has the bare arrays, under their stored keys.
    Walls come in the order bottom, top. Unless a comment says otherwise, a sum is over samples.
    """

    steps = OfSystem()  # of stored frames, one for each sample
    samples = OfSystem()  # instants at which the forces and the cells were read
    time = OfSystem()  # over which crossings were counted

    crossings = OnFaces(CrossingSums, "crossing", by_species=True)  # over that time
    carried_charges = OnFaces(ChargeSums, "carried", by_species=True)  # likewise
    # The same two for unit time, from the atoms in thin cells. They stand in for sparse frames.
    passing = OnFaces(CrossingSums, "passing", by_species=True)
    passing_charges = OnFaces(ChargeSums, "passing_charges", by_species=True)
    forces = OnFaces(ForceSums, "pair")  # all of those within the fluid
    bonded_forces = OnFaces(ForceSums, "bonded")  # these three are parts of them
    constraint_forces = OnFaces(ForceSums, "constraint")
    mesh_forces = OnFaces(ForceSums, "mesh")
    charges = InCells(ChargeSums, by_species=True)
    lever = InCells(LeverSums)
    gain = InCells(ContentSums)  # from the start of the time to its end
    # Where the forces of every step have replaced those of the samples: what the samples alone
    # gave to each cell beyond that. It has no power.
    sampling_noise = InCells(PushSums)

    fluid_temperature = OfSystem()  # over steps
    virial = OfSystem(-1)  # [3]: the diagonal of the pressure times the volume
    momentum_flux = OfSystem(-1)  # [3]: likewise, with the flow of the whole fluid
    flight_excess = OfSystem(-1)  # [3]: m v² of the molecules' flights, less that on the step
    turning_excess = OfSystem(-1)  # [3]: likewise, of the atoms about their molecules' centres
    box_sizes = OfSystem()  # [4], over steps: the three areas and the volume of a changing box
    box_shear = OfSystem()  # [3, 3]: the strain that such a box has gained

    gap = OfSystem()  # over steps: between the walls that the native engine builds
    wall_speed = OfSystem()  # over steps: of those walls, if it changes
    wall_force = OfSystem(-2)  # [3, 2], over steps: of the fluid on those walls
    wall_temperature = OfSystem()  # [2], over steps
    thermostat_power = OfSystem()  # [2], over steps
    wall_normal = OfSystem(-1)  # [3]: one along the normal of any plane walls
    wall_height = OfSystem()  # [2]: of the innermost layer; NaN for a wall without atoms
    wall_velocity = OfSystem(-2)  # [3, 2]: of that layer
    wall_load = OfSystem(-2)  # [3, 2]: the force of the fluid on each wall
    surface_heat = OfSystem()  # [walls]: m v²/3k of that layer, about its mean velocity
    surface_atoms = OfSystem()  # [walls]: how many of its atoms vibrate, less one
    round_wall_radius = OfSystem()  # of the layer of a tube or a particle that faces the fluid
    round_wall_doubt = OfSystem()  # how much that depends on which atoms were taken for the layer
    round_wall_velocity = OfSystem()  # of that layer, along the axis

    # Over pairs of instants that are 1, 2, 4, ... records of the fluid's whole momentum apart.
    impulse_square = OfSystem(-2)  # [3, lags]: the square of the change in momentum
    impulse_pairs = OfSystem()  # [lags]: the number of pairs
    impulse_time = OfSystem()  # [lags]: the time between them

    # What the program that moves the atoms has itself reported, to check the fields against.
    reported_samples = OfSystem()
    reported_kt = OfSystem()
    reported_mass = OfSystem()
    reported_virial = OfSystem()  # a third of its trace

    # These exist only until their block is closed.
    kicks = InCells(PushSums)  # over steps: changes of momentum that no force explains
    wall_kicks = OfSystem(-2)  # [3, 2], over steps: the walls' share of those
    axis_temperatures = OfSystem(-1)  # [3]: about the velocity of the whole fluid
    unbalanced_forces = OnFaces(ForceSums, "unbalanced")  # from the atoms' virials alone
    net_forces = InCells(PushSums)  # that those must add up to
    forces_on_walls = InCells(PushSums)  # the part of them that acts on wall atoms

    # An analysis adds these to the total of its blocks.
    face_noise = OnFaces(NoiseSums, "noise")
    noise = InCells(NoiseSums)

    _cells = Declaration(Location.CELLS, CellSums, by_species=True, name="cells")
    _slope = Declaration(Location.SYSTEM, name=_SLOPE)

    def __init__(self, arrays: Mapping[str, Any] | None = None, /, **more: Any) -> None:
        self._arrays = {**(arrays or {}), **more}
        for key in self._arrays:
            entry_of(key)

    @property
    def cells(self) -> CellSums:
        return CellSums(self["cells"])

    @property
    def slopes(self) -> dict[str, Any]:
        """The slope of the potential energy in each parameter for which it is measured."""
        return {
            entry.key.removeprefix(f"{_SLOPE}(")[:-1]: array
            for entry, array in self.entries()
            if entry.declaration.name == _SLOPE
        }

    @property
    def responding(self) -> list[str]:
        """The parameters to which the response of the sums is measured."""
        return [name for name in self.slopes if f"{response_prefix(name)}samples" in self]

    def under(self, prefix: str) -> "Sums":
        """Return the sums whose keys have this prefix, without it."""
        chosen = self.select(lambda entry: entry.prefix == prefix)
        return Sums({key.removeprefix(prefix): array for key, array in chosen.items()})

    def prefixed(self, prefix: str) -> "Sums":
        return Sums({prefix + key: array for key, array in self.items()})

    def of_instants(self) -> "Sums":
        """Return the sums with the estimates of the sampled configurations in their places."""
        return self.under("") | self.under(INSTANT)

    def __getitem__(self, key: str) -> Any:
        return self._arrays[key]

    def __contains__(self, key: object) -> bool:
        return key in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"Sums({', '.join(self)})"

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        keys = tuple(sorted(self))
        return [self[key] for key in keys], keys

    @classmethod
    def tree_unflatten(cls, keys: Sequence[str], arrays: Sequence[Any]) -> "Sums":
        return cls(dict(zip(keys, arrays, strict=True)))

    def _require_alike(self, other: "Sums") -> None:
        if unshared := self.keys() ^ other.keys():
            raise ValueError(f"Only one of these sums has {', '.join(sorted(unshared))}")

    def __add__(self, other: "Sums") -> "Sums":
        self._require_alike(other)
        return self.map(lambda entry, array: array + other[entry.key])

    def __sub__(self, other: "Sums") -> "Sums":
        self._require_alike(other)
        return self.map(lambda entry, array: array - other[entry.key])

    def __or__(self, other: Mapping[str, Any]) -> "Sums":
        """Return these sums with those of `other`, which replace any of the same key."""
        return Sums({**self, **other})

    def __ror__(self, other: Mapping[str, Any]) -> "Sums":
        return Sums({**other, **self})

    def including(self, more: Mapping[str, Any]) -> "Sums":
        """Add on the host, in double precision. A sum that one side lacks counts as zero there."""
        return self | {
            key: np.add(self.get(key, 0), array, dtype=np.float64) for key, array in more.items()
        }

    def total(self, axis: int | Sequence[int] | None = None) -> "Sums":
        """Add up over some of the leading dimensions, or over all of them."""
        leading = range(np.ndim(self.samples))
        axes = tuple(leading[k] for k in np.atleast_1d(leading if axis is None else axis))
        return self.map(lambda _, array: array.sum(axes)) if axes else self

    def entries(self) -> Iterator[tuple[Entry, Any]]:
        return ((entry_of(key), array) for key, array in self._arrays.items())

    def map(self, function: Callable[[Entry, Any], Any]) -> "Sums":
        return Sums({entry.key: function(entry, array) for entry, array in self.entries()})

    def map_on_grid(self, function: Callable[[Entry, Any], Any]) -> "Sums":
        """Change the arrays that lie on the grid, and keep the others."""
        return self.map(lambda entry, array: function(entry, array) if entry.is_on_grid else array)

    def select(self, is_kept: Callable[[Entry], bool]) -> "Sums":
        return Sums({entry.key: array for entry, array in self.entries() if is_kept(entry)})

    def without(self, *names: str) -> "Sums":
        """Leave out the sums of these attributes, on every family of faces."""
        dropped = [vars(Sums)[name].name for name in names]
        return self.select(lambda entry: entry.declaration.name not in dropped)

    def with_external(self, push: PushSums) -> "Sums":
        """Return these sums with more external force, and power, on the first species' atoms."""
        cells = CellSums(np.array(self.cells.array))
        cells.external_force[0] += push.force
        if cells.has_energy:
            cells.external_power[0] += push.power
        return self | Sums(cells=cells.array)

    def of_whole_system(self) -> "Sums":
        return self.select(lambda entry: not entry.is_on_grid)

    def exchanged(self, order: Sequence[int]) -> "Sums":
        """Return the same sums with the old axis `order[k]` as axis `k`."""
        arrays = {}
        for entry, array in self.entries():
            key = entry.key
            if entry.declaration.component_axis is not None:
                array = array.take(np.array(order), entry.declaration.component_axis)
            elif entry.is_on_grid:
                xp = array.__array_namespace__()
                array = xp.moveaxis(array, [GRID_AXES[k] for k in order], GRID_AXES)
                array = entry.columns(array).exchanged(order).array
            if entry.normal is not None:
                key = entry.prefix + face_key(entry.declaration.name, order.index(entry.normal))
            arrays[key] = array
        return Sums(arrays)


def face_key(name: str, normal: int) -> str:
    return f"{name}_{AXES[normal]}"


def crossing_key(normal: int) -> str:
    return face_key("crossing", normal)


def carried_key(normal: int) -> str:
    return face_key("carried", normal)


def pair_key(normal: int, part: str = "pair") -> str:
    return face_key(part, normal)


def noise_key(normal: int | None) -> str:
    """Return the key of the noise on a family of faces, or with None of that in the cells."""
    return "noise" if normal is None else face_key("noise", normal)


def slope_key(parameter: str) -> str:
    return f"{_SLOPE}({parameter})"


def response_prefix(parameter: str) -> str:
    return f"{_RESPONSE}{parameter}):"


@cache
def entry_of(key: str) -> Entry:
    """Return what is stored under this key. It must have been declared."""
    if key.startswith((INSTANT, _RESPONSE)):
        plain = key.rpartition(":")[2]
        return entry_of(plain)._replace(key=key, prefix=key.removesuffix(plain))
    for declaration in vars(Sums).values():
        if not isinstance(declaration, Declaration):
            continue
        if declaration.place is Location.FACES:
            for normal in range(3):
                if key == face_key(declaration.name, normal):
                    return Entry(key, declaration, normal)
        elif key.partition("(")[0] == declaration.name:
            return Entry(key, declaration, None)
    raise KeyError(f'No sum is declared as "{key}"')
