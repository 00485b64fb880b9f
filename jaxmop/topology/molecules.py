"""A system as GROMACS and OpenMM describe it: atom by atom, in the program's own order.

`sorting.py` sorts it into a fluid and walls, and so into a `Topology`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxmop.forces.dihedrals import Dihedrals
from jaxmop.forces.formula_terms import FormulaPairs
from jaxmop.forces.listed import Listed
from jaxmop.forces.typed_pairs import TypedLennardJones
from jaxmop.forces.virtual_sites import Construction
from jaxmop.topology.topology import CutoffCoulomb, Ewald, FixedDistances

T = TypeVar("T", Listed, Construction)


class Labels(NamedTuple):
    """What each atom is called, and what it belongs to."""

    names: Shaped[np.ndarray, " atoms"]
    residue_names: Shaped[np.ndarray, " atoms"]
    residues: Int[np.ndarray, " atoms"]  # numbered from zero through the whole system
    molecule_names: Shaped[np.ndarray, " atoms"]
    molecules: Int[np.ndarray, " atoms"]  # likewise


@dataclass(frozen=True)
class Molecules:
    """The atoms, and all that acts between them. A virtual site has no mass."""

    labels: Labels
    mass: Float[np.ndarray, " atoms"]
    charge: Float[np.ndarray, " atoms"]
    dielectric: float  # by which the force between any charges is divided
    coulomb: Ewald | CutoffCoulomb | None
    pairs: Sequence[TypedLennardJones | FormulaPairs]
    excluded: Int[np.ndarray, "2 pairs"]  # from all of those, each pair once
    bonded: Sequence[Listed]
    constraints: FixedDistances | None
    sites: Sequence[Construction]

    @property
    def is_site(self) -> Bool[np.ndarray, " atoms"]:
        is_site = np.zeros(self.mass.size, bool)
        for construction in self.sites:
            is_site[construction.atoms[0]] = True
        return is_site

    def whole_molecules(self, is_chosen: Bool[np.ndarray, " atoms"]) -> Bool[np.ndarray, " atoms"]:
        """Return the atoms of every molecule that has a chosen one."""
        return np.isin(self.labels.molecules, self.labels.molecules[is_chosen])


def with_entries(
    term: T, kept: Bool[np.ndarray, " entries"], numbers: Int[np.ndarray, " atoms"]
) -> T:
    """Return a term with only some of its entries, whose atoms get new `numbers`."""

    def chosen(value: object) -> object:
        if isinstance(value, dict):
            return {name: chosen(part) for name, part in value.items()}
        is_for_each = isinstance(value, np.ndarray) and value.shape[-1:] == kept.shape
        return np.asarray(value)[..., kept] if is_for_each else value

    changes = {field.name: chosen(getattr(term, field.name)) for field in fields(term)}
    changes["atoms"] = numbers[term.atoms[:, kept]].astype(np.int32)
    return replace(term, **changes)  # type: ignore[arg-type]


class Series(NamedTuple):
    """Dihedrals whose energy is `Σ cosines[n] cos nφ + sines[n] sin nφ`."""

    atoms: Int[np.ndarray, "4 entries"]
    coefficients: Float[np.ndarray, "2 orders entries"]  # of the cosines, and of the sines

    @classmethod
    def periodic(
        cls, atoms: np.ndarray, strength: np.ndarray, order: np.ndarray, phase: np.ndarray
    ) -> "Series":
        """Return the series of `k (1 + cos(nφ − φ₀))`."""
        rows = np.abs(order).astype(int)
        coefficients = np.zeros((2, rows.max() + 1, order.size))
        waves = strength * np.array([np.cos(phase), np.sign(order) * np.sin(phase)])
        coefficients[:, rows, np.arange(order.size)] = waves
        coefficients[0, 0] += strength
        return cls(atoms, coefficients)

    @classmethod
    def ryckaert_bellemans(cls, atoms: np.ndarray, c: Float[np.ndarray, "6 entries"]) -> "Series":
        """Return the series of `Σ c[n] cosⁿ(φ − π)`."""
        powers = [np.polynomial.chebyshev.poly2cheb(row) for row in np.diag((-1.0) ** np.arange(6))]
        cosines = np.transpose([np.pad(row, (0, 6 - row.size)) for row in powers]) @ c
        return cls(atoms, np.stack([cosines, 0 * cosines]))


def as_dihedrals(series: Sequence[Series]) -> list[Listed]:
    """Return one term for all series, if there are any, with one entry for each four atoms."""
    if not series:
        return []
    atoms, entry = np.unique(
        np.hstack([each.atoms for each in series]), axis=1, return_inverse=True
    )
    orders = max(each.coefficients.shape[1] for each in series)
    padded = [np.pad(c, ((0, 0), (0, orders - c.shape[1]), (0, 0))) for _, c in series]
    total = np.zeros((2, orders, atoms.shape[1]))
    np.add.at(total.T, entry.ravel(), np.concatenate(padded, axis=2).T)
    return [Dihedrals(atoms, total[0], total[1], "dihedral.periodic")]
