"""What solids did in a chunk: from totals for each atom to the sums of the walls."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxmop.constants import BOLTZMANN
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.md.verlet import Step
from jaxmop.engines.native.md.walls import Walls as BuiltWalls
from jaxmop.measure.walls import Walls, wall_places
from jaxmop.mop.sums import Sums
from jaxmop.space.surfaces import Surfaces

Totals = dict[str, Array]
_EVERY_STEP = ("wall_temperature", "thermostat_power")  # the others count samples


def start(system: System, state: State) -> Totals:
    if system.solids is None or state.solids is None:
        return {}
    vectors = jnp.zeros_like(state.solids.position)
    sums = {"first": state.solids.position, "offset": vectors, "velocity": vectors}
    sums |= {"square": vectors[0], "heat": vectors[0]}
    if system.solids.normal is not None:
        sums["load"] = jnp.zeros((2, *state.position.shape), vectors.dtype)
        sums["loaded_steps"] = jnp.zeros((), vectors.dtype)
    return sums


def load_by_side(system: System, step: Step) -> Float[Array, "2 3 fluid"]:
    """Return the force of each fluid atom on the plane wall below it, and on that above it."""
    assert system.solids is not None and system.solids.normal is not None
    normal = system.solids.normal
    height = step.before.position[normal] - system.solids.middle
    period = system.box.period[normal, 0]
    above = (height % float(period) < period / 2) if period else height > 0
    return -step.forces.from_walls * jnp.stack([~above, above])[:, None]


def observe(sums: Totals, system: System, step: Step) -> Totals:
    """Add a step. Its load must wait for a sample if the system has deferred terms."""
    if not sums or step.solids is None or step.before.solids is None:
        return sums
    offset = system.box.shortest(sums["first"], step.before.solids.position)
    velocity = step.solids.velocity
    more = {"offset": offset, "velocity": velocity, "heat": step.solids.heat}
    more["square"] = velocity[0] ** 2 + velocity[1] ** 2 + velocity[2] ** 2
    sums = sums | {name: sums[name] + value for name, value in more.items()}
    return sums if system.has_deferred_terms else with_load(sums, system, step)


def load_in(sums: Totals) -> Totals:
    """Return the totals to which `with_load` adds."""
    return {name: sums[name] for name in ("load", "loaded_steps") if name in sums}


def with_load(sums: Totals, system: System, step: Step) -> Totals:
    """Add the load on any plane walls."""
    if "load" not in sums:
        return sums
    load = sums["load"] + load_by_side(system, step)
    return sums | {"load": load, "loaded_steps": sums["loaded_steps"] + 1}


def _temperatures(
    system: System,
    group: Int[np.ndarray, " solid"],
    means: Mapping[str, Any],
    sides: list[np.ndarray],
) -> tuple[Float[Any, " sides"], Int[np.ndarray, " sides"]]:
    """Return the temperature of each set of atoms, and how many of them vibrate."""
    assert system.solids is not None
    xp = means["square"].__array_namespace__()
    groups = system.solids.groups
    mass = xp.asarray(system.masses)[system.atom_species[system.fluid_atoms :]]
    is_rigid = np.array([each.is_rigid for each in groups])[group]
    # Friction lowers a bath atom's mean square on-step velocity by exactly this factor.
    gain = xp.asarray([1 + each.friction * system.timestep / 2 for each in groups])[group]
    vibrating = [atoms[~is_rigid[atoms]] for atoms in sides]

    def temperature(atoms: np.ndarray) -> Any:
        drift = xp.average(means["velocity"][:, atoms], 1, mass[atoms])
        twice_kinetic = gain[atoms] * mass[atoms] * (means["square"][atoms] - (drift**2).sum())
        return twice_kinetic.mean() / (3 * BOLTZMANN)

    temperatures = [temperature(atoms) if atoms.size else 0.0 for atoms in vibrating]
    return xp.asarray(temperatures), np.array([atoms.size for atoms in vibrating])


def of_walls(
    system: System,
    group: Int[np.ndarray, " solid"],
    walls: Walls,
    totals: Mapping[str, Any],
    steps: int,
) -> Sums:
    """Return the walls' means over a chunk, in NumPy or JAX. `group` is each atom's solid."""
    means = {name: values.astype(float) / steps for name, values in totals.items()}
    xp = means["square"].__array_namespace__()
    # Here a round wall's layer is chosen at the start, and not by chance.
    sums = wall_places(walls, totals["first"] + means["offset"], means["velocity"])
    sums = sums.without("round_wall_doubt")
    if isinstance(walls, Surfaces):
        sums |= Sums(wall_load=means["load"].sum(-1).T / means["loaded_steps"])
        sides = [np.flatnonzero(walls.above == side) for side in (False, True)]
        temperature, atoms = _temperatures(system, group, means, sides)
        if atoms.all():
            power = xp.stack([means["heat"][side].sum() for side in sides]) / system.timestep
            sums |= Sums(wall_temperature=temperature, thermostat_power=power)
    temperature, atoms = _temperatures(system, group, means, list(walls.layers))
    return sums | Sums(surface_heat=temperature * atoms, surface_atoms=xp.asarray(atoms, float))


def summed(means: Sums, steps: int, samples: Any) -> Sums:
    """Return the sums that give these means."""
    return means.map(lambda entry, mean: mean * (steps if entry.key in _EVERY_STEP else samples))


def of_built_walls(walls: BuiltWalls, state: State, sums: Sums) -> Sums:
    """Return where `[walls]` were and how they slid, for sums whose drive is not stated."""
    assert state.walls is not None
    floor = state.walls.origin[2, 0]
    speed = walls.speed if sums.wall_speed is None else sums.wall_speed / sums.steps
    means = Sums(
        wall_normal=jnp.array([0, 0, 1], floor.dtype),
        wall_height=jnp.stack([floor, floor + sums.gap / sums.steps]),
        wall_velocity=jnp.zeros((3, 2), floor.dtype).at[0].set(jnp.stack([-speed, speed])),
    )
    return means.map(lambda _, mean: mean * sums.samples)
