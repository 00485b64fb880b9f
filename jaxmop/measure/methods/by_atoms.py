"""Stress from each atom's force and virial, whatever the force field.

The virials go onto the faces. What each cell's net force then leaves over is removed by the
smallest change, once for each block. The manual's page on the method says what is exact in that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmop.measure.instant import Tables, fields_on
from jaxmop.measure.probe import Probe
from jaxmop.measure.programs import compiled
from jaxmop.measure.rigid import RigidBodies
from jaxmop.measure.steps.cutting import Steps
from jaxmop.measure.steps.motion import VOIGT
from jaxmop.measure.steps.window_program import Window
from jaxmop.measure.steps.windows import WindowAnalyser
from jaxmop.mop import sharp, virials
from jaxmop.mop.grid import Grid
from jaxmop.mop.quantities import GRID_AXES, PushSums
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import Sums, pair_key


class _Atoms(NamedTuple):
    """The atoms whose virials count, at a sample."""

    position: Float[np.ndarray, "3 atoms"]
    force: Float[np.ndarray, "3 atoms"]
    virial: Float[np.ndarray, "3 3 atoms"]
    velocity: Float[np.ndarray, "3 atoms"]
    is_wall: Float[np.ndarray, " atoms"]  # one or zero


def _tallies(rows: Float[np.ndarray, "10 atoms"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the forces, the virials as tensors, and the energies, as `Steps.atoms` holds them."""
    force, virial, (energy,) = np.split(rows, [3, 9])
    return force.copy(), virial[VOIGT], energy


def _deposit(probe: Probe, has_constraints: bool, atoms: _Atoms) -> Tables:
    """Put the virials on the faces, and the forces that those must add up to in the cells."""
    grid = probe.grid
    place = grid.locate(jnp.asarray(atoms.position))
    power = (atoms.virial * atoms.velocity).sum(1, keepdims=True)
    faces = virials.face_sums(grid, place, jnp.concatenate([atoms.virial, power], axis=1))
    force = grid.components(place, jnp.asarray(atoms.force)).T
    if has_constraints:
        faces = virials.rounded(grid, place, faces, force)
    keys = [pair_key(k, "unbalanced") for k in grid.families]
    tables = dict(
        zip(keys, faces, strict=True),
        net_forces=sharp.cell_sums(grid, place, force),
        forces_on_walls=sharp.cell_sums(grid, place, force * atoms.is_wall[:, None]),
    )
    return probe.shaped(tables)


def _balance(grid: Grid, tables: list[Array], net: Array) -> list[Array]:
    """Change the faces' sums by as little as makes each cell's outflow its `net` force."""
    flat = [sharp.as_table(grid, table) for table in tables]
    closed = fields_on(grid).balanced(grid, flat, sharp.as_table(grid, net))
    return [table[: grid.size].reshape(net.shape) for table in closed]


def _net_power(sums: Sums, grid: Grid) -> Float[np.ndarray, "x y z"]:
    """Return the power that the forces within the fluid must bring to each cell."""
    assert sums.gain is not None
    rate = sums.samples / sums.time
    power = rate * sums.gain.energy - sums.cells.external_power.sum(0)
    for k in grid.normals:
        forces = sums.forces(k)
        crossings = sums.crossings(k)
        assert forces is not None and crossings is not None
        flux = forces.power + rate * crossings.energy_flux.sum(0)
        power -= flux - np.roll(flux, -1, k)
    return np.asarray(power)


class ByAtoms:
    """Puts the virials of this process's atoms on the faces, as the source hands them over.

    `bodies` numbers the atoms' rigid bodies, with -1 for none.
    """

    def __init__(self, analyser: WindowAnalyser, bodies: Int[np.ndarray, " atoms"]) -> None:
        self.analyser = analyser
        field = analyser.field
        self.mass = np.asarray(field.masses, float)[field.atom_species]
        self.bodies = RigidBodies(field.box, bodies, self.mass) if (bodies >= 0).any() else None
        self._energy: np.ndarray | None = None  # of each atom, at the latest sample
        self._wall_slots = 0  # a power of two, so that the program is seldom compiled again

    def _with_energy(self, window: Window, sampled: np.ndarray | None) -> Window:
        """Give each atom the energy of the latest sample, to carry across the faces."""
        if not self.analyser.probe.energy:
            return window
        now = self._energy if sampled is None else sampled
        before = now if self._energy is None else self._energy
        self._energy = now
        known = np.zeros((2, self.mass.size)) if now is None else np.array([before, now])
        return window._replace(potential=known)

    def _with_walls(self, fluid: _Atoms, rows: Float[np.ndarray, "13 wall_atoms"]) -> _Atoms:
        self._wall_slots = max(self._wall_slots, 1 << rows.shape[1].bit_length())
        rows = np.pad(rows, ((0, 0), (0, self._wall_slots - rows.shape[1])))
        position, tallies = np.split(rows, [3])
        force, virial, _ = _tallies(tallies)
        walls = _Atoms(position, force, virial, 0 * position, np.ones(self._wall_slots))
        return _Atoms(*(np.concatenate(both, -1) for both in zip(fluid, walls, strict=True)))

    def add_forces(self, steps: Steps, window: Window) -> tuple[Window, Sums]:
        if steps.sample is None or steps.atoms is None:
            return self._with_energy(window, None), Sums()
        analyser = self.analyser
        count = self.mass.size
        position = window.frames[steps.sample + 1].T
        flights = analyser.flights_at_sample(window)
        force, virial, energy = _tallies(steps.atoms[:, :count])
        if self.bodies is not None and steps.force is not None:
            total = self.mass * (flights[1] - flights[0]) / analyser.timestep
            unexplained = total - steps.force[:, :count]
            holding_force, holding_virial = self.bodies.holding(
                position, window.strain, unexplained
            )
            force[:, self.bodies.atoms] += holding_force
            virial[..., self.bodies.atoms] += holding_virial
        sums = Sums(virial=np.einsum("kka->k", virial))
        atoms = _Atoms(position, force, virial, flights.mean(0), np.zeros(count))
        if steps.walls is not None:
            atoms = self._with_walls(atoms, steps.walls)
        if (frame := analyser.frame(window, steps.sample)) is not None:
            atoms = atoms._replace(position=atoms.position - frame.shift)
        if window.strain is not None:  # the faces are those of the reference box
            atoms = atoms._replace(virial=atoms.virial / window.strain.diagonal()[:, None, None])
        has_constraints = analyser.field.constraints is not None
        with jax.enable_x64(True):
            deposit = compiled(_deposit, 2, analyser.shortness.steps)
            sums |= jax.device_get(deposit(analyser.probe, has_constraints, atoms))
        return self._with_energy(window._replace(internal=force), energy), sums

    def close(self, sums: Sums) -> Sums:
        """Balance the faces. The forces on wall atoms end there, and are external."""
        if sums.net_forces is None or sums.forces_on_walls is None:
            return sums
        grid = self.analyser.probe.grid
        net = PushSums(np.zeros((*grid.shape, PushSums.width(with_energy=True))))
        net.force[:] = sums.net_forces.force
        if self.analyser.probe.energy:
            net.power[:] = _net_power(sums, grid)
        # What does not add up to zero, such as a mesh's push or a drift of energy, is external.
        mass = sums.cells.mass.sum(0)[..., None]
        drift = PushSums(net.array.sum(GRID_AXES) * mass / mass.sum())
        if isinstance(grid, Shells):
            drift.force[:] = 0
        external = PushSums(drift.array.copy())
        external.force[:] -= sums.forces_on_walls.force
        tables = [sums[pair_key(k, "unbalanced")] for k in grid.families]
        with jax.enable_x64(True):
            closed = jax.device_get(compiled(_balance, 1)(grid, tables, net.array - drift.array))
        faces = {pair_key(k): table for k, table in zip(grid.families, closed, strict=True)}
        sums = sums.without("unbalanced_forces", "net_forces", "forces_on_walls")
        return sums.including(faces).with_external(external)
