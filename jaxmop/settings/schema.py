"""The top level of the settings, and the tables under it, which `tables.py` defines.

Checks that span several keys are in `rules.py` and `run_rules.py`.
"""

import copy
from typing import Annotated, Literal

from pydantic import (
    Field,
    PlainValidator,
)

from jaxmop.settings.courses import Course
from jaxmop.settings.kinds import (
    Count,
    Document,
    Duration,
    Keyword,
    Length,
    Name,
    Table,
    Time,
    Whole,
    boundary_flags,
    default_to,
)
from jaxmop.settings.tables import (
    Bend,
    Bond,
    Box,
    Coulomb,
    Data,
    External,
    Fluid,
    Grid,
    Grooves,
    ManyBody,
    Mixing,
    Pair,
    Pattern,
    ReducedUnits,
    Region,
    Solid,
    Species,
    Stage,
    Stripes,
    Torsion,
    Walls,
    Water,
)

__all__ = [
    "FORMAT_VERSION",
    "FROM_OPENMM",
    "MAX_ATOMS",
    "MAX_MEMBERS",
    "MAX_STEPS",
    "Bend",
    "Bond",
    "Box",
    "Coulomb",
    "Data",
    "External",
    "Fluid",
    "Grid",
    "Grooves",
    "ManyBody",
    "Pair",
    "Pattern",
    "ReducedUnits",
    "Region",
    "Settings",
    "Solid",
    "Species",
    "Stage",
    "Stripes",
    "Torsion",
    "Walls",
    "Water",
]

FORMAT_VERSION = 1
MAX_ATOMS = 10_000_000
MAX_STEPS = 2_000_000_000
MAX_MEMBERS = 10_000
FROM_OPENMM = "from OpenMM"  # in the digest of atoms that bring their own forces


LammpsUnits = Literal["metal", "real", "lj", "si", "cgs", "micro", "nano", "electron"]


class Settings(Table):
    """Validated settings of a simulation or an analysis. They cannot be changed.

    Make them with `load_settings`, which also makes a changed copy. Each key of the TOML file is an
    attribute. A table such as `[fluid]` is an object with attributes in turn, and a list of tables
    such as `[[stage]]` is a tuple. Quantities are floats in nm, ps, u, K and kJ/mol.

    Attributes:
        timestep: The time step in ps.
        seed: The seed of the starting configuration and of the thermostats.
        species: The mass, charge and role of each species, by name.
        pair: The pair potentials.
        stage: The stages of a run, in order.
        grid: The faces on which stress is measured, or None to have them chosen.

    Example:
        >>> settings = jaxmop.load_settings("couette", {"timestep": "4 fs"})
        >>> isinstance(settings, jaxmop.Settings)
        True
        >>> settings.timestep
        0.004
        >>> settings.steps(100.0)
        25000
    """

    format_version: Annotated[Count, Field(le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Annotated[Whole, Field(lt=2**63)] = 1
    timestep: Time
    precision: Annotated[Literal["mixed", "double", "single"], Keyword] = "mixed"
    checkpoint_every: Time = default_to("250 ps")
    skin: Length | None = None
    start_from: str | None = None
    replicas: Annotated[Count, Field(le=MAX_MEMBERS)] | None = None
    fork_after: Duration | None = None
    exclude_bonded: Annotated[Whole, Field(le=3)] = 1
    scale_14: Annotated[float, Field(ge=0, le=1)] | None = None
    lammps_units: Annotated[LammpsUnits, Keyword] | None = None
    boundary: Annotated[str, PlainValidator(boundary_flags)] | None = None
    lj_units: ReducedUnits | None = None
    species: Annotated[dict[Name, Species], Field(max_length=256, default_factory=dict)]
    pair: tuple[Pair, ...] = ()
    mixing: Mixing | None = None
    many_body: tuple[ManyBody, ...] = ()
    external: tuple[External, ...] = ()
    bond: tuple[Bond, ...] = ()
    angle: tuple[Bend, ...] = ()
    dihedral: tuple[Torsion, ...] = ()
    improper: tuple[Torsion, ...] = ()
    coulomb: Coulomb | None = None
    water: Water | None = None
    fluid: Fluid | None = None
    box: Box | None = None
    walls: Walls | None = None
    solid: tuple[Solid, ...] = ()
    data: Data | None = None
    atoms: str | None = None  # the digest of atoms that were given in Python
    model: str | None = None  # the digest of the state of a `Model` from which the run starts
    stage: tuple[Stage, ...] = ()
    grid: Grid | None = None

    def steps(self, duration: float) -> int:
        """Return the nearest number of steps in `duration` ps: at least one, unless it is zero."""
        return max(round(duration / self.timestep), int(duration > 0))

    def known_as(self, name: str) -> str:
        """Return the name by which pairs, many-body terms and solids know a species."""
        species = self.species.get(name)
        return species.like if species and species.like else name

    @property
    def known_names(self) -> list[str]:
        """The names that pairs and many-body terms may use."""
        return list(dict.fromkeys(map(self.known_as, self.species)))

    def is_fluid(self, name: str) -> bool:
        """Return whether a species belongs to the fluid, and not to a wall or a solid."""
        solids = [species for solid in self.solid for species in solid.species]
        if self.walls is not None:
            solids.append(self.walls.species or "")
            solids.append(self.walls.stripes.species if self.walls.stripes else "")
        if name in solids or self.known_as(name) in solids:
            return False
        return name not in self.species or self.species[name].fluid is not False

    def species_in(self, solid: Solid) -> list[str]:
        """Return the species that a solid names, and those that are like them."""
        return [name for name in self.species if {name, self.known_as(name)} & set(solid.species)]

    def fluids_named(self, names: tuple[str, ...]) -> list[str]:
        """Return the fluid's species that have these names or are like them. No name means all."""
        return [
            name
            for name in filter(self.is_fluid, self.species)
            if not names or {name, self.known_as(name)} & set(names)
        ]

    def solids_in(self, stage: Stage) -> tuple[Solid, ...]:
        """Return the solids as they move in this stage."""
        return tuple(solid.moving_as(stage.solid.get(solid.name)) for solid in self.solid)

    @property
    def first_solids(self) -> tuple[Solid, ...]:
        """The solids as they move when the run begins."""
        return self.solids_in(self.active_stages[0]) if self.active_stages else self.solid

    @property
    def solids_of_all_stages(self) -> tuple[Solid, ...]:
        """Each solid in every way that it moves."""
        each = (solid for stage in self.active_stages for solid in self.solids_in(stage))
        return tuple(each) or self.solid

    @property
    def has_only_rigid_solids(self) -> bool:
        return all(solid.is_rigid for solid in self.solids_of_all_stages)

    def courses_in(self, stage: Stage) -> dict[str, Course]:
        """Return the drives that change during a stage, by their keys within it."""
        values = dict(stage)
        for solid in self.solids_in(stage):
            values |= {f"solid.{solid.name}.{key}": value for key, value in solid}
        return {key: value for key, value in values.items() if isinstance(value, Course)}

    def species_of(self, term: ManyBody) -> tuple[str, ...]:
        """Return the species on which a many-body term acts. By default, those of the fluid."""
        fluids = map(self.known_as, filter(self.is_fluid, self.species))
        return term.species or tuple(dict.fromkeys(fluids))

    @property
    def is_placed(self) -> bool:
        """Whether the start is made of given atoms, solids and regions, and not by `[walls]`."""
        fluid = self.fluid or self.water
        return bool(self.solid or self.atoms or (fluid and fluid.region and not self.walls))

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        """Whether each axis is periodic, or None if `boundary` is not set."""
        return tuple(word[0] == "p" for word in self.boundary.split()) if self.boundary else None

    @property
    def active_stages(self) -> tuple[Stage, ...]:
        """The stages whose duration is above zero."""
        return tuple(stage for stage in self.stage if stage.duration > 0)

    def to_document(self) -> Document:
        """Return the settings as the tables of a TOML file, with the defaults filled in."""
        document = _pruned_table(self.model_dump(exclude_none=True))
        if self.walls:
            for key in self.walls.unset:
                del document["walls"][key]
        for table, term in zip(document.get("many_body", ()), self.many_body, strict=True):
            if term.parameters:
                table["parameters"] = copy.copy(term.parameters)
        return document


def _pruned_table(table: Document) -> Document:
    """Return a table without its empty lists and tables."""
    return {key: _pruned(value, key) for key, value in table.items() if value not in ((), {})}


def _pruned(value: object, key: str = "") -> object:
    """Return a value as a user would write it. Some lists of one entry become that entry."""
    if isinstance(value, dict):
        return _pruned_table(value)
    if not isinstance(value, list | tuple):
        return value
    if len(value) == 1 and key in ("species", "count", "lammps_type"):
        return value[0]
    return [_pruned(part) for part in value]
