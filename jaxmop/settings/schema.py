"""The settings, key by key. Checks that span several keys are in `jaxmop.settings.rules`."""

import re
import unicodedata
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
)

from jaxmop.settings import units
from jaxmop.settings.units import Kind, Quantity

FORMAT_VERSION = 1
MAX_ATOMS = 10_000_000
MAX_STEPS = 2_000_000_000


def _text(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_text(part) for part in value]
    return value.text if isinstance(value, Quantity) else value


def _checked(value: object, kind: Kind, sign: str) -> Quantity:
    quantity = units.parse(value, kind)
    if (sign == "positive" and quantity <= 0) or (sign == "zero or more" and quantity < 0):
        raise ValueError(f'expected {kind.name} that is {sign}, got "{quantity.text}"')
    return quantity


def _quantity(kind: Kind, sign: str = "positive") -> PlainValidator:
    return PlainValidator(lambda value: _checked(value, kind, sign))


def _vector(kind: Kind) -> PlainValidator:
    """Three components, or one along x."""

    def parse(value: object) -> Quantity | tuple[Quantity, ...]:
        if not isinstance(value, list | tuple):
            return units.parse(value, kind)
        if len(value) != 3:
            raise ValueError(f"expected {kind.name} along x, or a list of three; got {len(value)}")
        return tuple(units.parse(part, kind) for part in value)

    return PlainValidator(parse)


def _division(value: object) -> Quantity | int:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if isinstance(value, float) and not isinstance(value, Quantity) and value >= 1e3:
        value = int(value) if value.is_integer() else value  # as in 1e9
    if isinstance(value, bool) or not isinstance(value, int):
        return _checked(value, units.LENGTH, "positive")
    if value < 1:
        raise ValueError(f"expected a spacing or a number of cells from 1 up, got {value}")
    return value


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a whole number, got true or false")
    if isinstance(value, str) and not value.strip().isdecimal():
        raise ValueError(f'expected a whole number without separators, got "{value[:60]}"')
    return value


def _name(value: str) -> str:
    controls = any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in value)
    if not value.strip() or len(value) > 100 or controls:
        raise ValueError("expected a name of 1 to 100 characters, on one line")
    return value.strip()


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _lammps_type(value: object) -> int | str:
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, str) and len(value.split()) == 1 and not value.strip()[0].isdigit():
        return _name(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise ValueError(f"expected a whole number from 1 up, or a type label; got {value!r:.60}")
    return value


def _boundary(value: object) -> str:
    words = value.lower().split() if isinstance(value, str) else []
    if len(words) != 3 or not all(re.fullmatch("pp?|[fsm]{1,2}", word) for word in words):
        raise ValueError(f'expected LAMMPS\'s three flags, such as "p p f"; got {value!r:.60}')
    return " ".join(words)


def _keyword(value: object) -> object:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


Written = PlainSerializer(_text)
Keyword = BeforeValidator(_keyword)
Listed = BeforeValidator(_listed)
Name = Annotated[str, AfterValidator(_name)]
Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Types = Annotated[tuple[Annotated[Any, PlainValidator(_lammps_type)], ...], Listed]
Length = Annotated[float, _quantity(units.LENGTH), Written]
Time = Annotated[float, _quantity(units.TIME), Written]
Duration = Annotated[float, _quantity(units.TIME, "zero or more"), Written]
Mass = Annotated[float, _quantity(units.MASS), Written]
Energy = Annotated[float, _quantity(units.ENERGY, "zero or more"), Written]
Temperature = Annotated[float, _quantity(units.TEMPERATURE, "zero or more"), Written]
Stiffness = Annotated[float, _quantity(units.STIFFNESS), Written]
Rate = Annotated[float, _quantity(units.RATE, "zero or more"), Written]
Division = Annotated[float | int, PlainValidator(_division), Written]


def _default(text: str) -> Any:
    return Field(default=text, validate_default=True)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Species(Table):
    mass: Mass
    lammps_type: Types = ()
    fluid: StrictBool | None = None


class Pair(Table):
    name: Name
    between: tuple[Name, Name]
    potential: Annotated[Literal["lj-smoothed", "lj-truncated", "lj-shifted", "custom"], Keyword]
    sigma: Length | None = None
    epsilon: Energy | None = None
    cutoff: Length
    parameters: dict[str, float] = {}


class Bond(Table):
    name: Name
    potential: Annotated[Literal["harmonic", "fene"], Keyword]
    stiffness: Stiffness
    length: Length
    sigma: Length | None = None
    epsilon: Energy | None = None
    lammps_type: Types = ()


class Fluid(Table):
    species: Annotated[tuple[Name, ...], Listed, Field(min_length=1)]
    count: Annotated[tuple[Count, ...], Listed]
    temperature: Temperature | None = None
    width: Length | None = None
    chain_length: Count = 1
    bond: Name | None = None


class Box(Table):
    size: tuple[Length, Length, Length]


class Walls(Table):
    """Frozen walls from a data file leave the springs and the temperature at a plain zero."""

    species: Name | None = None
    cells: tuple[Annotated[Whole, Field(ge=2)], Annotated[Whole, Field(ge=2)]] | None = None
    layers: Annotated[Whole, Field(ge=2)] = 8
    gap: Length | None = None
    bond_length: Length = 0.0
    bond_stiffness: Stiffness = 0.0
    temperature: Temperature = 0.0
    top_temperature: Temperature | None = None
    friction: Rate = _default("16.45 / ps")
    piston_damping: Annotated[float, _quantity(units.DAMPING), Written] = _default("6.5e5 Pa s/m")

    @property
    def unset(self) -> list[str]:
        """The keys that walls with moving atoms need, and these lack."""
        keys = ("bond_length", "bond_stiffness", "temperature")
        return [key for key in keys if not isinstance(getattr(self, key), Quantity)]


AtomStyle = Literal["atomic", "charge", "bond", "angle", "molecular", "full"]


class Data(Table):
    file: str
    rigid_types: Types = ()
    thermostat_types: Types = ()
    atom_style: Annotated[AtomStyle, Keyword] | None = None


class Stage(Table):
    name: Name
    duration: Duration
    pressure: Annotated[float, _quantity(units.PRESSURE, "any"), Written] | None = None
    wall_speed: Annotated[float, _quantity(units.SPEED, "any"), Written] | None = None
    body_force: Annotated[Any, _vector(units.FORCE), Written] | None = None
    body_acceleration: Annotated[Any, _vector(units.ACCELERATION), Written] | None = None
    temperature: Temperature | None = None
    friction: Rate | None = None
    measure: StrictBool = False
    trajectory_every: Time | None = None


class Grid(Table):
    x: Division | None = None
    y: Division | None = None
    z: Division | None = None
    interaction_every: Annotated[Count, Field(le=100_000)] = 20
    energy: StrictBool = False
    follow: Annotated[Literal["x", "y", "z"], Keyword] | None = None
    symmetric: StrictBool = False

    @property
    def divisions(self) -> tuple[float | int | None, ...]:
        return self.x, self.y, self.z


class ReducedUnits(Table):
    sigma: Length
    epsilon: Annotated[float, _quantity(units.ENERGY), Written]
    mass: Mass


LammpsUnits = Literal["metal", "real", "lj", "si", "cgs", "micro", "nano"]


class Settings(Table):
    """Validated settings. Quantities are floats in nm, ps, u, K and kJ/mol."""

    format_version: Annotated[Count, Field(le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Annotated[Whole, Field(lt=2**63)] = 1
    timestep: Time
    precision: Annotated[Literal["mixed", "double", "single"], Keyword] = "mixed"
    checkpoint_every: Time = _default("250 ps")
    skin: Length | None = None
    start_from: str | None = None
    exclude_bonded: Annotated[Whole, Field(le=3)] = 1
    lammps_units: Annotated[LammpsUnits, Keyword] | None = None
    boundary: Annotated[str, PlainValidator(_boundary)] | None = None
    lj_units: ReducedUnits | None = None
    species: Annotated[dict[Name, Species], Field(min_length=1, max_length=256)]
    pair: tuple[Pair, ...] = ()
    bond: tuple[Bond, ...] = ()
    fluid: Fluid | None = None
    box: Box | None = None
    walls: Walls | None = None
    data: Data | None = None
    stage: tuple[Stage, ...] = ()
    grid: Grid | None = None

    def steps(self, duration: float) -> int:
        """The nearest whole number of steps; at least one unless the duration is zero."""
        return max(round(duration / self.timestep), int(duration > 0))

    def is_fluid(self, name: str) -> bool:
        named_wall = self.walls is not None and self.walls.species == name
        return self.species[name].fluid is not False and not named_wall

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        """For each axis, if `boundary` says."""
        return tuple(word[0] == "p" for word in self.boundary.split()) if self.boundary else None

    @property
    def active_stages(self) -> tuple[Stage, ...]:
        return tuple(stage for stage in self.stage if stage.duration > 0)

    def to_document(self) -> dict[str, Any]:
        """As TOML would hold them, with defaults filled in."""
        document: dict[str, Any] = _pruned(self.model_dump(exclude_none=True))
        for key in self.walls.unset if self.walls else ():
            del document["walls"][key]
        return document


def _pruned(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {k: _pruned(v, k) for k, v in value.items() if v not in ((), {})}
    if not isinstance(value, list | tuple):
        return value
    single = len(value) == 1 and key in ("species", "count", "lammps_type")
    return value[0] if single else [_pruned(part) for part in value]
