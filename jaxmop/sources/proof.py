"""The proof that our forces are those of GROMACS or OpenMM, and that the frames fit the system."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmop.constants import COULOMB
from jaxmop.errors import InputError
from jaxmop.forces import mesh_size
from jaxmop.forces.bonds import Bonds
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import ForceField
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.lists import Lists
from jaxmop.measure.misfit import TOLERANCE, Misfit, step_at_cutoff
from jaxmop.measure.programs import compiled
from jaxmop.settings.checks import require
from jaxmop.space import neighbours
from jaxmop.space.cell import Cell
from jaxmop.space.layout import Layout
from jaxmop.space.points import Coordinates
from jaxmop.topology.compiler import compile_forces
from jaxmop.topology.molecules import Molecules
from jaxmop.topology.sorting import Sorted
from jaxmop.topology.topology import Ewald, Topology

_UNIT_FORCE = COULOMB / 0.1**2  # between unit charges 1 Å apart
_FEWEST_CONSTRAINTS = 300  # that show the time step above the noise of a thermostat
_MESH_ERRORS = 3  # times the estimate of the program's mesh's error are allowed


class ProgramMesh(NamedTuple):
    """The mesh of another program's Ewald sum."""

    shape: tuple[int, ...]
    order: int

    def accuracy(self, ewald: Ewald, charges: Float[np.ndarray, " atoms"], cell: Cell) -> float:
        """Return the error that it is expected to have, in the sense of `Ewald.accuracy`."""
        assert ewald.alpha is not None
        sides = cell.edges.diagonal()
        spacing = float((sides / self.shape).max())
        error = mesh_size.force_error(charges, sides.prod(), spacing, ewald.alpha, self.order)
        return float(COULOMB * error / _UNIT_FORCE)


class _Found(NamedTuple):
    force: Array
    need: Array  # the sizes that the neighbour lists needed


def _lengths(frame: StoredFrame, pairs: Int[np.ndarray, "2 pairs"]) -> Float[np.ndarray, " pairs"]:
    assert frame.cell is not None
    lines = frame.position[:, pairs[1]] - frame.position[:, pairs[0]]
    return np.asarray(np.linalg.norm(frame.cell.minimum_images(lines), axis=0))


def require_same_atoms(molecules: Molecules, frame: StoredFrame, name: str) -> None:
    """Refuse a frame of more or fewer atoms, or one in which the molecules are torn apart."""
    count = frame.position.shape[1]
    require(
        count == molecules.mass.size,
        f"{name} has {count:,} atoms, but the topology has {molecules.mass.size:,}. The stress "
        "needs every atom of the system that was run, with its solvent and any virtual sites.",
    )
    require(np.isfinite(frame.position).all(), f"{name} has positions that are not finite")
    assert frame.cell is not None
    require((frame.cell.edges.diagonal() > 0).all(), f"{name} has no periodic box")
    torn = []
    if (held := molecules.constraints) is not None:
        torn.append(held.pairs[:, abs(_lengths(frame, held.pairs) / held.lengths - 1) > 0.3])
    for term in molecules.bonded:
        if isinstance(term, Bonds):
            stretch = _lengths(frame, term.atoms) - term.length
            torn.append(term.atoms[:, (stretch > 0.3) & (term.stiffness * stretch**2 > 2000)])
    for pairs in (each for each in torn if each.size):
        i, j = pairs[:, 0]
        raise InputError(
            f"{name} does not fit the topology: atoms {i + 1} and {j + 1} are bonded in "
            f"{molecules.labels.molecule_names[i]}, but lie {_lengths(frame, pairs)[0]:.3g} nm "
            "apart. The frames are of other atoms or in another order, or they have been rotated "
            "without their box."
        )


def require_leapfrog(molecules: Molecules, frame: StoredFrame, timestep: float, name: str) -> None:
    """Refuse velocities that have not brought the atoms here in one such step.

    A constrained distance was the same a step before, so `Δv·r = |Δv|² Δt/2` for its two atoms.
    """
    if (held := molecules.constraints) is None or held.lengths.size < _FEWEST_CONSTRAINTS:
        return
    assert frame.cell is not None and frame.velocity is not None
    i, j = held.pairs
    lines = frame.cell.minimum_images(frame.position[:, j] - frame.position[:, i])
    turning = frame.velocity[:, j] - frame.velocity[:, i]
    if not turning.any():
        return
    shown = 2 * (turning * lines).sum() / (turning**2).sum()
    require(
        abs(shown / timestep - 1) < 0.2,
        f"{name}: by its constraints, the velocities at step {frame.step} are {shown / 2:.2g} ps "
        f"behind the positions. With the time step of {timestep:g} ps they should be half a step "
        "behind. The frames are of a run with another time step or integrator.",
    )


def _internal_forces(layout: Layout, field: ForceField, position: Array) -> _Found:
    where = Coordinates(position, jnp.zeros_like(position))
    lists = neighbours.build(field, layout, where).trimmed()
    return _Found(Configuration.of(field, lists, where).forces().internal, lists.need)


def forces_at(
    topology: Topology, position: Float[np.ndarray, "3 atoms"]
) -> Float[np.ndarray, "3 atoms"]:
    """Return the forces within a fluid, where nothing measures it."""
    lists = Lists(compile_forces(topology, "mixed"), position)
    program = compiled(_internal_forces, 1, is_short=True)
    found = lists.submit(lambda layout: program(layout, lists.field_on_device, position))()
    return np.asarray(found.force, float)


class ProgramProof:
    """Compares the forces on the fluid's atoms, and raises where they differ."""

    def __init__(
        self, program: str, molecules: Molecules, system: Sorted, mesh: ProgramMesh | None
    ) -> None:
        self._program = program
        self._molecules = molecules
        self._topology = system.topology
        self._fluid = system.order[: system.topology.fluid_atoms]
        self._mesh = mesh
        self._frames = 0
        self._usual = 0.0
        self._largest = 0.0

    def __str__(self) -> str:
        return (
            f"Our forces on the fluid equal {self._program}'s own to {self._usual:.1e} of their "
            f"size (root mean square), and to {self._largest:.1e} on the worst atom, in the worst "
            f"of {self._frames} frame(s)."
        )

    def _mesh_error(self, frame: StoredFrame) -> float:
        """Return the error that the program's mesh and ours are expected to give to a force."""
        ewald = self._topology.coulomb
        charges = self._topology.charges
        if not isinstance(ewald, Ewald) or charges is None:
            return 0.0
        assert frame.cell is not None
        theirs = 0.0 if self._mesh is None else self._mesh.accuracy(ewald, charges, frame.cell)
        return _UNIT_FORCE * (ewald.accuracy + theirs)

    def compare(
        self,
        frame: StoredFrame,
        ours: Float[np.ndarray, "3 fluid_atoms"],
        theirs: Float[np.ndarray, "3 atoms"],
    ) -> None:
        """Compare our forces, in our order, with those on all atoms in the program's."""
        is_real = ~self._molecules.is_site[self._fluid]
        atoms = self._fluid[is_real]
        misfit = Misfit.of(ours[:, is_real].T, theirs[:, atoms].T, floor=1e-3)
        allowed = TOLERANCE + _MESH_ERRORS * self._mesh_error(frame) / misfit.size
        step = 0.0
        if not misfit.is_within(allowed):  # perhaps only because of pairs right at a cutoff
            step = 3 * step_at_cutoff(compile_forces(self._topology, "mixed"))
        if not misfit.is_within(allowed, step):
            worst = atoms[misfit.error.argmax()]
            labels = self._molecules.labels
            raise InputError(
                f"At step {frame.step}, our forces differ from {self._program}'s by "
                f"{misfit.usual:.1e} of their size, where {allowed:.1e} is allowed. The worst is "
                f"atom {worst + 1} ({labels.names[worst]} in {labels.residue_names[worst]}), by "
                f"{misfit.error.max():.1e}. Something acts there that jaxmop has not understood, "
                "or the forces have been changed since they were read. So no stress is given."
            )
        self._frames += 1
        self._usual = max(self._usual, misfit.usual)
        self._largest = max(self._largest, float(misfit.error.max()))
