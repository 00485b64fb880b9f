"""One step of velocity Verlet."""

from typing import NamedTuple

from jax import Array

from jaxmop.forces import precision
from jaxmop.forces.configuration import Configuration, Forces
from jaxmop.md.system import State, System
from jaxmop.md.thermostat import noise
from jaxmop.md.walls import WallStep

_WALL_STREAM, _FLUID_STREAM = 0, 1


class Step(NamedTuple):
    """All that an observer may want of the step from `before` to `after`."""

    before: State
    after: State
    configuration: Configuration  # before
    forces: Forces
    external: Array  # on the fluid: walls, body force and thermostat
    walls: WallStep | None

    @property
    def velocity(self) -> Array:
        """Of the fluid, at the time of `before`."""
        return (self.before.velocity + self.after.velocity) / 2


def advance(system: System, state: State, configuration: Configuration) -> Step:
    dt, mass = system.timestep, system.fluid_mass
    device, parts = configuration.device, [*configuration.own_forces()]
    if system.walls is not None and state.walls is not None:
        parts.append(system.walls.spring_force(state.walls, device))
    parts = device.totals(*parts)
    forces = Forces(*parts[:3])
    random_dtype = forces.internal.dtype

    body = system.body_force[:, None] + mass * system.body_acceleration[:, None]
    external = forces.from_walls + body
    acceleration = (forces.internal + external) / mass
    velocity = state.velocity + dt * acceleration
    if system.thermostat is not None:
        deviates = noise(system.key, state.step, _FLUID_STREAM, mass.size, random_dtype)
        free = velocity
        velocity = system.thermostat.kick(state.velocity, acceleration, mass, dt, deviates)
        external = external + mass * (velocity - free) / dt
    moved = precision.add(state.position, state.remainder, dt * velocity)
    position, remainder = system.box.wrap(*moved)

    walls = None
    if system.walls is not None and state.walls is not None:
        deviates = noise(system.key, state.step, _WALL_STREAM, system.walls.bath.size, random_dtype)
        walls = system.walls.advance(
            state.walls, system.box, forces.on_walls + parts[3], system.wall_mass, dt, deviates
        )
    after = State(position, velocity, remainder, walls.state if walls else None, state.step + 1)
    return Step(state, after, configuration, forces, external, walls)
