"""The names of a system's atoms and molecules, from its `Topology` or else from their masses."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxmop.settings.elements import symbol_of
from jaxmop.topology.molecules import Labels


def _molecule_numbers(
    joined: Sequence[Int[np.ndarray, "n entries"]], atoms: int
) -> Int[np.ndarray, " atoms"]:
    links = [rows[k : k + 2] for rows in joined for k in range(len(rows) - 1)]
    ends = np.hstack([np.zeros((2, 0), int), *links])
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), shape=(atoms, atoms))
    return np.asarray(connected_components(graph, directed=False)[1])


def _formula(symbols: Iterable[str]) -> str:
    counts = sorted(Counter(symbol for symbol in symbols if symbol != "site").items())
    return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in counts)


def labels_of(
    topology: Any, mass: Float[np.ndarray, " atoms"], joined: Sequence[Int[np.ndarray, "n entries"]]
) -> Labels:
    """Return the labels. Atoms are of one molecule if an entry of `joined` has both.

    Without a topology, each molecule is one residue that is named by its formula, such as H2O.
    An atom whose mass is that of no common element is X.
    """
    molecules = _molecule_numbers(joined, mass.size)
    members = np.split(molecules.argsort(kind="stable"), np.bincount(molecules).cumsum()[:-1])
    if topology is None or topology.getNumAtoms() != mass.size:
        masses, kinds = np.unique(mass, return_inverse=True)
        names = np.array([symbol_of(m) or "X" if m else "site" for m in masses])[kinds]
        formulas = np.array([_formula(names[atoms]) or "X" for atoms in members])[molecules]
        return Labels(names, formulas, molecules, formulas, molecules)
    atoms = list(topology.atoms())
    residue_names = np.array([atom.residue.name for atom in atoms])
    residues = np.array([atom.residue.index for atom in atoms])
    molecule_names = np.array(
        [residue_names[each[0]] if np.ptp(residues[each]) == 0 else "chain" for each in members]
    )
    names = np.array([atom.name for atom in atoms])
    return Labels(names, residue_names, residues, molecule_names[molecules], molecules)
