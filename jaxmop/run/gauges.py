"""Whole-system signals, summed over every step of every stage.

They are kept for each atom during a chunk, since adding arrays is cheaper than reducing them.
"""

import jax.numpy as jnp
from jax import Array

from jaxmop.constants import BOLTZMANN
from jaxmop.md.system import State, System
from jaxmop.md.verlet import Step

Readings = dict[str, Array]


def start(system: System, state: State) -> Readings:
    readings = {name: jnp.zeros_like(state.velocity[1]) for name in ("drift", "square")}
    if system.walls is not None and state.walls is not None:
        velocity = state.walls.velocity
        readings |= {
            "gap": jnp.zeros_like(state.walls.gap),
            "first_gap": state.walls.gap,
            "load": jnp.zeros_like(velocity),
            "shaking": jnp.zeros_like(velocity),
            "heat": jnp.zeros(system.walls.bath.size, velocity.dtype),
        }
    return readings


def observe(readings: Readings, step: Step) -> Readings:
    across = step.velocity[1]
    changes = {"drift": across, "square": across**2}
    if step.walls is not None and step.before.walls is not None:
        changes |= {
            "gap": step.before.walls.gap - readings["first_gap"],
            "load": step.forces.on_walls,
            "shaking": step.walls.velocity**2,
            "heat": step.walls.heat,
        }
    return readings | {name: readings[name] + change for name, change in changes.items()}


def finish(readings: Readings, system: System, steps: Array) -> Readings:
    """Sums over steps; divide by `steps` for means.

    The fluid's temperature comes from the y velocities, which the flow leaves alone.
    """
    mass = system.fluid_mass
    steps = jnp.asarray(steps, mass.dtype)
    streaming = (mass * readings["drift"]).sum() ** 2 / (mass.sum() * jnp.maximum(steps, 1))
    heat = (mass * readings["square"]).sum() - streaming
    sums = {"steps": steps, "fluid_temperature": heat / (BOLTZMANN * mass.size)}
    walls = system.walls
    if walls is not None:
        # Friction lowers a bath atom's mean square on-step velocity by exactly this factor.
        weight = system.wall_mass.at[walls.bath].multiply(1 + walls.friction * system.timestep / 2)
        freedoms = 3 * jnp.maximum(walls.per_wall(walls.mobile.astype(mass.dtype)), 1)
        shaking = walls.per_wall(weight * readings["shaking"].sum(0))
        power = jnp.zeros_like(weight).at[walls.bath].set(readings["heat"]) / system.timestep
        sums |= {
            "gap": readings["gap"] + steps * readings["first_gap"],
            "wall_force": walls.per_wall(readings["load"]),
            "wall_temperature": shaking / (BOLTZMANN * freedoms),
            "thermostat_power": walls.per_wall(power),
        }
    return sums
