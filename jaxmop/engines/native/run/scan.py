"""The loop of fixed length, which reverse mode needs. It takes its neighbour lists along.

The lists are rebuilt as soon as an atom has used up the skin; under `vmap`, when any member has.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxmop.arrays import INT
from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.run.lists import with_valid_lists
from jaxmop.engines.native.run.program import Carry, Outcome, Program
from jaxmop.engines.native.run.step import begin, end, take_step
from jaxmop.measure.follow import GridFrame
from jaxmop.space.neighbours import Neighbours


class Moment(NamedTuple):
    """All that a step changes."""

    state: State
    frame: GridFrame | None  # of a grid that follows the matter
    lists: Neighbours  # which may be stale


class Watch(NamedTuple):
    """A function that is evaluated after every few steps."""

    function: Callable[[Moment], PyTree]
    every: int


class _Loop(NamedTuple):
    carry: Carry
    lists: Neighbours
    health: Health
    watched: PyTree  # with a slot for each evaluation of a `Watch`


def _moment(loop: _Loop) -> Moment:
    carry = loop.carry
    frame = carry.frame if carry.tally is None else carry.tally.frame
    return Moment(carry.state, frame, loop.lists)


def _start(program: Program, system: System, moment: Moment) -> _Loop:
    carry = begin(program, system, moment.state, moment.frame)
    return _Loop(carry, lax.stop_gradient(moment.lists), Health.fresh(program.layout), None)


def _one_step(program: Program, system: System, loop: _Loop) -> _Loop:
    state = loop.carry.state
    configuration, health = with_valid_lists(program.layout, system, state, loop.lists, loop.health)
    carry = take_step(program, system, loop.carry, configuration, INT(0))
    return _Loop(carry, configuration.neighbours, health, loop.watched)


def single_step(program: Program, system: System, moment: Moment) -> tuple[Moment, Health]:
    """Advance by one step. As in a loop, the state is checked only when the lists are built."""
    loop = _start(program, system, moment)
    loop = _one_step(program, system, loop._replace(carry=loop.carry._replace(solids={})))
    return _moment(loop), loop.health


def _watching(watch: Watch, loop: _Loop) -> _Loop:
    """Return the loop with the function's value in its slot, if one is due."""
    slot, rest = jnp.divmod(loop.carry.done, watch.every)

    def record() -> PyTree:
        values = watch.function(_moment(loop))
        return jax.tree.map(lambda slots, new: slots.at[slot - 1].set(new), loop.watched, values)

    return loop._replace(watched=lax.cond(rest == 0, record, lambda: loop.watched))


def scan_steps(
    program: Program, system: System, moment: Moment, steps: int, watch: Watch | None = None
) -> tuple[Outcome, Neighbours, PyTree]:
    """Advance by `steps`, and return the last lists and what has been watched too.

    Reverse mode keeps O(√steps) states and recomputes the rest.
    """

    def one_step(loop: _Loop, _: None) -> tuple[_Loop, None]:
        loop = _one_step(program, system, loop)
        return loop if watch is None else _watching(watch, loop), None

    def stretch(loop: _Loop, _: None, length: int) -> tuple[_Loop, None]:
        return lax.scan(one_step, loop, length=length)[0], None

    loop = _start(program, system, moment)
    if watch is not None:
        count = steps // watch.every
        shapes = eqx.filter_eval_shape(
            lambda now: jax.tree.map(jnp.asarray, watch.function(now)), moment
        )
        slots = jax.tree.map(lambda each: jnp.zeros((count, *each.shape), each.dtype), shapes)
        loop = loop._replace(watched=slots)
    length = _stretch_length(steps)
    recomputed = jax.checkpoint(partial(stretch, length=length), prevent_cse=False)
    loop, _ = lax.scan(recomputed, loop, length=steps // length)
    if steps % length:
        loop, _ = stretch(loop, None, steps % length)
    return end(program, system, loop.carry, loop.health), loop.lists, loop.watched


def _stretch_length(steps: int) -> int:
    """Return a number near √steps. A divisor is preferred, since a rest compiles the step again."""
    root = math.isqrt(steps)
    return min(range(root // 2 + 1, 2 * root + 1), key=lambda n: (steps % n > 0, abs(n - root)))
