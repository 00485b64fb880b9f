"""What a single step shows: its motion, and at equilibrium an estimate of every sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmop.arrays import Flag, Scalar, variation
from jaxmop.engines.native.md import verlet
from jaxmop.engines.native.md.system import System
from jaxmop.engines.native.run.solid_sums import load_by_side
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.instant import Tables
from jaxmop.measure.probe import Motion, Probe
from jaxmop.measure.straight_flights import straight_flights


class Estimates(NamedTuple):
    """This device's part of what the steps between two samples add to the sums, on average."""

    sampled: Tables  # which any run takes from this one configuration
    of_steps: Tables  # which a run otherwise adds up over every step
    longest: Scalar  # segment, if the probe has bounds


def motion_of(system: System, step: verlet.Step, live: Flag = True) -> Motion:
    """Return a step in the form that the probe takes from any engine."""
    solids = step.after.solids
    return Motion(
        step.configuration,
        step.before.position,
        step.after.position,
        step.after.velocity,  # of the flight between those positions
        step.velocity,
        step.forces.internal,
        step.external,
        system.timestep,
        live,
        step.multipliers,
        carrier=(solids.velocity, system.wall_mass) if solids else None,
    )


def with_forces_of(system: System, step: verlet.Step) -> verlet.Step:
    """Return the same step, whose forces vary with those of a system that is differentiated.

    The motion does not vary. What it would add to a sample is odd in the velocities, and so has a
    mean of zero.
    """
    configuration = step.configuration._replace(field=system)
    varied = verlet.advance(system, step.before, configuration)
    forces, external, multipliers = jax.tree.map(
        lambda value, other: value + variation(other),
        (step.forces, step.external, step.multipliers),
        (varied.forces, varied.external, varied.multipliers),
    )
    return step._replace(
        configuration=configuration, forces=forces, external=external, multipliers=multipliers
    )


def no_steps(probe: Probe, system: System) -> Tables:
    """Return zeros in the form of `Estimates.of_steps`."""
    shapes: dict[str, tuple[int, ...]] = {"steps": (), "time": ()}
    if system.walls is not None:
        shapes |= {"gap": (), "wall_force": (3, 2)}
    if system.solids is not None and system.solids.normal is not None:
        shapes["wall_load"] = (3, 2)
    whole = {key: jnp.zeros(shape, system.timestep.dtype) for key, shape in shapes.items()}
    return whole | probe.named(probe.empty_crossings(system))


def estimates(
    probe: Probe, system: System, step: verlet.Step, frame: GridFrame | None
) -> Estimates:
    """Return the sums as functions of one state, which is what reweighting needs."""
    step = verlet.separated(step)
    motion = motion_of(system, step)
    sampled, longest = probe.sample_of(motion, frame)
    every = jnp.asarray(probe.every, system.timestep.dtype)
    whole = {"steps": every, "time": every * system.timestep}
    if system.walls is not None and step.before.walls is not None:
        whole["gap"] = every * step.before.walls.gap
        whole["wall_force"] = every * system.walls.per_wall(step.forces.on_walls)
    if system.solids is not None and system.solids.normal is not None:
        whole["wall_load"] = load_by_side(system, step).sum(-1).T.astype(every.dtype)
    shares = {key: value / step.configuration.device.shards for key, value in whole.items()}
    return Estimates(sampled, shares | straight_flights(probe, motion, frame), longest)
