"""Quantities: a number and a unit, never an expression. Pint is asked only about single names."""

import difflib
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING

from jaxmop.errors import InputError

if TYPE_CHECKING:  # slow to load
    import pint


@dataclass(frozen=True)
class Kind:
    """A physical dimension, with its name in messages, its internal unit and an example."""

    name: str
    unit: str  # internal
    example: str


LENGTH = Kind("a length", "nm", "0.34 nm")
TIME = Kind("a time", "ps", "250 ps")
WALL_TIME = Kind("a time", "s", "11.5 h")
MASS = Kind("a mass", "u", "39.95 u")
ENERGY = Kind("an energy", "u nm^2 / ps^2", "1.67e-21 J")
TEMPERATURE = Kind("a temperature", "K", "100 K")
PRESSURE = Kind("a pressure", "u / nm / ps^2", "4 MPa")
SPEED = Kind("a speed", "nm / ps", "100 m/s")
STIFFNESS = Kind("a stiffness", "u / ps^2", "46.8 N/m")
FORCE = Kind("a force", "u nm / ps^2", "0.05 pN")
ACCELERATION = Kind("an acceleration", "nm / ps^2", "1e12 m/s^2")
RATE = Kind("a rate", "/ ps", "16.4 / ps")
ANGLE = Kind("an angle", "rad", "109.47 deg")
BENDING = Kind("an energy per squared angle", "u nm^2 / ps^2 / rad^2", "75.9 kcal/mol/rad^2")
WAVE_NUMBER = Kind("an inverse length", "/ nm", "2.8 / nm")
CHARGE = Kind("a charge", "e", "-0.8476 e")
SURFACE_CHARGE = Kind("a charge per area", "e / nm^2", "-0.05 C/m^2")
ELECTRIC_FIELD = Kind("an electric field", "u nm / ps^2 / e", "0.1 V/nm")
DAMPING = Kind("a pressure per speed", "u / nm^2 / ps", "6.5e5 Pa s/m")


class Quantity(float):
    """A value in internal units that remembers how it was written."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Quantity":
        # Rounded, so that every spelling of a value gives the same bits.
        quantity = super().__new__(cls, f"{value:.12g}")
        quantity.text = text
        return quantity

    @property
    def unit(self) -> str:
        """The unit as it was written."""
        return _NUMBER.sub("", self.text, count=1).strip()

    @property
    def number(self) -> float:
        """The number as it was written."""
        return float(_NUMBER.findall(self.text)[0])


_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_FACTOR = re.compile(r"\s*([*/]?)\s*([^\W\d]+|°)(?:(?:\^|\*\*)?([+-]?[1-9])(?!\d))?", re.UNICODE)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_MARKS = str.maketrans("−–‐‑·⋅", "----**")
_ALIASES = {"Angstrom": "angstrom", "Ang": "angstrom", "Kcal": "kcal", "mole": "mol", "ev": "eV"}
_ALIASES["°"] = "degree"
_DEGREES = re.compile(
    r"(?:°|\bdeg(?:rees?)?)[\s_.]*(K|C|F|kelvins?|celsius|centigrade|fahrenheit)\b",
    re.IGNORECASE,
)
_SCALES = {"K": "kelvin", "C": "degC", "F": "degF"}
_COMMON = {
    name.lower(): name
    for names in (
        "nm angstrom nanometre metre fs ps ns femtosecond picosecond nanosecond second minute hour",
        "amu dalton g kg mol kelvin celsius J kJ kcal eV meV joule Pa kPa MPa GPa pascal bar atm",
        "N pN nN newton degree radian volt",
    )
    for name in names.split()
}


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _tidy(text: str) -> str:
    """Return the text with plain signs, powers and spaces in place of typographic ones."""
    raised = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: "^" + m[0].translate(_SUPERSCRIPTS), text)
    plain = unicodedata.normalize("NFKC", raised.replace("º", "°")).translate(_MARKS)
    return " ".join("".join(c for c in plain if unicodedata.category(c) != "Cf").split())


def _is_unit(name: str) -> bool:
    return bool(_registry().parse_unit_name(name))


def _factors(text: str) -> list[tuple[str, int]]:
    """Return the names and small whole powers of a product such as `kcal/mol/Å^2`."""
    text = re.sub(r"^1\s*(?=/)", "", text)
    text = _DEGREES.sub(lambda match: _SCALES[match[1][0].upper()], text)
    factors = []
    at = 0
    while at < len(text):
        factor = _FACTOR.match(text, at)
        if factor is None:
            raise ValueError("write one number and its unit, with no arithmetic or brackets")
        name = _ALIASES.get(factor[2], factor[2])
        factors.append((name, int(factor[3] or 1) * (-1 if factor[1] == "/" else 1)))
        at = factor.end()
    return factors


def _product(factors: Iterable[tuple[str, int]]) -> "pint.Unit":
    unit = _registry().Unit("")
    for name, power in factors:
        unit *= _registry().Unit(name) ** power
    return unit


def _angles(unit: "pint.Unit") -> float:
    """Return the power of the radian in a unit. Pint takes an angle for a pure number."""
    powers = dict(_registry().Quantity(1, unit).to_root_units().unit_items())
    return float(powers.get("radian", 0))  # type: ignore[arg-type]


def _other_cases(name: str) -> list[str]:
    """Return the units that differ from this name at most in their capitals."""
    cases: Iterable[str] = (name, name.lower(), name.capitalize())
    if len(name) <= 4:
        cases = map("".join, itertools.product(*zip(name.lower(), name.upper(), strict=False)))
    return [case for case in dict.fromkeys(cases) if _is_unit(case)]


def _readings(factors: list[tuple[str, int]], kind: Kind, only_unknown: bool) -> list[list[str]]:
    """Return the ways to recapitalise the names that give a unit of this kind, one of each size."""
    choices = [[n] if only_unknown and _is_unit(n) else _other_cases(n) for n, _ in factors]
    by_size: dict[str, list[str]] = {}
    for names in itertools.islice(itertools.product(*choices), 256):
        with suppress(ValueError, TypeError, AttributeError):
            powers = [(name, power) for name, (_, power) in zip(names, factors, strict=True)]
            by_size.setdefault(f"{_convert(1.0, powers, kind):.9g}", list(names))
    return list(by_size.values())


def _spelt(factors: list[tuple[str, int]], kind: Kind) -> list[tuple[str, int]]:
    """Return the factors with wrong capitals mended, where only one unit can be meant."""
    typed = [name for name, _ in factors]
    unknown = [k for k, name in enumerate(typed) if not _is_unit(name)]
    if not unknown:
        return factors
    readings = _readings(factors, kind, only_unknown=True)
    # Someone who types "Mpa" tells capitals apart, so the prefix is as meant.
    deliberate = [
        names
        for names in readings
        if all(typed[k].istitle() and names[k][0] == typed[k][0] for k in unknown)
    ]
    for candidates in (readings, deliberate):
        if len(candidates) == 1:
            return [(name, power) for name, (_, power) in zip(candidates[0], factors, strict=True)]
    name = typed[unknown[0]]
    near = [names[unknown[0]] for names in readings]
    near = near or [_COMMON[n] for n in difflib.get_close_matches(name.lower(), _COMMON, 1, 0)]
    hint = " or ".join(f'"{each}"' for each in dict.fromkeys(near))
    raise ValueError(f'"{name}" is not a unit (capitals matter). Did you mean {hint}?')


def _convert(number: float, factors: list[tuple[str, int]], kind: Kind) -> float:
    """Return a number in internal units. A unit may be per mole, and an energy may be in kelvin."""
    registry = _registry()
    unit = _product(factors)
    target = _product(_factors(kind.unit))
    for name, _ in factors:
        single = registry.Unit(name)
        if single.dimensionless and not _angles(single):
            raise ValueError(f'"{name}" is a pure number, which may not scale a unit')
    quantity = registry.Quantity(number, unit)
    if _angles(unit) == _angles(target):
        if quantity.is_compatible_with(target):
            return float(quantity.to(target).magnitude)
        if quantity.is_compatible_with(target / registry.mol):
            return float((quantity / registry.avogadro_constant).to(target).magnitude)
        if kind is ENERGY and unit == registry.kelvin:
            return float((quantity * registry.boltzmann_constant).to(target).magnitude)
    raise ValueError(f"{unit} is not {kind.name}")


def _value(number: float, text: str, kind: Kind) -> float:
    if text == kind.unit:  # Pint takes a third of a second to start
        return number
    factors = _spelt(_factors(text), kind)
    try:
        return _convert(number, factors, kind)
    except ValueError as error:
        hint = ""
        if readings := _readings(factors, kind, only_unknown=False):
            pairs = (zip(names, factors, strict=True) for names in readings)
            changed = dict.fromkeys(f'"{new}"' for p in pairs for new, (old, _) in p if new != old)
            hint = f" (capitals matter). Did you mean {' or '.join(changed)}?"
        if "A" in dict(factors):
            hint = ' ("A" is the ampere; write "Å" or "angstrom")'
        raise ValueError(f"{error}{hint}") from None


@lru_cache(maxsize=1024)
def _parse(text: str, kind: Kind) -> Quantity:
    if len(text) > 100:
        raise ValueError("it is longer than 100 characters")
    text = _tidy(text)
    if "," in text:
        raise ValueError("it has a comma; use a point for decimals and no thousands separator")
    number = _NUMBER.match(text)
    if number is None:
        raise ValueError("it does not start with a finite number")
    rest = text[number.end() :].strip()
    if not rest:
        raise ValueError("it has no unit")
    if rest[0].isdigit() and not re.match(r"1\s*/", rest):
        raise ValueError("it has a space inside the number")
    try:
        value = _value(float(number[0]), rest, kind)
    except (TypeError, AttributeError) as error:  # Pint's own, such as for a product with °C
        raise ValueError(f'"{rest}" cannot be used as a unit') from error
    if not math.isfinite(value):
        raise ValueError("it is too large")
    return Quantity(value, text)


def parse(value: object, kind: Kind) -> Quantity:
    """Return the value in internal units. Raise `ValueError` saying what was expected."""
    if isinstance(value, Quantity):
        return value
    expected = f'expected {kind.name} such as "{kind.example}"'
    if not isinstance(value, str):
        lack = ": it has no unit" if isinstance(value, int | float) else ""
        raise ValueError(f"{expected}, got {value!r:.60}{lack}")
    try:
        return _parse(value, kind)
    except ValueError as error:
        raise ValueError(f'{expected}, got "{value[:60]}": {error}') from None


def internal(text: str) -> float:
    """Convert a quantity to the units that are used inside: nm, ps, u, K, kJ/mol and e.

    `Model.replace` takes plain numbers in these units.

    Args:
        text: A number and its unit, written as in the settings.

    Returns:
        The number in internal units. Kelvins are taken as a temperature, and not as an energy.

    Raises:
        InputError: If the text is not a number with the unit of some setting.

    Example:
        >>> jaxmop.internal("100 m/s")
        0.1
        >>> jaxmop.internal("3.4 angstrom")
        0.34
    """
    kinds = (
        LENGTH,
        TIME,
        MASS,
        TEMPERATURE,
        ENERGY,
        PRESSURE,
        SPEED,
        STIFFNESS,
        FORCE,
        ACCELERATION,
        RATE,
        ANGLE,
        BENDING,
        CHARGE,
        ELECTRIC_FIELD,
    )
    for kind in kinds:
        with suppress(ValueError):
            return float(parse(text, kind))
    raise InputError(f'expected a number and a unit, such as "100 m/s", got {text!r}')


def seconds(limit: str | float | None) -> float:
    """Return the seconds in a number, a time such as "11.5 h", or a clock such as "1-11:30:00"."""
    if limit is None:
        return float("inf")
    days, _, clock = str(limit).strip().rpartition("-")
    parts = [days or "0", *clock.split(":")]
    try:
        if len(parts) == 4 and all(part.isdecimal() for part in parts):
            value: float = sum(
                int(p) * unit for p, unit in zip(parts, (86400, 3600, 60, 1), strict=True)
            )
        else:
            value = parse(limit, WALL_TIME) if isinstance(limit, str) else limit
    except ValueError as error:
        raise InputError(f"max-walltime: {error}") from None
    if not value > 0:
        raise InputError(f"max-walltime: expected a time above zero, got {limit}")
    return value


def as_vector(value: float | tuple[float, ...] | None) -> tuple[float, ...]:
    """Return three components. Settings give all three, or one along x, or none."""
    return value if isinstance(value, tuple) else (value or 0, 0, 0)
