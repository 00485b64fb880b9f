"""Two crystal walls normal to z, each carried by its rigid outermost layer.

A wall's atoms are stored relative to that layer. Thus friction is relative to the wall, a new
wall speed reaches the whole crystal at once, and no digits are lost however far it slides.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxmop.arrays import AnyArray, Scalar
from jaxmop.constants import COULOMB
from jaxmop.device import Device
from jaxmop.engines.native.md.springs import Springs
from jaxmop.engines.native.md.thermostat import Langevin, Piston
from jaxmop.forces.conservative import conservative
from jaxmop.space import precision
from jaxmop.space.box import Box

WallVectors = Float[Array, "3 wall"]


@conservative
def _spring_force(
    tables: tuple[Springs, Device], law: tuple[Scalar, Scalar], displacement: WallVectors
) -> WallVectors:
    springs, device = tables
    stiffness, length = law
    return springs.force(displacement, stiffness, length, device)


class WallState(eqx.Module):
    """Where the walls stand. Pairs of values are in the order bottom, top."""

    displacement: Float[AnyArray, "3 wall"]  # from the lattice sites
    velocity: Float[AnyArray, "3 wall"]  # relative to the wall, half a step behind
    origin: Float[AnyArray, "3 2"]  # z is the lattice plane of the innermost layer
    remainder: Float[AnyArray, "3 2"] | None  # what single precision rounded off `origin`
    piston_velocity: Float[AnyArray, ""]  # of the top wall, along z

    @property
    def gap(self) -> Scalar:
        return self.origin[2, 1] - self.origin[2, 0]


class WallStep(NamedTuple):
    state: WallState
    velocity: WallVectors  # relative to the wall, on the step
    heat: Float[Array, " bath"]  # given by the thermostat to each bath atom
    speed: Scalar  # with which the walls slid


class Walls(eqx.Module):
    """The walls' lattice, springs, thermostat and drive.

    The top wall's rigid layer is the *lid*. It is a piston, or else stays at its height.
    """

    site: Float[AnyArray, "3 wall"]  # relative to the wall's origin
    top: Bool[AnyArray, " wall"]
    mobile: Bool[AnyArray, " wall"]  # false in the rigid layers
    bath: Int[AnyArray, " bath"]  # the indices of the thermostatted atoms
    springs: Springs
    bond_length: Float[AnyArray, ""]
    bond_stiffness: Float[AnyArray, ""]
    temperature: Float[AnyArray, "2"]
    friction: Float[AnyArray, ""]  # the thermostat's rate
    speed: Float[AnyArray, ""]  # the top moves along +x, and the bottom along −x
    piston: Bool[AnyArray, ""]
    pressure: Float[AnyArray, ""]  # on the piston
    damping: Float[AnyArray, ""]  # of the piston, per area

    def per_atom(self, values: Shaped[Array, "... 2"]) -> Shaped[Array, "... wall"]:
        """Give each atom the value of its wall."""
        return jnp.where(self.top, values[..., 1:], values[..., :1])

    def per_wall(self, values: Float[Array, "... wall"]) -> Float[Array, "... 2"]:
        """Add up the atoms' values over each wall."""
        sums = [jnp.where(self.top == side, values, 0).sum(-1) for side in (False, True)]
        return jnp.stack(sums, axis=-1)

    def frame_velocity(self, piston_velocity: Scalar) -> Float[Array, "3 2"]:
        """Return the velocity of each wall's rigid layer."""
        zero = jnp.zeros_like(piston_velocity)
        return jnp.array([[-self.speed, self.speed], [zero, zero], [zero, piston_velocity]])

    def coordinates(self, state: WallState) -> tuple[WallVectors, WallVectors]:
        """Return the atoms' positions as the sum of a large part and a small one."""
        fine = state.displacement
        if state.remainder is not None:
            fine = fine + self.per_atom(state.remainder)
        return self.site + self.per_atom(state.origin), fine

    def repulsion(self, charges: Float[Array, " wall"], area: float) -> Float[Array, " wall"]:
        """Return the force along z on each atom, from the other wall as a uniform sheet of charge.

        Without it, the pull of the counter-ions would load a piston by `σ²/2ε₀`.
        """
        fields = 2 * math.pi * COULOMB / area * self.per_wall(charges)[::-1]
        return jnp.where(self.top, 1, -1) * charges * self.per_atom(fields)

    def pistons(self, box: Box) -> list[Piston]:
        """Return the lid. While it stays at its height, no force counts for it."""
        area = box.length[0] * box.length[1]
        force = -jnp.where(self.piston, self.pressure, 0) * area
        return [Piston(self.top & ~self.mobile, 2, force, self.damping * area)]

    def spring_energy(self, displacement: WallVectors) -> Scalar:
        return self.springs.energy(displacement, self.bond_stiffness, self.bond_length)

    def spring_force(self, state: WallState, device: Device) -> WallVectors:
        """Return this device's part of the springs' force on each atom."""
        tables = self.springs, device
        law = self.bond_stiffness, self.bond_length
        return _spring_force(tables, law, state.displacement.astype(self.springs.listed.dtype))

    def advance(
        self,
        state: WallState,
        box: Box,
        load: WallVectors,
        mass: Float[Array, " wall"],
        dt: Scalar,
        deviates: Float[Array, "3 bath"],
    ) -> WallStep:
        """Take one leapfrog step, under the force `load` from the fluid and the springs."""
        force = load.astype(state.velocity.dtype)
        bath = self.bath
        old = state.velocity[:, bath]
        acceleration = force[:, bath] / mass[bath]
        thermostat = Langevin(self.per_atom(self.temperature)[bath], self.friction)
        new = thermostat.kick(old, acceleration, mass[bath], dt, deviates)
        impulse = mass[bath] * (new - old - dt * acceleration)  # of the thermostat alone
        velocity = state.velocity + dt * jnp.where(self.mobile, force / mass, 0)
        velocity = velocity.at[:, bath].set(new)

        # The thermostat's reaction acts on the lid. Without it, friction relative to a moving
        # lid would feed the crystal's breathing modes.
        lid = self.top & ~self.mobile
        reaction = jnp.where(self.top[bath], -impulse[2] / dt, 0)
        pushes = jnp.concatenate([jnp.where(lid, force[2], 0), reaction])
        masses = jnp.pad(jnp.where(lid, mass, 0), (0, bath.size))
        thrust, lid_mass = jnp.stack([pushes, masses]).sum(1)  # in one kernel
        piston_velocity = self._piston_velocity(state, box, thrust, lid_mass, dt)

        # Velocities are relative to the lid, so they lose what it gains.
        boost = jnp.where(self.top & self.mobile, piston_velocity - state.piston_velocity, 0)
        velocity -= boost * jnp.array([[0], [0], [1]], force.dtype)

        heat = (impulse * (velocity[:, bath] + old)).sum(0) / 2  # with its work on the lid

        slide = dt * self.frame_velocity(piston_velocity)
        origin, remainder = box.wrap(*precision.add(state.origin, state.remainder, slide))
        displacement = state.displacement + dt * velocity
        after = WallState(displacement, velocity, origin, remainder, piston_velocity)
        return WallStep(after, (state.velocity + velocity) / 2, heat, jnp.asarray(self.speed))

    def _piston_velocity(
        self, state: WallState, box: Box, thrust: Scalar, lid_mass: Scalar, dt: Scalar
    ) -> Scalar:
        """Return the lid's next velocity, from `M dv/dt = thrust − A (pressure + damping v)`."""
        area = box.length[0] * box.length[1]
        drag = self.damping * area / lid_mass * dt / 2
        gain = dt * (thrust - self.pressure * area) / lid_mass
        return jnp.where(self.piston, ((1 - drag) * state.piston_velocity + gain) / (1 + drag), 0)
