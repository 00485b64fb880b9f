"""The one step that every loop shares, and how a chunk of steps begins and ends.

A *chunk* is the stretch of steps that a compiled program takes between two visits to the host.
Every loop over it, in `loop`, `rounds` or `scan`, goes like this:

    carry = begin(...)
    for each step:
        lists, health = rebuild(...)     # only when the neighbour lists are due
        carry = take_step(...)           # `verlet.advance` moves the atoms, and observers add up
    outcome = end(...)
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmop.arrays import INT, Flag, tree_where
from jaxmop.engines.native.md import slopes, verlet
from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.parameters import driven
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run import gauges, samples, solid_sums
from jaxmop.engines.native.run.instants import motion_of
from jaxmop.engines.native.run.program import Carry, Counter, Outcome, Program
from jaxmop.forces.configuration import Configuration
from jaxmop.measure import every_step
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.probe import Probe, fluid_atoms
from jaxmop.mop.sums import Sums, slope_key
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout


def begin(program: Program, system: System, state: State, frame: GridFrame | None) -> Carry:
    """Return the start of a chunk, at which every observer's sums are empty."""
    device = program.layout.device
    dtype = state.position.dtype
    tally = cell_forces = recording = momenta = response_sums = None
    if program.probe is not None:
        tally = program.probe.start(system, state.position, frame, device)
        cell_forces = every_step.start(program.probe, system)
        if program.responses:
            response_sums = samples.responder(program).start(system, tally)
    if program.record_every:
        recording = jnp.zeros((program.record_slots, 2, 3, system.species[-1].stop), dtype)
    if program.momentum_slots:
        momenta = jnp.zeros((program.momentum_slots, 3), dtype)
    return Carry(
        state=state,
        readings=gauges.start(system, state, device),
        solids=solid_sums.start(system, state),
        slopes=slopes.zeros(system, program.slopes) if program.slopes else {},
        done=INT(0),
        tally=tally,
        cell_forces=cell_forces,
        recording=recording,
        momenta=momenta,
        frame=None if program.follower is None else frame,
        responses=response_sums,
    )


def take_step(
    program: Program,
    system: System,
    carry: Carry,
    configuration: Configuration,
    phase: Counter,
    number: int | None = None,
    live: Flag = True,
) -> Carry:
    """Move the atoms by one step, and show that step to every observer.

    Args:
        configuration: the positions of `carry.state`, with neighbour lists that are valid for them.
        phase: the number of the chunk's first step within its stage.
        number: 0 for a step that is sampled and 1 for one that is not, if that is known at
            compilation. With None, the compiled program decides from `carry.done`.
        live: false for a step that only fills a fixed trip count. It then changes nothing.
    """
    step = verlet.advance(system, carry.state, configuration)

    carry = samples.with_sample_if_due(program, system, carry, step, phase, number, live)
    tally = carry.tally
    cell_forces = carry.cell_forces
    if program.probe is not None and tally is not None:
        motion = motion_of(system, step, live)
        if cell_forces is not None:
            of_steps = every_step.added(cell_forces.of_steps, program.probe, tally, motion)
            cell_forces = cell_forces._replace(of_steps=of_steps)
        tally = program.probe.count_crossings(tally, motion)
    recording = _record_frame(program, system, carry, step, phase)
    readings = gauges.observe(carry.readings, system, step)
    solids = solid_sums.observe(carry.solids, system, step)

    # Samples heed `live` themselves, and the two records write to slots that are not yet due.
    state, done, readings, solids = tree_where(
        live,
        (step.after, carry.done + 1, readings, solids),
        (carry.state, carry.done, carry.readings, carry.solids),
    )
    momenta = _record_momentum(program, system, carry, number)
    frame = carry.frame
    if program.follower is not None:
        frame = program.follower.next_frame(motion_of(system, step, live), frame)
    return Carry(
        state=state,
        done=done,
        readings=readings,
        solids=solids,
        slopes=carry.slopes,
        tally=tally,
        cell_forces=cell_forces,
        recording=recording,
        momenta=momenta,
        frame=frame,
        responses=carry.responses,
    )


def end(program: Program, system: System, carry: Carry, health: Health) -> Outcome:
    """Check the last state, and add up the observers' sums over the devices."""
    if carry.responses is not None:
        health = health.including(carry.responses.health)
    health = health.check(system, program.layout, carry.state, health.need)
    device = program.layout.device
    signals = gauges.finish(carry.readings, system, carry.done, device)
    outcome = Outcome(
        carry.state, carry.frame, health, signals, {}, carry.recording, None, carry.solids
    )
    if program.probe is None or carry.tally is None:
        return outcome
    sums = program.probe.finish(carry.tally, system, carry.done, system.timestep, device)
    sums |= {slope_key(key): device.total(values) for key, values in carry.slopes.items()}
    if carry.responses is not None:
        sums |= samples.responder(program).finish(carry.responses)
    if carry.cell_forces is not None:
        quieter = every_step.quietened(
            Sums(sums), carry.cell_forces, program.probe, carry.done, device
        )
        sums = dict(quieter)
    return outcome._replace(frame=carry.tally.frame, sums=sums, momenta=carry.momenta)


def with_gain(
    program: Program, system: System, state: State, frame: GridFrame | None, outcome: Outcome
) -> Outcome:
    """Return the outcome with the change in each cell's content since `state`, for the budgets."""
    if program.probe is None:
        return outcome
    # Mapping over the two ends compiles `_content` only once.
    ends = jax.tree.map(
        lambda *pair: jnp.stack(pair), (state, frame), (outcome.state, outcome.frame)
    )
    content = partial(_content, program.probe, system, program.layout)
    (before, after), needs = lax.map(lambda end: content(*end), ends)
    if needs is not None:
        health = outcome.health.check(system, program.layout, outcome.state, needs[1])
        outcome = outcome._replace(health=health._replace(checks=outcome.health.checks))
    return outcome._replace(sums=outcome.sums | program.probe.shaped({"gain": after - before}))


def snapshot(system: System, now: State, ahead: State) -> Float[Array, "2 3 atoms"]:
    """Return the positions and velocities of all atoms at `now`, given the state a step later."""
    velocity = (now.velocity + ahead.velocity) / 2
    if system.walls is not None and now.walls is not None and ahead.walls is not None:
        walls = driven(system, now).walls
        assert walls is not None
        carried = walls.frame_velocity(
            (now.walls.piston_velocity + ahead.walls.piston_velocity) / 2
        )
        vibration = (now.walls.velocity + ahead.walls.velocity) / 2
        velocity = jnp.hstack([velocity, vibration + system.walls.per_atom(carried)])
    if now.solids is not None and ahead.solids is not None:
        velocity = jnp.hstack([velocity, (now.solids.velocity + ahead.solids.velocity) / 2])
    coarse, fine = system.coordinates(now)
    position, _ = system.box.wrap(coarse + fine)
    return jnp.stack([position, velocity])


def _content(
    probe: Probe, system: System, layout: Layout, state: State, frame: GridFrame | None
) -> tuple[Float[Array, "rows columns"], Int[Array, "2 lists"] | None]:
    """Return what each cell holds: its mass, its momentum half a step ago, and its energy now.

    The energy takes neighbour lists, so the sizes that they need are returned too.
    """
    need = None
    drift = 0 if frame is None else frame.velocity
    atoms = fluid_atoms(system, state.velocity - drift)
    if probe.energy:
        coordinates = system.coordinates(state)
        lists = neighbours.build(system, layout, coordinates)
        configuration = Configuration.of(system, lists, coordinates)
        velocity = verlet.advance(system, state, configuration).velocity - drift
        now = fluid_atoms(system, velocity, probe.potential(configuration))
        atoms = atoms._replace(energy=now.energy)
        need = lists.need
    return probe.content(state.position, atoms, frame), need


def _record_frame(
    program: Program, system: System, carry: Carry, step: verlet.Step, phase: Counter
) -> Float[Array, "slots 2 3 atoms"] | None:
    """Return the trajectory with the frame before this step.

    A step between two frames writes to the next frame's slot, and is overwritten in turn.
    """
    if carry.recording is None:
        return None
    every = program.record_every
    first_due = -phase % every
    slot = (carry.done - first_due + every - 1) // every
    frame = snapshot(system, step.before, step.after)
    return lax.dynamic_update_index_in_dim(carry.recording, frame, slot, 0)


def _record_momentum(
    program: Program, system: System, carry: Carry, number: int | None
) -> Float[Array, "slots 3"] | None:
    """Return the records of the fluid's momentum, with that before this step if one may be due."""
    if carry.momenta is None:
        return None
    every = program.momentum_every

    def record(momenta: Array) -> Array:
        momentum = (system.fluid_mass * carry.state.velocity).sum(1)
        slot = (carry.done + every - 1) // every
        return lax.dynamic_update_index_in_dim(momenta, momentum, slot, 0)

    return samples.when_due(record, carry.momenta, carry.done, every, number)
