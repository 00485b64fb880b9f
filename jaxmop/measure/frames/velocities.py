"""What a stored frame's velocities mean, and the forces of constraints that go with them."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmop.forces.configuration import Configuration
from jaxmop.forces.virtual_sites import VirtualSites

Vectors = Float[Array, "3 fluid_atoms"]


class Velocities(Enum):
    ON_STEP = auto()  # at the time of the positions; if a frame has none, its flights stand in
    BEHIND = auto()  # half a step earlier, as a leapfrog integrator keeps them
    DRAWN = auto()  # none are stored, so they are drawn at the temperature of an equilibrium
    UNKNOWN = auto()  # none are stored, and nothing can stand in


class Storage(NamedTuple):
    """How a program has stored its frames."""

    velocities: Velocities
    rounding: float  # the step in nm to which positions are rounded, or zero

    @property
    def shows_motion(self) -> bool:
        """Whether the atoms may be followed from frame to frame, if those are near enough."""
        return self.velocities in (Velocities.ON_STEP, Velocities.BEHIND) and not self.rounding


AS_DUMPED = Storage(Velocities.ON_STEP, 0.0)


class Moving(NamedTuple):
    """How the fluid moves at a frame."""

    velocity: Vectors  # at the time of the positions
    flights: Float[Array, "flights 3 fluid_atoms"]  # the velocities with which it passes faces
    multipliers: Float[Array, "slots clusters"] | None  # of the constraints
    force: Vectors  # with that of the constraints


def _leapfrog(at: Configuration, arriving: Vectors, force: Vectors, timestep: Array) -> Moving:
    """Take the step that the integrator took from this frame, but without its thermostat."""
    field = at.field
    mass = field.fluid_mass
    multipliers = None
    if (constraints := field.constraints) is not None:
        lines = field.real(constraints.lines(field.box, *at.coordinates))
        ahead = lines + timestep * constraints.across(arriving + timestep * force / mass)
        # The lengths are kept as they are, or their round-off would pass for a force.
        as_stored = replace(constraints, length=jnp.sqrt((lines**2).sum(0)))
        multipliers = as_stored.holding(lines, ahead, mass, timestep)
        force += constraints.forces(multipliers, lines, mass.size)
    leaving = arriving + timestep * force / mass
    return Moving((arriving + leaving) / 2, jnp.stack([arriving, leaving]), multipliers, force)


def _on_step(at: Configuration, velocity: Vectors, force: Vectors, is_drawn: bool) -> Moving:
    field = at.field
    mass = field.fluid_mass
    multipliers = None
    if (constraints := field.constraints) is not None:
        lines = field.real(constraints.lines(field.box, *at.coordinates))
        if is_drawn:
            stretching = constraints.nearest(lines, mass * velocity, mass)
            velocity -= constraints.forces(stretching, lines, mass.size) / mass
        multipliers = constraints.recovered(lines, velocity, force, mass)
        force += constraints.forces(multipliers, lines, mass.size)
    return Moving(velocity, velocity[None], multipliers, force)


def moving(
    kind: Velocities, at: Configuration, velocity: Vectors, force: Vectors, timestep: Array | None
) -> Moving:
    """Return the motion, given the stored `velocity` and all forces but the constraints'."""
    if kind is Velocities.BEHIND:
        assert timestep is not None
        motion = _leapfrog(at, velocity, force, timestep)
    else:
        motion = _on_step(at, velocity, force, is_drawn=kind is Velocities.DRAWN)
    for term in at.field.terms:
        if isinstance(term, VirtualSites) and term.internal:
            flights = jnp.stack([term.carried(at, flight) for flight in motion.flights])
            motion = motion._replace(velocity=flights.mean(0), flights=flights)
    return motion
