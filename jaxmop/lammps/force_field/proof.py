"""The proof that our forces within the fluid are LAMMPS's own, atom by atom.

The external force is whatever else changes an atom's momentum. Budgets therefore close even if a
force is missing, and this is the check that stands in for them.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmop.constants import COULOMB
from jaxmop.errors import InputError
from jaxmop.forces.field import ForceField
from jaxmop.forces.potentials import Mixture
from jaxmop.lammps.force_field.system import FluidSystem
from jaxmop.lammps.force_field.terms import ACCURACY

TOLERANCE = 5e-4  # of the root mean square force; tables and float32 need up to a fifth of it


class Agreement(NamedTuple):
    """The worst of some comparisons, over the root mean square force."""

    proofs: int = 0
    usual: float = 0.0
    largest: float = 0.0

    def __str__(self) -> str:
        return (
            f"Our forces within the fluid equal LAMMPS's own to {self.usual:.1e} of their size "
            f"(root mean square), and to {self.largest:.1e} on the worst atom, in the worst of "
            f"{self.proofs} configuration(s)."
        )


def _step_at_cutoff(field: ForceField) -> float:
    """The force that a pair gains or loses if rounding moves it across its cutoff."""
    largest = 0.0
    with jax.enable_x64(True):
        for interaction in field.interactions:
            law, scale = interaction.potential, 1.0
            if hasattr(law, "law"):
                law, scale = law.law, float(np.max(np.asarray(field.charges) ** 2))
            law = law.laws if isinstance(law, Mixture) else law  # type: ignore[assignment]
            if tables := getattr(law, "tables", None):
                ends = np.asarray(tables.slopes).sum(0).reshape(tables.low.size, -1)[:, -1]
            else:
                r = np.asarray(law.cutoff, float) * (1 - 1e-6)
                ends = r * np.asarray(law.force_over_r(jax.numpy.asarray(r * r)))  # type: ignore[attr-defined]
            largest = max(largest, scale * float(np.abs(ends).max()))
    return largest


def _mesh_error(field: ForceField) -> float:
    """Ours and LAMMPS's, in an atom's force."""
    error = 3 * ACCURACY * COULOMB / 0.1**2
    if field.sites is not None and not field.box.periodic[2]:
        # For a charged slab, LAMMPS's TIP4P forces depend on its vacuum by about this much.
        charges, volume = np.asarray(field.charges), 2 * np.prod(field.box.length)
        error += 4 * np.pi * COULOMB * abs(charges.sum()) * abs(charges).max() * 0.01 / volume
    return float(error)


def prove(
    system: FluidSystem, ours: np.ndarray, theirs: np.ndarray, before: Agreement
) -> Agreement:
    """Raises unless they agree."""
    field, error = system.field, np.linalg.norm(ours - theirs, axis=0)
    size, usual = (float(np.sqrt(np.mean(x**2))) for x in (np.linalg.norm(theirs, axis=0), error))
    allowed = TOLERANCE * size + 1e-9
    if "mesh" in field.parts:
        allowed += _mesh_error(field)
    # All but a few atoms must agree closely. Those few may have a pair just at a cutoff.
    few = 4 + error.size // 500
    slack = 0 if error.max() <= 10 * allowed else 3 * _step_at_cutoff(field)
    rest = np.sort(error)[: max(error.size - few, 0)] if slack else error
    if not (error.max() <= 10 * allowed + slack and (rest**2).sum() <= allowed**2 * error.size):
        worst = int(np.nan_to_num(error, nan=np.inf).argmax())
        species = next(s.name for s in field.species if worst < s.stop)
        styles = [f"{k}_style {s}" for k, s in system.setup.styles.items() if s != "none"]
        cause = (
            "The forces have changed since the start, or an atom has left the range of a table."
            if before.proofs
            else "The fluid has forces that are not between pairs or bonded atoms: many-body, "
            "random, or dependent on velocity or orientation. Leave such atoms out of its group."
        )
        raise InputError(
            f"Our forces within the fluid differ from LAMMPS's by {usual / (size or 1):.2g} of "
            f"their size, most on atom {system.structure.ids[worst]} of type {species} "
            f"({', '.join(styles)}). {cause}"
        )
    size = size or 1.0
    return Agreement(
        before.proofs + 1,
        max(before.usual, usual / size),
        max(before.largest, float(error.max()) / size),
    )
