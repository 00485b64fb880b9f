"""An accelerator's loop: rounds of fixed shapes and fixed trip counts.

The host must wait for the device at every branch, and at every test of a loop whose length is not
known at compilation. So a round is all `lax.scan`: lists are rebuilt, and pairs sampled, on a
cadence. The host is asked once a round. Steps beyond the end of the chunk change nothing. What
does not fit, be it a list, its skin or a segment, raises a flag, and the chunk is replayed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import Array, lax

from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run.lists import rebuild
from jaxmop.engines.native.run.program import Carry, Outcome, Program
from jaxmop.engines.native.run.step import begin, end, take_step, with_gain
from jaxmop.forces.configuration import Configuration
from jaxmop.measure.follow import GridFrame
from jaxmop.space import neighbours

T = TypeVar("T")
_SHORTEST_ROUND = 20  # steps


class Schedule(NamedTuple):
    """Either one list serves several intervals between samples, or one interval several lists."""

    lists: int
    intervals: int
    length: int  # the steps that share both a list and an interval

    @classmethod
    def of(cls, cadence: int, every: int | None) -> "Schedule":
        every = every or cadence
        lists = -(-every // cadence)
        return cls(lists, max(cadence // every, 1), -(-every // lists))

    @property
    def lifetime(self) -> int:
        return self.intervals * self.length


def _repeat(count: int, work: Callable[[T], T], carry: T) -> T:
    if count <= 1:
        return work(carry) if count else carry
    return lax.scan(lambda carry, _: (work(carry), None), carry, length=count)[0]


def run_rounds(
    program: Program,
    system: System,
    state: State,
    frame: GridFrame | None,
    steps: Array,
    phase: Array,
) -> Outcome:
    """Run one chunk of this many `steps`, which begins `phase` steps into its stage."""
    layout = program.layout
    probe = program.probe
    if probe is not None:
        program = replace(program, probe=replace(probe, bounds=layout.longest))
    schedule = Schedule.of(layout.cadence, probe.every if probe else None)
    period = probe.every * schedule.intervals if probe else schedule.lifetime
    Loop = tuple[Carry, Health]
    # With each atom's farthest travel since the lists were built, its fastest flight, and the most
    # room that the lists have needed.
    Inner = tuple[Carry, Array, Array, Array]

    def with_one_list(loop: Loop, stop: Array, sampling: bool) -> Loop:
        """Build the lists, and take the steps that they serve, up to the step `stop`."""
        start, health = loop
        lists, health = rebuild(layout, system, start.state, health)

        def step(inner: Inner, number: int) -> Inner:
            carry, travel, flight, need = inner
            at = Configuration.of(system, lists, system.coordinates(carry.state))
            live = carry.done < stop
            after = take_step(program, system, carry, at, phase, number, live)
            travel = jnp.maximum(travel, jnp.where(live, neighbours.travel(at.moved), 0))
            if layout.live:
                need = jnp.maximum(need, neighbours.need_now(system, lists, at.moved))
            return after, travel, jnp.maximum(flight, jnp.abs(after.state.velocity)), need

        def interval(inner: Inner) -> Inner:
            inner = step(inner, 0) if sampling else inner
            return _repeat(schedule.length - sampling, lambda inner: step(inner, 1), inner)

        no_travel = jnp.zeros(lists.anchor.shape[1], neighbours.allowance(system, layout).dtype)
        first = start, no_travel, jnp.zeros_like(state.velocity), lists.need
        carry, travel, flight, need = _repeat(schedule.intervals, interval, first)
        if layout.live:
            health = health.needing(layout, need)
        if schedule.lifetime > 1:
            health = health.strained(travel.max() / neighbours.allowance(system, layout))
        # A grid that follows the fluid adds its own speed, which is at most the fastest atom's.
        reach = (2 * flight.max() * system.timestep).astype(jnp.float32)
        return carry, health._replace(longest=health.longest.at[0].max(reach))

    def one_period(loop: Loop) -> Loop:
        stop = jnp.minimum(loop[0].done + period, steps)
        loop = with_one_list(loop, stop, probe is not None or system.has_deferred_terms)
        return _repeat(schedule.lists - 1, lambda loop: with_one_list(loop, stop, False), loop)

    carry, health = lax.while_loop(
        lambda loop: unvmap_all((loop[0].done < steps) & loop[1].ok),
        lambda loop: _repeat(-(-_SHORTEST_ROUND // period), one_period, loop),
        (begin(program, system, state, frame), Health.fresh(layout)),
    )
    if carry.tally is not None:
        segment = layout.device.largest(carry.tally.longest)
        health = health._replace(longest=health.longest.at[1].set(segment))
    return with_gain(program, system, state, frame, end(program, system, carry, health))
