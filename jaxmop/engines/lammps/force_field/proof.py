"""The proof that our forces within the fluid are those that move LAMMPS's atoms.

The external force is whatever else changes an atom's momentum. Budgets therefore close even if a
force is missing, and this is the check that stands in for them. It has two links: a copy of the
simulation has the live run's forces, and we have those of the copy's fluid.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxmop.constants import COULOMB
from jaxmop.engines.lammps.force_field.causes import cause_of, straight_dihedral
from jaxmop.engines.lammps.force_field.reference import Reference, at_snapshot
from jaxmop.engines.lammps.force_field.system import FluidSystem
from jaxmop.engines.lammps.instance.copies import Copy
from jaxmop.engines.lammps.instance.snapshot import Snapshot
from jaxmop.errors import InputError, UnstableError
from jaxmop.measure.misfit import TOLERANCE, Misfit, step_at_cutoff, usual_size

_UNKNOWN_SOLVER = 0.03  # is allowed between the live run and a copy with another solver
_STALE = (
    "Some of LAMMPS's forces lack pairs that are within the cutoff, most likely because its "
    "neighbour lists are rebuilt too seldom. The stress includes those pairs. Use neigh_modify "
    "every 1 delay 0 check yes."
)
_NEAR_WALLS = (
    "The forces from the atoms outside the fluid are random or keep changing, and few of the "
    "fluid's atoms are beyond their reach. So our forces were proved against a copy of the "
    "simulation, and hardly against the live run."
)


class Agreement(NamedTuple):
    """The worst of some comparisons, over the usual force."""

    proofs: int = 0
    usual: float = 0.0
    largest: float = 0.0
    live: int = 0  # comparisons of the copy with the live run

    def __str__(self) -> str:
        if not self.proofs:
            return (
                "No force within the fluid has been compared with LAMMPS's yet: in the "
                "configurations so far, its atoms were out of each other's range."
            )
        text = (
            f"Our forces within the fluid equal LAMMPS's own to {self.usual:.1e} of their size "
            f"(root mean square), and to {self.largest:.1e} on the worst atom, in the worst of "
            f"{self.proofs} configuration(s)."
        )
        if self.live:
            text += f" The live run's forces and masses were checked at {self.live} step(s)."
        return text


def _mesh_error(system: FluidSystem) -> float:
    """Return the error that our mesh and LAMMPS's together may have in an atom's force."""
    field = system.field
    if "mesh" not in field.parts:
        return 0.0
    error = 3 * system.solver.error
    if field.sites is not None and not field.box.periodic[2]:
        # For a charged slab, LAMMPS's TIP4P forces depend on its vacuum by about this much.
        charges = np.asarray(field.charges)
        volume = 2 * np.prod(field.box.length)
        error += 4 * np.pi * COULOMB * abs(charges.sum()) * abs(charges).max() * 0.01 / volume
    return float(error)


def beyond_walls(system: FluidSystem, live: Snapshot) -> np.ndarray:
    """Return which of the fluid's atoms, by id, feel no short-range force from the others."""
    box = system.structure.box
    inside = np.isin(live.ids, system.setup.fluid.ids)
    points = system.placed(live) - box.lower
    points = np.where(box.periodic, points % box.length % box.length, points)
    walls = KDTree(points[~inside], boxsize=box.period[:, 0])
    return np.asarray(walls.query(points[inside], distance_upper_bound=system.reach)[0] == np.inf)


class Proof:
    """Compares forces, and raises where they differ.

    `forces` returns ours from positions and a strain. `transcript` holds the script's commands.
    """

    def __init__(
        self,
        system: FluidSystem,
        forces: Callable[
            [Float[np.ndarray, "3 atoms"], Float[np.ndarray, "3 3"] | None],
            Float[np.ndarray, "3 atoms"],
        ],
        transcript: Sequence[str] = (),
        agreement: Agreement | None = None,
    ) -> None:
        self.system = system
        self.forces = forces
        self.transcript = transcript
        self.agreement = agreement or Agreement()
        self.doubts: list[str] = []
        self._has_agreed = False

    def _doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)

    def _atom(self, number: int) -> str:
        structure = self.system.structure
        at = np.flatnonzero(structure.ids == number)[0]
        return f"atom {number} of type {next(s.name for s in structure.species if at < s.stop)}"

    def against_copy(self, reference: Reference, is_new: bool = False) -> None:
        """Compare our forces with a copy's. One that `is_new` may differ from the first copy."""
        system = self.system
        before = self.agreement
        position, theirs = system.in_order(reference)
        misfit = Misfit.of(self.forces(position, reference.strain).T, theirs.T)
        allowed = TOLERANCE + (_mesh_error(system) + 1e-9) / (misfit.size or np.inf)
        step = 0 if misfit.is_within(allowed) else 3 * step_at_cutoff(system.field)
        if not misfit.is_within(allowed, step):
            wrong = misfit.error > min(10 * allowed, misfit.error.max() / 2)
            cause = cause_of(system, position, wrong, self.transcript)
            if is_new and self._has_agreed:
                cause = "The forces have changed since the start."
            elif self._has_agreed and not cause:
                cause = "They agreed before, so atoms may have left the range that was tabulated."
            kind = UnstableError if straight_dihedral(system, position, wrong) else InputError
            raise kind(
                f"Our forces within the fluid differ from LAMMPS's by {misfit.usual:.2g} of their "
                f"size, most on {self._atom(system.structure.ids[misfit.error.argmax()])} "
                f"({system.setup.style_commands}). {cause or 'The cause is not known.'}"
            )
        if misfit.size > 1e-9:
            self._has_agreed = True
            self.agreement = before._replace(
                proofs=before.proofs + 1,
                usual=max(before.usual, misfit.usual),
                largest=max(before.largest, float(misfit.error.max())),
            )

    def check_atoms(self, live: Snapshot) -> None:
        """Require that the atoms, their masses, types and charges are those of the start."""
        system = self.system
        ids = system.structure.ids
        count = system.field.fluid_atoms
        if not np.array_equal(np.sort(ids), live.ids):
            raise UnstableError("Atoms have been created or lost, which cannot be measured.")
        rows = np.searchsorted(live.ids, ids[:count])
        mass = np.asarray(system.field.masses)[system.field.atom_species]
        comparisons = [
            ("mass", live.mass[rows] * system.scale.mass, mass),
            ("type", live.types[rows], system.types),
        ]
        if system.field.charges is not None or system.route == "segments":
            comparisons.append(("charge", live.charge[rows] * system.scale.charge, system.charges))
        for name, theirs, ours in comparisons:
            if (wrong := ~np.isclose(theirs, ours, 1e-6, 0)).any():
                raise InputError(
                    f"The {name} of {self._atom(ids[wrong.argmax()])} has changed since the "
                    "measurement began."
                )

    def against_live(self, live: Snapshot, copy: Copy | None, is_fresh: bool) -> None:
        """Compare the live run with a copy, if there is one, and the copy with our forces.

        `is_fresh` says that LAMMPS has just built its lists, as it has when a run begins.
        """
        system = self.system
        self.check_atoms(live)
        if copy is None:
            return
        asked = partial(at_snapshot, setup=system.setup, solver=system.solver, scale=system.scale)
        if (reference := copy.ask(partial(asked, live=live))) is None:
            return
        self.against_copy(reference)
        actual = live.force if live.energy is None else live.energy
        if actual is None:
            return
        assert reference.whole is not None
        inside = np.isin(live.ids, reference.ids)
        actual, expected = (x.reshape(inside.sum(), -1) for x in (actual[inside], reference.whole))
        allowed = TOLERANCE if system.solver.is_known else _UNKNOWN_SOLVER
        floor = 1e-4 * usual_size(np.linalg.norm(reference.force, axis=0)) / system.scale.force
        misfit = Misfit.of(actual, expected, floor if live.energy is None else 0.0)
        self.agreement = self.agreement._replace(live=self.agreement.live + 1)
        if misfit.is_within(allowed):
            return
        far = np.ones(len(actual), bool) if inside.all() else beyond_walls(system, live)
        if not far.all() and Misfit(misfit.error[far], misfit.size).is_within(allowed):
            if far.mean() < 0.1:
                self._doubt(_NEAR_WALLS)
            return
        if (
            not is_fresh
            and live.links == system.links
            and misfit.is_from_stale_lists(actual, expected)
        ):
            self._doubt(_STALE)
            return
        if self.agreement.live > 1 or copy.is_exact:
            changed = "bonds or exclusions" if live.links != system.links else "forces"
            cause = f"The {changed} have changed since the start."
        else:
            cause = (
                "On several ranks or threads the copy comes from a restart file, which has lost "
                "something. Use one rank, or for an instance pass those commands as force_field."
            )
        raise InputError(
            f"The {'forces' if live.energy is None else 'energies'} in the live run differ from "
            f"those that were read by {misfit.usual:.2g} of their size at step {live.step}, most "
            f"on {self._atom(reference.ids[(misfit.error * far).argmax()])}. {cause}"
        )
