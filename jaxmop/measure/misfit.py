"""How far our forces are from those of another program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxmop.forces.coulomb import Charged
from jaxmop.forces.field import ForceField
from jaxmop.forces.formula_terms import FormulaPairs
from jaxmop.forces.potentials import Mixture, Tabulated
from jaxmop.forces.typed_pairs import TypedLennardJones

TOLERANCE = 5e-4  # of the usual force; tables and float32 need up to a fifth of it
_SAMPLED_ATOMS = 300  # on each side of a law whose parameters differ from atom to atom


def usual_size(magnitudes: np.ndarray) -> float:
    """Return the root mean square, capped so that a few overlapping atoms do not decide it."""
    acting = magnitudes[magnitudes > 0]
    cap = 3 * np.quantile(acting, 0.9, method="lower") if acting.size else 0
    return float(np.sqrt(np.mean(np.minimum(magnitudes, cap) ** 2)))


def step_at_cutoff(field: ForceField) -> float:
    """Return the force that a pair gains or loses if rounding moves it across its cutoff."""
    largest = 0.0
    with jax.enable_x64(True):
        for interaction in field.interactions:
            law: PyTree = interaction.potential
            scale = 1.0
            if isinstance(law, Charged):
                law = law.law
                scale = float(np.max(np.asarray(field.charges) ** 2))
            if isinstance(law, Mixture):
                law = law.laws
            if isinstance(law, Tabulated):
                ends = np.asarray(law.tables.slopes).sum(0).reshape(law.tables.low.size, -1)[:, -1]
            else:
                r = np.asarray(law.cutoff, float) * (1 - 1e-6)
                if isinstance(law, TypedLennardJones | FormulaPairs):
                    i, j = (
                        jnp.linspace(atoms.start, atoms.stop - 1, _SAMPLED_ATOMS, dtype=jnp.int32)
                        for atoms in (interaction.first, interaction.second)
                    )
                    law = law.between(i[:, None], j[None], field.charges)
                    r = np.full((i.size, j.size), r)
                ends = r * np.asarray(law.force_over_r(jnp.asarray(r * r)))
            largest = max(largest, scale * float(np.abs(ends).max()))
    return largest


class Misfit(NamedTuple):
    """Each atom's error in its force, over the usual force or its own, whichever is larger."""

    error: Float[np.ndarray, " atoms"]
    size: float  # the usual force

    @classmethod
    def of(
        cls,
        actual: Float[np.ndarray, "atoms components"],
        expected: Float[np.ndarray, "atoms components"],
        floor: float = 0.0,
    ) -> "Misfit":
        """Compare two sets of forces. Those below `floor` are round-off."""
        magnitudes = np.linalg.norm(expected, axis=1)
        size = max(usual_size(magnitudes), floor)
        error = np.linalg.norm(actual - expected, axis=1) / np.maximum(magnitudes, size or 1e-6)
        return cls(np.nan_to_num(error, nan=np.inf), size)

    @property
    def usual(self) -> float:
        return float(np.sqrt(np.mean(self.error**2)))

    def is_within(self, allowed: float, step: float = 0.0) -> bool:
        """Return True if all but a few atoms agree closely. Those may differ by `step` more."""
        rest = np.sort(self.error)
        if rest.size and rest[-1] > 10 * allowed:
            few = 4 + rest.size // 500
            if rest[-1] <= 10 * allowed + step / (self.size or np.inf):
                rest = rest[: max(rest.size - few, 0)]
        return bool(rest.max(initial=0) <= 10 * allowed and rest @ rest <= allowed**2 * rest.size)

    def is_from_stale_lists(self, actual: np.ndarray, expected: np.ndarray) -> bool:
        """Return True if the misfit looks like missing pairs, which are few or weak.

        A changed law would move the forces in proportion.
        """
        change = (actual - expected).ravel()
        aligned = (change @ expected.ravel()) ** 2 > 0.5 * (change @ change) * (expected**2).sum()
        return not aligned and bool(self.usual < 0.02 or np.mean(self.error > TOLERANCE) < 0.1)
