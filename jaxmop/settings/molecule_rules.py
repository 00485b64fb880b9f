"""Checks on bonded terms and charges."""

import math
import re

from jaxmop.settings.checks import require, takes
from jaxmop.settings.schema import FROM_OPENMM, Bend, Settings, Torsion
from jaxmop.settings.units import Quantity

BONDED = ("bond", "angle", "dihedral", "improper")
# The keys that each potential of an angle or a torsion needs.
_KEYS = {
    "harmonic": "stiffness angle",
    "cosine": "stiffness",
    "cosine-squared": "stiffness angle",
    "constraint": "angle",
    "opls": "coefficients",
    "multi/harmonic": "coefficients",
    "periodic": "coefficients multiplicities phases",
}


def _check_angular(table: str, entry: Bend | Torsion) -> None:
    """Check an angle, a dihedral or an improper."""
    key = f"{table}.{entry.name}"
    keys = ["stiffness", "angle"]
    if isinstance(entry, Torsion):
        keys += ["coefficients", "multiplicities", "phases"]
    takes(key, entry, keys, _KEYS[entry.potential])
    if isinstance(entry.stiffness, Quantity):
        is_harmonic = entry.potential == "harmonic"
        is_per_angle = bool(re.search("rad|deg|°", entry.stiffness.text))
        example = '"75.9 kcal/mol/rad^2"' if is_harmonic else '"1.5 kJ/mol"'
        require(is_harmonic == is_per_angle, f"{key}.stiffness: expected such as {example}")
    require(0 <= (entry.angle or 0) <= math.pi + 1e-9, f"{key}.angle: expected 0 to 180 deg")
    if isinstance(entry, Torsion) and entry.potential == "periodic":
        require(
            len(entry.coefficients) == len(entry.multiplicities) == len(entry.phases),
            f"{key}: give as many coefficients as multiplicities and phases",
        )


def check_molecules(settings: Settings) -> None:
    for bond in settings.bond:
        wanted = "" if bond.potential == "constraint" else "stiffness"
        takes(f"bond.{bond.name}", bond, ["stiffness"], wanted)
    for table in BONDED[1:]:
        for entry in getattr(settings, table):
            _check_angular(table, entry)
    require(
        sum(angle.site is not None for angle in settings.angle) <= 1,
        "angle: only one kind may have a site",
    )
    scaled = settings.scale_14 or (settings.coulomb and settings.coulomb.scale_14)
    require(not scaled or settings.exclude_bonded == 3, "scale_14: needs exclude_bonded = 3")
    charged = any(s.charge for name, s in settings.species.items() if settings.is_fluid(name))
    require(
        charged == (settings.coulomb is not None),
        "coulomb: give [coulomb] if, and only if, a species of the fluid has a charge",
    )
    charged |= FROM_OPENMM in (settings.atoms or "")
    for stage in settings.stage:
        require(
            charged or stage.electric_field is None,
            f"stage.{stage.name}.electric_field: the fluid has no charges",
        )
