"""A CPU's loop over the steps of a chunk. An accelerator's is in `rounds`.

It takes its length at run time and leaves at the first trouble, so one compilation serves a whole
run. It rebuilds the lists as soon as an atom has used up the skin; under `vmap`, when any member
has.
"""

from typing import NamedTuple

from equinox.internal import unvmap_all
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run.lists import rebuild
from jaxmop.engines.native.run.program import Carry, Counter, Outcome, Program
from jaxmop.engines.native.run.rounds import run_rounds
from jaxmop.engines.native.run.step import begin, end, take_step, with_gain
from jaxmop.forces.configuration import Configuration
from jaxmop.measure.follow import GridFrame
from jaxmop.space import neighbours


class _InnerLoop(NamedTuple):
    """What the loop over the steps that share one neighbour list carries."""

    carry: Carry
    moved: Float[Array, "3 points"]  # since the list was built
    goes_on: Bool[Array, ""]


def run_chunk(
    program: Program,
    system: System,
    state: State,
    frame: GridFrame | None,
    steps: Counter,
    phase: Counter,
) -> Outcome:
    """Advance by `steps`, the first of which is step number `phase` of its stage.

    The outer loop builds the neighbour lists, and the inner one steps until they are stale.
    """
    layout = program.layout
    if layout.device.accelerator:
        return run_rounds(program, system, state, frame, steps, phase)

    def is_unfinished(outer: tuple[Carry, Health]) -> Bool[Array, ""]:
        carry, health = outer
        return (carry.done < steps) & unvmap_all(health.ok)

    def run_with_one_list(outer: tuple[Carry, Health]) -> tuple[Carry, Health]:
        carry, health = outer
        lists, health = rebuild(layout, system, carry.state, health)
        lists = lists.trimmed()

        def displacement(state: State) -> Float[Array, "3 points"]:
            return neighbours.displacement(system, lists, system.coordinates(state))

        def one_step(inner: _InnerLoop) -> _InnerLoop:
            coordinates = system.coordinates(inner.carry.state)
            configuration = Configuration(system, lists, coordinates, inner.moved)
            after = take_step(program, system, inner.carry, configuration, phase)
            moved = displacement(after.state)
            is_fresh = unvmap_all(neighbours.is_fresh(system, layout, lists, moved))
            return _InnerLoop(after, moved, is_fresh & (after.done < steps))

        first = _InnerLoop(carry, displacement(carry.state), unvmap_all(health.ok))
        last = lax.while_loop(lambda inner: inner.goes_on, one_step, first)
        return last.carry, health

    start = begin(program, system, state, frame), Health.fresh(layout)
    carry, health = lax.while_loop(is_unfinished, run_with_one_list, start)
    outcome = end(program, system, carry, health)
    return with_gain(program, system, state, frame, outcome)
