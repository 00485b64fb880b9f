"""Choosing some atoms of a system, in the selection language of MDAnalysis."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxmop.errors import InputError
from jaxmop.formats.trajectories import require_mdanalysis
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.settings.checks import require
from jaxmop.topology.molecules import Molecules


def _by_text(molecules: Molecules, text: str, frame: StoredFrame) -> np.ndarray:
    require_mdanalysis("openmm")
    import MDAnalysis
    from MDAnalysis.lib.mdamath import triclinic_box

    labels = molecules.labels
    _, firsts, residues = np.unique(labels.residues, return_index=True, return_inverse=True)
    universe = MDAnalysis.Universe.empty(
        residues.size,
        n_residues=firsts.size,
        atom_resindex=residues,
        residue_segindex=np.zeros(firsts.size, int),
        trajectory=True,
    )
    attributes = {
        "names": labels.names,
        "masses": molecules.mass,
        "charges": molecules.charge,
        "resnames": labels.residue_names[firsts],
        "resids": np.arange(1, firsts.size + 1),
        "moltypes": labels.molecule_names[firsts],
        "molnums": labels.molecules[firsts],
    }
    for name, values in attributes.items():
        universe.add_TopologyAttr(name, values)
    assert frame.cell is not None
    universe.atoms.positions = 10 * frame.position.T
    universe.dimensions = triclinic_box(*(10 * frame.cell.edges.T))
    try:
        return np.asarray(universe.select_atoms(text).indices)
    except (MDAnalysis.SelectionError, AttributeError, ValueError) as error:
        raise InputError(f'fluid: MDAnalysis cannot select "{text}": {error}') from None


def selected(
    molecules: Molecules, selection: str | Sequence[int], frame: StoredFrame
) -> Bool[np.ndarray, " atoms"]:
    """Return which atoms a text selects in this frame, or which have these indices."""
    count = molecules.mass.size
    if isinstance(selection, str):
        indices = np.arange(count) if selection == "all" else _by_text(molecules, selection, frame)
        residues = ", ".join(list(dict.fromkeys(molecules.labels.residue_names))[:30])
        require(indices.size, f'fluid: "{selection}" selects no atom. The residues are {residues}.')
    else:
        indices = np.asarray(selection)
        require(
            indices.dtype.kind in "iu" and np.all((indices >= 0) & (indices < count)),
            f"fluid: expected a selection, or the indices of atoms from 0 to {count - 1}",
        )
    return np.isin(np.arange(count), indices)
