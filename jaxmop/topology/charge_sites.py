"""The virtual sites of four-site water, as the moved charges that our engine can integrate."""

from dataclasses import replace

import numpy as np

from jaxmop.forces.formula_terms import FormulaPairs
from jaxmop.forces.sites import Sites
from jaxmop.forces.typed_pairs import TypedLennardJones
from jaxmop.settings.checks import require
from jaxmop.space.box import Box
from jaxmop.topology.molecules import Labels, Molecules, with_entries
from jaxmop.topology.sorting import Sorted, feels, sort


def _is_four_site_water(molecules: Molecules) -> bool:
    """Return True if each site has only a charge, and lies on the bisector at an uncharged atom.

    Whether a formula acts on the sites is left to the proof of the forces.
    """
    construction, *others = molecules.sites
    if others or construction.rule != "average" or len(construction.numbers) != 3:
        return False
    sites, owners, *_ = construction.atoms
    typed = [law for law in molecules.pairs if isinstance(law, TypedLennardJones)]
    return not (
        np.ptp(construction.numbers[1:]) > 1e-7
        or molecules.charge[owners].any()
        or any(feels(law, molecules.mass.size)[sites].any() for law in typed)
        or any(np.isin(term.atoms, sites).any() for term in molecules.bonded)
    )


def _without_sites(molecules: Molecules) -> Molecules:
    """Return the real atoms. Each site's charge is on its first parent."""
    is_real = ~molecules.is_site
    numbers = is_real.cumsum() - 1
    sites, owners, *_ = molecules.sites[0].atoms
    charge = molecules.charge.copy()
    charge[owners] = charge[sites]
    held = molecules.constraints

    def of_real_atoms(law: TypedLennardJones | FormulaPairs) -> TypedLennardJones | FormulaPairs:
        if isinstance(law, TypedLennardJones):
            return replace(law, types=law.types[is_real])
        return replace(law, of_atoms={name: each[is_real] for name, each in law.of_atoms.items()})

    return replace(
        molecules,
        labels=Labels(*(labels[is_real] for labels in molecules.labels)),
        mass=molecules.mass[is_real],
        charge=charge[is_real],
        pairs=[of_real_atoms(law) for law in molecules.pairs],
        excluded=numbers[molecules.excluded[:, is_real[molecules.excluded].all(axis=0)]],
        bonded=[
            with_entries(term, np.ones(term.atoms.shape[1], bool), numbers)
            for term in molecules.bonded
        ],
        constraints=held and held._replace(pairs=numbers[held.pairs]),
        sites=(),
    )


def with_charge_sites(molecules: Molecules, box: Box) -> Sorted:
    """Return a system that is all fluid, as the engine runs it: without any virtual site."""
    if not molecules.sites:
        system = sort(molecules, np.ones(molecules.mass.size, bool), box)
    else:
        require(
            _is_four_site_water(molecules),
            "atoms: of virtual sites, jaxmop's engine can move only those of four-site water, such "
            "as TIP4P. jaxmop.attach can measure any.",
        )
        real = np.flatnonzero(~molecules.is_site)
        system = sort(_without_sites(molecules), np.ones(real.size, bool), box)
        order = real[system.order]
        numbers = np.zeros(molecules.mass.size, np.int32)
        numbers[order] = np.arange(order.size)
        (construction,) = molecules.sites
        sites = Sites(numbers[construction.atoms[1:]], 2 * construction.numbers[1, 0])
        system = system._replace(topology=replace(system.topology, sites=sites), order=order)
    held = system.topology.constraints
    constraints = held and held._replace(are_chains=False)
    return system._replace(topology=replace(system.topology, constraints=constraints))
