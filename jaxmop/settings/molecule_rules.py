"""Checks on bonded terms and charges."""

import math
import re

from jaxmop.settings.checks import require, takes
from jaxmop.settings.schema import Settings

BONDED = ("bond", "angle", "dihedral", "improper")
_KEYS = {
    "harmonic": "stiffness angle",
    "cosine": "stiffness",
    "cosine-squared": "stiffness angle",
    "constraint": "angle",
    "opls": "coefficients",
    "multi/harmonic": "coefficients",
    "periodic": "coefficients multiplicities phases",
}


def check_molecules(settings: Settings) -> None:
    for bond in settings.bond:
        takes(
            f"bond.{bond.name}", bond, ["stiffness"], "stiffness" * (bond.potential != "constraint")
        )
    for table in BONDED[1:]:
        keys = ["stiffness", "angle"] + ["coefficients", "multiplicities", "phases"] * (
            table != "angle"
        )
        for entry in getattr(settings, table):
            key = f"{table}.{entry.name}"
            takes(key, entry, keys, _KEYS[entry.potential])
            if entry.stiffness is not None:
                harmonic, per_angle = (
                    entry.potential == "harmonic",
                    re.search("rad|deg|°", entry.stiffness.text),
                )
                example = '"75.9 kcal/mol/rad^2"' if harmonic else '"1.5 kJ/mol"'
                require(harmonic == bool(per_angle), f"{key}.stiffness: expected such as {example}")
            require(
                0 <= (entry.angle or 0) <= math.pi + 1e-9, f"{key}.angle: expected 0 to 180 deg"
            )
            if entry.potential == "periodic":
                require(
                    len(entry.coefficients) == len(entry.multiplicities) == len(entry.phases),
                    f"{key}: give as many coefficients as multiplicities and phases",
                )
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
    for stage in settings.stage:
        require(
            charged or stage.electric_field is None,
            f"stage.{stage.name}.electric_field: the fluid has no charges",
        )
