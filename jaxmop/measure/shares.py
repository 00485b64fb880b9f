"""Each process's share of the fluid: whole molecules, which stay its own wherever they go."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxmop.forces.constraints import Constraints
from jaxmop.forces.field import ForceField
from jaxmop.forces.sites import Sites


def owners(field: ForceField, bodies: np.ndarray, processes: int) -> np.ndarray:
    """The process of each atom. `bodies` numbers the atoms' rigid bodies, with -1 for none."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    inside = np.flatnonzero(bodies >= 0)
    first = inside[np.unique(bodies[inside], return_index=True)[1]]
    links = [np.array([inside, first[np.unique(bodies[inside], return_inverse=True)[1]]])]
    if field.constraints is not None:
        links.append(np.reshape(field.constraints.atoms, (2, -1)))
    if field.sites is not None:
        links += [field.sites.atoms[:2], field.sites.atoms[::2]]
    ends, atoms = np.hstack(links), field.fluid_atoms
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), shape=(atoms, atoms))
    cluster = connected_components(graph, False)[1]
    sizes = np.bincount(cluster)
    return np.asarray(((sizes.cumsum() - sizes) * processes // atoms)[cluster])


def without_forces(field: ForceField, own: np.ndarray) -> ForceField:
    """The atoms in this mask, with their masses, charges and constraints."""
    index = (own.cumsum() - 1).astype(np.int32)
    before = np.r_[0, own.cumsum()].tolist()
    species = tuple(s._replace(start=before[s.start], stop=before[s.stop]) for s in field.species)
    held, sites = field.constraints, field.sites
    if held is not None:
        kept = own[held.atoms[0, 0]]
        parts = index[held.atoms[..., kept]], held.length[:, kept], held.live[:, kept]
        held = Constraints(*parts) if kept.any() else None
    if sites is not None:
        kept = own[sites.atoms[0]]
        sites = Sites(index[sites.atoms[:, kept]], sites.weight) if kept.any() else None
    charges, freedoms = (x if x is None else x[own] for x in (field.charges, field.freedoms))
    bare = replace(field, interactions=(), terms=(), excluded=None, species=species)
    return replace(bare, constraints=held, sites=sites, charges=charges, freedoms=freedoms)
