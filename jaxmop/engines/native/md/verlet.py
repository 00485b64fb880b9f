"""One step of velocity Verlet in its leapfrog form, with a Langevin thermostat and SHAKE.

    v(t + Δt/2) = v(t − Δt/2) + Δt F(t)/m
    x(t + Δt)   = x(t) + Δt v(t + Δt/2)

The Method of Planes needs `F` in two parts. The *internal* force comes from within the fluid, and
is stress. The *external* force is all the rest, and is summed in each cell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmop.arrays import take
from jaxmop.constants import BOLTZMANN
from jaxmop.engines.native.md.parameters import driven
from jaxmop.engines.native.md.solids import SolidStep
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.md.thermostat import noise
from jaxmop.engines.native.md.walls import WallStep
from jaxmop.forces.configuration import Configuration, Forces
from jaxmop.space import precision

# The thermostats draw independent noise.
_WALL_STREAM = 0
_FLUID_STREAM = 1
_PISTON_STREAM = 2
BRANCH_STREAM = 3

FluidVectors = Float[Array, "3 fluid"]


class Step(NamedTuple):
    """All that an observer may want of the step from `before` to `after`.

    If the system has deferred terms, only `separated` tells the internal from the external force.
    """

    before: State
    after: State
    configuration: Configuration  # of `before`
    forces: Forces  # whose `internal` includes the force of the constraints
    external: FluidVectors  # of walls, body force, electric field, thermostat and the user
    walls: WallStep | None
    multipliers: Float[Array, "slots clusters"] | None  # of the constraints
    solids: SolidStep | None = None

    @property
    def velocity(self) -> FluidVectors:
        """The fluid's velocity at the time of `before`."""
        return (self.before.velocity + self.after.velocity) / 2


class _Kick(NamedTuple):
    """The fluid's next half-step velocity, and the external force that went into it."""

    velocity: FluidVectors
    external: FluidVectors
    # 1/(1 + γΔt/2): the part of any further impulse that the thermostat's friction leaves.
    response: Float[Array, "..."] | float


def advance(system: System, state: State, configuration: Configuration) -> Step:
    """Take one step from `state`. `configuration` holds its positions and neighbour lists."""
    system = driven(system, state)
    dt = system.timestep
    mass = system.fluid_mass
    forces, spring_force = forces_of(system, state, configuration)
    noise_dtype = forces.internal.dtype

    applied = _applied_force(system, state, mass, forces)
    kick = _kick(system, state, mass, forces.internal, applied)
    multipliers = None
    if system.constraints is not None:
        kick, multipliers, constraint_force = _shake(system, configuration, mass, kick)
        forces = forces._replace(internal=forces.internal + constraint_force)

    moved = precision.add(state.position, state.remainder, dt * kick.velocity)
    position, remainder = system.box.wrap(*moved)

    on_walls = forces.on_walls
    if system.piston_temperature is not None:
        on_walls = on_walls + _random_push_on_pistons(system, state).astype(on_walls.dtype)
    walls = None
    if system.walls is not None and state.walls is not None:
        deviates = noise(system.key, state.step, _WALL_STREAM, system.walls.bath.size, noise_dtype)
        load = on_walls + spring_force
        walls = system.walls.advance(state.walls, system.box, load, system.wall_mass, dt, deviates)
    solids = _advance_solids(system, state, on_walls)

    after = State(
        position=position,
        velocity=kick.velocity,
        remainder=remainder,
        walls=None if walls is None else walls.state,
        step=state.step + 1,
        solids=None if solids is None else solids.state,
    )
    return Step(state, after, configuration, forces, kick.external, walls, multipliers, solids)


def separated(step: Step) -> Step:
    """Return a step whose internal force includes that of the deferred terms."""
    if not step.configuration.field.has_deferred_terms:
        return step
    force, configuration = step.configuration.deferred_force()
    forces = step.forces._replace(
        internal=step.forces.internal + force, from_walls=step.forces.from_walls - force
    )
    return step._replace(configuration=configuration, forces=forces, external=step.external - force)


def forces_of(
    system: System, state: State, configuration: Configuration
) -> tuple[Forces, Float[Array, "3 wall"] | float]:
    """Return the forces of the force field, and that of the walls' springs on their atoms."""
    if system.walls is None or state.walls is None:
        return configuration.forces_with(defer=True)[0], 0.0
    # Each device computes a part of both, and one exchange adds them all up.
    spring_share = system.walls.spring_force(state.walls, configuration.device)
    forces, (spring_force,) = configuration.forces_with(spring_share, defer=True)
    if system.charges is not None:
        area = system.box.length[0] * system.box.length[1]
        repulsion = system.walls.repulsion(system.charges[system.fluid_atoms :], area)
        repulsion = repulsion.astype(forces.internal.dtype)
        forces = forces._replace(on_walls=forces.on_walls.at[2].add(repulsion))
    return forces, spring_force


def _applied_force(
    system: System, state: State, mass: Float[Array, " fluid"], forces: Forces
) -> FluidVectors:
    """Return the external force on the fluid, without that of the thermostat."""
    body = system.body_force[:, None] + mass * system.body_acceleration[:, None]
    if system.body_region is not None:
        body = body * system.body_region.holds(system.box, state.position)
    if system.body_atoms is not None:
        body = body * system.body_atoms
    applied = forces.from_walls + body
    if system.electric_field is not None:
        electric = system.electric_field[:, None] * system.charges
        if system.sites is not None:
            electric = system.sites.fold(electric)
        applied += electric[:, : system.fluid_atoms]
    if not system.externals:
        return applied

    def of_user(velocity: FluidVectors) -> FluidVectors:
        each = [force(state.position, velocity, system.time(state)) for force in system.externals]
        return sum(each[1:], each[0])

    # Velocities half a step behind would heat the fluid, so those on the step are predicted. For
    # a force that ignores them, the compiler drops the prediction.
    acceleration = (forces.internal + applied + of_user(state.velocity)) / mass
    return applied + of_user(state.velocity + system.timestep / 2 * acceleration)


def _kick(
    system: System,
    state: State,
    mass: Float[Array, " fluid"],
    internal: FluidVectors,
    applied: FluidVectors,
) -> _Kick:
    """Advance the velocity by one step, as if there were no constraints.

    The thermostat's force is whatever explains the difference from the velocity without it.
    """
    dt = system.timestep
    acceleration = (internal + applied) / mass
    free_velocity = state.velocity + dt * acceleration
    if system.thermostat is None:
        return _Kick(free_velocity, applied, 1.0)
    deviates = noise(system.key, state.step, _FLUID_STREAM, mass.size, internal.dtype)
    thermostat = system.thermostat.at(system.box, state.position)
    response = 1 / (1 + thermostat.rate * dt / 2)
    velocity = thermostat.kick(state.velocity, acceleration, mass, dt, deviates)
    return _Kick(velocity, applied + mass * (velocity - free_velocity) / dt, response)


def _shake(
    system: System, configuration: Configuration, mass: Float[Array, " fluid"], kick: _Kick
) -> tuple[_Kick, Float[Array, "slots clusters"], FluidVectors]:
    """Correct the velocity so that every constraint has its length after the step.

    Return the corrected kick, and the constraints' multipliers and force. Friction acts on the
    correction too. So the constraints' force is the net force needed over `kick.response`, and the
    difference between the two counts as the thermostat's.
    """
    constraints = system.constraints
    assert constraints is not None
    dt = system.timestep
    lines = constraints.lines(system.box, *configuration.coordinates)
    free_lines = lines + dt * constraints.across(kick.velocity)
    net_multipliers = constraints.holding(lines, free_lines, mass, dt)
    net_force = constraints.forces(net_multipliers, lines, mass.size)
    velocity = kick.velocity + dt * net_force / mass
    if jnp.ndim(kick.response):  # each constraint takes the mean response of its first atom
        response = jnp.broadcast_to(kick.response, net_force.shape).mean(0)
        multipliers = net_multipliers / take(response, constraints.atoms[0])
        force = constraints.forces(multipliers, lines, mass.size)
        external = kick.external + net_force - force
    else:
        multipliers = net_multipliers / kick.response
        force = net_force / kick.response
        external = kick.external + net_force * (1 - 1 / kick.response)
    return _Kick(velocity, external, kick.response), multipliers, force


def _random_push_on_pistons(system: System, state: State) -> Float[Array, "3 wall"]:
    """Return the force that goes with each piston's drag, `√(2 drag kT/Δt) ξ`, on its atoms."""
    holder = system.walls if system.walls is not None else system.solids
    assert holder is not None and system.piston_temperature is not None
    pistons = holder.pistons(system.box)
    dt = system.timestep
    deviates = noise(system.key, state.step, _PISTON_STREAM, len(pistons), dt.dtype)[0]
    spread = jnp.sqrt(2 * BOLTZMANN * system.piston_temperature / dt)
    push = jnp.zeros((3, system.atoms - system.fluid_atoms), dt.dtype)
    for piston, deviate in zip(pistons, deviates, strict=True):
        force = jnp.sqrt(piston.drag) * spread * deviate
        push = push.at[piston.axis].add(force * piston.atoms / piston.atoms.sum(dtype=dt.dtype))
    return push


def _advance_solids(
    system: System, state: State, load: Float[Array, "3 solid"]
) -> SolidStep | None:
    """Take one step of the solids, if there are any, under the force field's force `load`."""
    if system.solids is None or state.solids is None:
        return None
    mass = system.wall_mass
    deviates = None
    if system.solids.has_bath:
        deviates = noise(system.key, state.step, _WALL_STREAM, mass.size, load.dtype)
    return system.solids.advance(state.solids, system.box, load, mass, system.timestep, deviates)
