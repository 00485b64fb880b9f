"""The observers that see only one step in several, and the branch that decides which."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmop.arrays import Flag, tree_where
from jaxmop.engines.native.md import slopes, verlet
from jaxmop.engines.native.md.system import System
from jaxmop.engines.native.run import responses, solid_sums
from jaxmop.engines.native.run.instants import motion_of
from jaxmop.engines.native.run.program import Carry, Counter, Program
from jaxmop.measure import every_step
from jaxmop.measure.instant import Tables

T = TypeVar("T")
_LOAD_EVERY = 20  # steps between samples of deferred forces, in a stage that does not measure


class _Sampled(NamedTuple):
    """The parts of a `Carry` to which a sample adds. A branch would copy any others."""

    tables: tuple[Tables, Array] | None  # the tally's, and its longest segment
    cell_forces: every_step.AtSamples | None
    load: dict[str, Array]  # on solids, if that must wait for a sample
    slopes: dict[str, Float[Array, " numbers"]]
    responses: "responses.Responses | None"


def when_due(
    update: Callable[[T], T], value: T, done: Counter, every: int, number: int | None
) -> T:
    """Return `update(value)` at one step in `every`, and otherwise `value`.

    `number` is as in `step.take_step`. If it is given, it decides, and the program has no branch.
    """
    if every == 1:
        return update(value)
    if number is None:
        return lax.cond(done % every == 0, update, lambda same: same, value)
    return update(value) if number == 0 else value


def responder(program: Program) -> responses.Responder:
    assert program.probe is not None
    return responses.Responder(
        program.probe, program.layout, program.responses, program.branch_steps
    )


def with_sample_if_due(
    program: Program,
    system: System,
    carry: Carry,
    step: verlet.Step,
    phase: Counter,
    number: int | None,
    live: Flag,
) -> Carry:
    """Give a sample to its observers, if one is due. `step.take_step` explains the arguments."""
    load = solid_sums.load_in(carry.solids) if system.has_deferred_terms else {}
    if program.probe is None and not load:
        return carry
    tally = carry.tally
    forces = carry.cell_forces
    before = _Sampled(
        None if tally is None else (tally.sampled, tally.longest),
        None if forces is None else forces.at_samples,
        load,
        carry.slopes,
        carry.responses,
    )
    sample = partial(_sample, program, system, step, carry, phase + carry.done, live)
    every = _LOAD_EVERY if program.probe is None else program.probe.every
    after = when_due(sample, before, carry.done, every, number)
    if tally is not None and after.tables is not None:
        tally = tally._replace(sampled=after.tables[0], longest=after.tables[1])
    if forces is not None and after.cell_forces is not None:
        forces = forces._replace(at_samples=after.cell_forces)
    return carry._replace(
        tally=tally,
        cell_forces=forces,
        solids=carry.solids | after.load,
        slopes=after.slopes,
        responses=after.responses,
    )


def _sample(
    program: Program,
    system: System,
    step: verlet.Step,
    carry: Carry,
    number: Counter,
    live: Flag,
    before: _Sampled,
) -> _Sampled:
    """Add one sample. `number` is that of the step within its stage."""
    probe = program.probe
    tally = carry.tally
    tables, cell_forces, load, slope_sums, response_sums = before
    separated = verlet.separated(step)
    load = solid_sums.with_load(load, system, separated)
    if probe is not None and tally is not None and tables is not None:
        tally = tally._replace(sampled=tables[0], longest=tables[1])
        motion = motion_of(system, separated)
        if carry.cell_forces is not None and cell_forces is not None:
            forces = carry.cell_forces._replace(at_samples=cell_forces)
            cell_forces = forces.with_sample(probe, tally, motion)
        energy_slopes: slopes.Slopes = {}
        if program.slopes:
            energy_slopes = slopes.slopes(system, step.before, step.configuration, program.slopes)
            slope_sums = jax.tree.map(jnp.add, slope_sums, energy_slopes)
        if response_sums is None:
            tally = probe.add_sample(tally, motion)
        else:
            sample = responses.Sample(system, step, tally.frame, energy_slopes, number, live)
            response_sums, instant = responder(program).observe(response_sums, sample)
            tally = tally.including(instant.sampled, instant.longest)
        tables = tally.sampled, tally.longest
    return tree_where(live, _Sampled(tables, cell_forces, load, slope_sums, response_sums), before)
