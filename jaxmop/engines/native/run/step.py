"""The one step that every loop shares, and how a chunk of steps begins and ends.

A *chunk* is the stretch of steps that a compiled program takes between two visits to the host.
Every loop over it, in `loop`, `rounds` or `scan`, goes like this:

    carry = begin(...)
    for each step:
        lists, health = rebuild(...)     # only when the neighbour lists are due
        carry = take_step(...)           # `verlet.advance` moves the atoms, and observers add up
    outcome = end(...)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmop.arrays import INT, AnyArray, Flag, tree_where
from jaxmop.engines.native.md import slopes, verlet
from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.parameters import driven
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run import gauges, responses, solid_sums
from jaxmop.engines.native.run.instants import motion_of
from jaxmop.forces.configuration import Configuration
from jaxmop.measure import every_step
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.probe import Motion, Probe, Tally, fluid_atoms
from jaxmop.mop.sums import Sums, slope_key
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout

T = TypeVar("T")
Counter = Int[Array, ""]
_Sampled = tuple[Tally, slopes.Slopes, responses.Responses | None]  # what a sample adds to


@dataclass(frozen=True)
class Program:
    """All that is fixed at compilation, besides the structure of the system."""

    layout: Layout
    probe: Probe | None = None
    record_every: int = 0  # steps between trajectory frames
    record_slots: int = 0
    momentum_every: int = 0  # steps between records of the fluid's whole momentum
    momentum_slots: int = 0
    slopes: tuple[str, ...] = ()  # parameters in which the energy's slope is sampled
    responses: tuple[str, ...] = ()  # those of them to which the sums' response is sampled too
    branch_steps: int = 0  # of the short trajectories that give the response of friction
    follower: Probe | None = None  # in place of `probe`: it only keeps its moving grid centred
    is_short: bool = False  # whether it has so little to do that optimising it would not pay


class Outcome(NamedTuple):
    """What a chunk hands to the host."""

    state: State
    frame: GridFrame | None  # of a grid that moves
    health: Health
    signals: dict[str, Float[AnyArray, "..."]]  # of the whole system, from `gauges`
    sums: dict[str, Float[AnyArray, "..."]]  # the arrays of `mop.sums.Sums`, if it measured
    recording: Float[AnyArray, "slots 2 3 atoms"] | None  # a `snapshot` in each slot
    momenta: Float[AnyArray, "slots 3"] | None = None  # of the whole fluid
    solids: dict[str, Float[AnyArray, "..."]] | None = None  # as in `solid_sums`


class Carry(NamedTuple):
    """What one step hands to the next: the state, and what each observer has gathered."""

    state: State
    done: Counter  # the steps taken in this chunk
    readings: gauges.Readings
    solids: dict[str, Array]  # as in `solid_sums`
    slopes: dict[str, Float[Array, " numbers"]]
    tally: Tally | None  # the sums of the Method of Planes
    cell_forces: every_step.CellForces | None
    recording: Float[Array, "slots 2 3 atoms"] | None
    momenta: Float[Array, "slots 3"] | None
    frame: GridFrame | None  # of the `follower`
    responses: "responses.Responses | None"


def begin(program: Program, system: System, state: State, frame: GridFrame | None) -> Carry:
    """Return the start of a chunk, at which every observer's sums are empty."""
    device = program.layout.device
    dtype = state.position.dtype
    tally = cell_forces = recording = momenta = response_sums = None
    if program.probe is not None:
        tally = program.probe.start(system, state.position, frame, device)
        cell_forces = every_step.start(program.probe, system)
        if program.responses:
            response_sums = _responder(program).start(system, tally)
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

    tally = carry.tally
    cell_forces = carry.cell_forces
    slope_sums = carry.slopes
    response_sums = carry.responses
    if program.probe is not None and tally is not None:
        motion = motion_of(system, step, live)
        cell_forces = _with_cell_forces(program.probe, carry, motion, number)
        if program.slopes:
            sample = partial(_sample_with_slopes, program, system, step, phase + carry.done, live)
            before = tally, slope_sums, response_sums
            after = _when_due(sample, before, carry.done, program.probe.every, number)
            tally, slope_sums, response_sums = after
            tally = program.probe.count_crossings(tally, motion)
        else:
            tally = program.probe.observe(tally, motion, carry.done if number is None else number)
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
        slopes=slope_sums,
        tally=tally,
        cell_forces=cell_forces,
        recording=recording,
        momenta=momenta,
        frame=frame,
        responses=response_sums,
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
        sums |= _responder(program).finish(carry.responses)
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


def _when_due(
    update: Callable[[T], T], value: T, done: Counter, every: int, number: int | None
) -> T:
    """Return `update(value)` at one step in `every`, and otherwise `value`.

    `number` is as in `take_step`. If it is given, it decides, and the program has no branch.
    """
    if number is None:
        return lax.cond(done % every == 0, update, lambda same: same, value)
    return update(value) if number == 0 else value


def _with_cell_forces(
    probe: Probe, carry: Carry, motion: Motion, number: int | None
) -> every_step.CellForces | None:
    """Return the forces on the cells so far, with those of this step."""
    if carry.cell_forces is None or carry.tally is None:
        return None
    add = partial(every_step.added, probe=probe, tally=carry.tally, step=motion)
    of_steps, of_samples = carry.cell_forces
    return every_step.CellForces(
        add(of_steps), _when_due(add, of_samples, carry.done, probe.every, number)
    )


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

    return _when_due(record, carry.momenta, carry.done, every, number)


def _responder(program: Program) -> responses.Responder:
    assert program.probe is not None
    return responses.Responder(
        program.probe, program.layout, program.responses, program.branch_steps
    )


def _sample_with_slopes(
    program: Program,
    system: System,
    step: verlet.Step,
    number: Counter,
    live: Flag,
    before: _Sampled,
) -> _Sampled:
    """Add one sample of the faces and cells, of the energy's slopes, and of any responses.

    `number` is that of the step within its stage.
    """
    assert program.probe is not None
    tally, slope_sums, response_sums = before
    energy_slopes = slopes.slopes(system, step.before, step.configuration, program.slopes)
    if response_sums is None:
        tables, longest = program.probe.sample_of(motion_of(system, step), tally.frame)
    else:
        sample = responses.Sample(system, step, tally.frame, energy_slopes, number, live)
        response_sums, (tables, _, longest) = _responder(program).observe(response_sums, sample)
    tally = tally._replace(
        sampled=jax.tree.map(jnp.add, tally.sampled, tables),
        longest=jnp.maximum(tally.longest, longest),
    )
    after = tally, jax.tree.map(jnp.add, slope_sums, energy_slopes), response_sums
    return tree_where(live, after, before)
