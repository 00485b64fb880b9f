"""The loop over steps, in two forms that share one step.

`run_chunk` takes its length at run time and leaves at the first trouble, so one compilation
serves a whole run. `scan_steps` is a `lax.scan` of fixed length, which reverse mode needs.
Both rebuild the lists as soon as an atom has used up the skin; under `vmap`, when any member has.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import Array, lax

from jaxmop.arrays import INT, Leaf
from jaxmop.forces import neighbours
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.layout import Layout
from jaxmop.forces.neighbours import Neighbours
from jaxmop.md import verlet
from jaxmop.md.health import Health
from jaxmop.md.system import State, System
from jaxmop.measure.follow import Frame
from jaxmop.measure.probe import Motion, Probe, Tally, fluid_atoms
from jaxmop.run import gauges


@dataclass(frozen=True)
class Program:
    """All that is fixed at compilation, besides the structure of the system."""

    layout: Layout
    probe: Probe | None = None
    record_every: int = 0  # steps between trajectory frames
    record_slots: int = 0


class Outcome(NamedTuple):
    state: State
    frame: Frame | None
    health: Health
    signals: dict[str, Leaf]
    sums: dict[str, Leaf]
    recording: Leaf | None  # [slots, position or velocity, 3, all atoms]


class _Carry(NamedTuple):
    state: State
    done: Array
    readings: gauges.Readings
    tally: Tally | None
    recording: Array | None


def _begin(program: Program, system: System, state: State, frame: Frame | None) -> _Carry:
    tally = program.probe.start(system, state.position, frame) if program.probe else None
    shape = (program.record_slots, 2, 3, system.species[-1].stop)
    recording = jnp.zeros(shape, state.position.dtype) if program.record_every else None
    return _Carry(state, INT(0), gauges.start(system, state), tally, recording)


def snapshot(system: System, now: State, ahead: State) -> Array:
    """Positions and velocities of all atoms at `now`, given the state one step later."""
    velocity = (now.velocity + ahead.velocity) / 2
    if system.walls is not None and now.walls is not None and ahead.walls is not None:
        carried = system.walls.frame_velocity(
            (now.walls.piston_velocity + ahead.walls.piston_velocity) / 2
        )
        shaking = (now.walls.velocity + ahead.walls.velocity) / 2
        velocity = jnp.hstack([velocity, shaking + system.walls.per_atom(carried)])
    coarse, fine = system.coordinates(now)
    return jnp.stack([system.box.wrap(coarse + fine)[0], velocity])


def _motion(system: System, step: verlet.Step) -> Motion:
    return Motion(
        step.configuration,
        step.before.position,
        step.after.position,
        step.after.velocity,
        step.velocity,
        step.forces.internal,
        step.external,
        system.timestep,
    )


def _content(
    probe: Probe, system: System, layout: Layout, state: State, frame: Frame | None
) -> Array:
    """What each cell holds: mass, momentum half a step ago, and energy now."""
    drift = 0 if frame is None else frame.velocity
    atoms = fluid_atoms(system, state.velocity - drift)
    if probe.energy:
        where = system.coordinates(state)
        configuration = Configuration.of(system, neighbours.build(system, layout, where), where)
        velocity = verlet.advance(system, state, configuration).velocity - drift
        now = fluid_atoms(system, velocity, probe.potential(configuration))
        atoms = atoms._replace(energy=now.energy)
    return probe.content(state.position, atoms, frame)


def _step(
    program: Program, system: System, carry: _Carry, configuration: Configuration, phase: Array
) -> _Carry:
    step = verlet.advance(system, carry.state, configuration)
    tally, recording = carry.tally, carry.recording
    if program.probe is not None and tally is not None:
        tally = program.probe.observe(tally, _motion(system, step), carry.done)
    if recording is not None:
        # Steps between frames write to the next frame's slot, and are overwritten in turn.
        every = program.record_every
        slot = (carry.done - (-phase % every) + every - 1) // every
        frame = snapshot(system, step.before, step.after)
        recording = lax.dynamic_update_index_in_dim(recording, frame, slot, 0)
    readings = gauges.observe(carry.readings, step)
    return _Carry(step.after, carry.done + 1, readings, tally, recording)


def _end(program: Program, system: System, carry: _Carry, health: Health) -> Outcome:
    health = health.check(system, program.layout, carry.state, health.need)
    signals = gauges.finish(carry.readings, system, carry.done)
    if program.probe is None or carry.tally is None:
        return Outcome(carry.state, None, health, signals, {}, carry.recording)
    sums = program.probe.finish(carry.tally, system, carry.done, system.timestep)
    return Outcome(carry.state, carry.tally.frame, health, signals, sums, carry.recording)


def _rebuild(
    layout: Layout, system: System, state: State, health: Health
) -> tuple[Neighbours, Health]:
    with jax.named_scope("list_build"):
        lists = neighbours.build(system, layout, system.coordinates(state))
        return lists, health.check(system, layout, state, lists.need)


def run_chunk(
    program: Program, system: System, state: State, frame: Frame | None, steps: Array, phase: Array
) -> Outcome:
    """Advance by `steps`, the first of which is step number `phase` of its stage."""

    def going(carry: _Carry, health: Health) -> Array:
        return (carry.done < steps) & unvmap_all(health.ok)

    def with_one_list(outer: tuple[_Carry, Health]) -> tuple[_Carry, Health]:
        lists, health = _rebuild(program.layout, system, outer[0].state, outer[1])
        lists = lists.trimmed()

        def moved_in(state: State) -> Array:
            return neighbours.displacement(system, lists, system.coordinates(state))

        def one_step(inner: tuple[_Carry, Array, Array]) -> tuple[_Carry, Array, Array]:
            carry, moved, _ = inner
            configuration = Configuration(system, lists, system.coordinates(carry.state), moved)
            carry = _step(program, system, carry, configuration, phase)
            moved = moved_in(carry.state)
            fresh = unvmap_all(neighbours.is_fresh(system, program.layout, moved))
            return carry, moved, fresh & (carry.done < steps)

        first = (outer[0], moved_in(outer[0].state), unvmap_all(health.ok))
        return lax.while_loop(lambda inner: inner[2], one_step, first)[0], health

    first = (_begin(program, system, state, frame), Health.fresh(program.layout))
    carry, health = lax.while_loop(lambda outer: going(*outer), with_one_list, first)
    outcome = _end(program, system, carry, health)
    if program.probe is None:
        return outcome
    # Mapped over the two ends, so that it is compiled once.
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), (state, frame), outcome[:2])
    content = partial(_content, program.probe, system, program.layout)
    before, after = lax.map(lambda end: content(*end), ends)
    return outcome._replace(sums=outcome.sums | program.probe.shaped({"gain": after - before}))


def scan_steps(
    program: Program, system: System, state: State, frame: Frame | None, steps: int
) -> Outcome:
    """Advance by `steps`. Reverse mode keeps O(√steps) states and recomputes the rest."""
    layout = program.layout
    Loop = tuple[_Carry, Neighbours, Health]

    def one_step(loop: Loop, _: None) -> tuple[Loop, None]:
        carry, lists, health = loop
        where = system.coordinates(carry.state)
        moved = neighbours.displacement(system, lists, where)
        fresh = unvmap_all(neighbours.is_fresh(system, layout, moved)) & (carry.done > 0)
        frozen = lax.stop_gradient((system, carry.state))
        lists, health = lax.cond(
            fresh, lambda: (lists, health), lambda: _rebuild(layout, *frozen, health)
        )
        carry = _step(program, system, carry, Configuration.of(system, lists, where), INT(0))
        return (carry, lists, health), None

    def stretch(loop: Loop, _: None, length: int) -> tuple[Loop, None]:
        return lax.scan(one_step, loop, length=length)[0], None

    shapes, _ = jax.eval_shape(partial(_rebuild, layout), system, state, Health.fresh(layout))
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    loop = (_begin(program, system, state, frame), blank, Health.fresh(layout))

    root = math.isqrt(steps)
    length = min(range(root // 2 + 1, 2 * root + 1), key=lambda n: (steps % n > 0, abs(n - root)))
    recomputed = jax.checkpoint(partial(stretch, length=length), prevent_cse=False)
    loop, _ = lax.scan(recomputed, loop, length=steps // length)
    if steps % length:
        loop, _ = stretch(loop, None, steps % length)
    return _end(program, system, loop[0], loop[2])
