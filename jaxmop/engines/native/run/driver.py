"""Takes members through their stages, a chunk at a time, replaying a chunk that overflowed.

Chunks and buffer sizes depend only on the settings and the step number. That is why
a resumed or extended run repeats an undisturbed one bit for bit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import jax
import numpy as np

from jaxmop.device import Device
from jaxmop.engines.native.md.health import Status
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.md.walls import Walls
from jaxmop.engines.native.run import cadence, engine, solid_sums, stages
from jaxmop.engines.native.run.chunks import Chunks
from jaxmop.engines.native.run.engine import Task
from jaxmop.engines.native.run.plan import Plan, Stage
from jaxmop.engines.native.run.program import Outcome, Program
from jaxmop.engines.native.run.progress import Member, Progress
from jaxmop.engines.native.run.step import snapshot
from jaxmop.errors import RunError
from jaxmop.forces.many_body import Centred
from jaxmop.measure import every_step, regrid
from jaxmop.measure.blocks import total
from jaxmop.measure.recorder import Recorder
from jaxmop.mop.grid import Grid
from jaxmop.mop.sums import Sums
from jaxmop.runtime.processes import agree
from jaxmop.space.layout import choose_layout
from jaxmop.space.precision import number_format
from jaxmop.topology.structure import Crystal

_TABLE_SKIN = 0.09  # nm, at least: cutoffs of three-body forces are short, and their lists dear


def all_positions(walls: Walls | Crystal | None, state: State) -> np.ndarray:
    """Return the positions of the fluid and the walls, on the host."""
    if state.solids is not None:
        return np.hstack([state.position, state.solids.position])
    if walls is None or state.walls is None:
        return np.asarray(state.position)
    origin = np.asarray(state.walls.origin)[:, np.asarray(walls.top, int)]
    return np.hstack([state.position, walls.site + origin + state.walls.displacement])


def begin(
    plans: Sequence[Plan], members: Sequence[Member], device: Device | None = None
) -> Progress:
    system = plans[0].stages[0].system
    device = device or Device.default()
    cutoffs = [[i.potential.cutoff for i in plan.stages[0].system.interactions] for plan in plans]
    lively = 1.5 if system.charges is not None else 1  # hydrogens rattle through a thin skin
    skin = plans[0].skin or lively * device.skin * float(max(cutoffs[0], default=1.0))
    if not plans[0].skin and any(isinstance(each, Centred) for each in system.interactions):
        skin = max(skin, _TABLE_SKIN)
    position = all_positions(system.walls, members[0].state)
    layout = choose_layout(system, position, np.max(cutoffs, axis=0) + skin, device)
    speed = np.nan_to_num(np.linalg.norm(members[0].state.velocity, axis=0).max(initial=0))
    layout = cadence.guessed(layout, skin, float(speed) * float(system.timestep))
    return Progress(tuple(members), layout)


class Driver:
    """Advances the members of a run or a sweep by chunks of steps.

    `plans` has one entry for each member. They differ only in the values of parameters.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        progress: Progress,
        batch: int | None = None,
        devices: int | None = None,
        device: Device | None = None,
        judge: Callable[[Progress, int], tuple[Progress, bool]] | None = None,
    ) -> None:
        """`device` is for those who would rather choose the plan than the number of `devices`.

        `judge(progress, steps)` says, after a chunk of that many steps, whether its stage may end.
        """
        self.judge = judge
        self.plans = plans
        self.plan = plans[0]
        self.batch = batch
        self.devices = devices
        system = self.plan.stages[0].system
        # A user's function of the graph cannot be divided, so more devices would only repeat it.
        is_whole = any(each.listing == "edges" for each in system.interactions)
        self.device = device or Device.choose(
            system.fluid_atoms * (not is_whole), len(plans), devices
        )
        self.keepers = engine.keepers(self.device, len(plans))
        self.chunks = Chunks(plans, self.device)
        self.progress = self._here(self.chunks.resumed(progress))
        self.recorded: list[tuple[int, np.ndarray]] = []  # the last chunk's frames, by step

    @property
    def team_count(self) -> int:
        return len(engine.teams(self.device, len(self.plans), self.devices))

    def _length(self, progress: Progress, stage: int) -> int:
        return progress.length(stage, self.plan.stages[stage].steps)

    def _keeps(self, member: int) -> bool:
        return self.keepers[member] == jax.process_index()

    def _here(self, progress: Progress) -> Progress:
        """Return the progress on this job's devices, and with this process's sums alone."""

        def as_sums(block: Sums) -> Sums:
            assert self.plan.sampling is not None and progress.grid is not None
            probe = self.plan.sampling.probe(progress.grid)
            return every_step.with_all_keys(Sums(block), probe, self.plan.stages[-1].system)

        members = [
            replace(m, sums=m.sums.map(as_sums) if m.sums and self._keeps(k) else None)
            for k, m in enumerate(progress.members)
        ]
        listings = [each.listing for each in self.plan.stages[0].system.interactions]
        stored = len(progress.layout.rows), len(progress.layout.live)
        if stored != (len(listings), listings.count("edges")):
            # Format 1 had a list for each two species, and a checkpoint may lack live edges.
            progress = replace(progress, layout=begin(self.plans, members).layout, peak=None)
        layout = progress.layout.on(self.device)
        rewind = progress.rewind
        return replace(
            progress, members=tuple(members), layout=layout, rewind=rewind and self._here(rewind)
        )

    @property
    def stage(self) -> Stage:
        return self.plan.stages[self.progress.stage]

    @property
    def steps_done(self) -> int:
        return (
            sum(self._length(self.progress, k) for k in range(self.progress.stage))
            + self.progress.step
        )

    @property
    def steps(self) -> int:
        """The most steps that all stages can take."""
        return sum(self._length(self.progress, k) for k in range(len(self.plan.stages)))

    @property
    def steps_left_in_stage(self) -> int:
        return self._length(self.progress, self.progress.stage) - self.progress.step

    @property
    def finished(self) -> bool:
        return self.steps_done >= self.steps or not self.progress.alive

    def advance(self) -> None:
        """Run one chunk. `self.progress` changes only once it has succeeded."""
        start = self.progress
        if not self.steps_left_in_stage:
            start = replace(start, stage=start.stage + 1, step=0, rewind=None, steady=())
        stage = self.plan.stages[start.stage]
        length = self._length(start, start.stage)
        whole = self.chunks.length(stage, start.step)
        steps = min(whole, length - start.step)

        progress = self._review(
            stages.enter(self.plans, start, self._keeps) if start.step == 0 else start
        )
        is_short = self.chunks.is_short(start)
        progress, outcomes = self._run_until_sound(progress, steps, is_short)
        progress = self._absorb(progress, outcomes, steps)
        if self.judge and outcomes and steps == whole and start.stage not in dict(start.spared):
            progress, enough = self.judge(progress, steps)
            if enough:
                progress = replace(
                    progress, spared=(*start.spared, (start.stage, length - progress.step))
                )
        if progress.step == self._length(progress, start.stage):
            progress = stages.leave(self.plans, progress)
        last = start.stage == len(self.plan.stages) - 1
        rewind = None
        if is_short:
            rewind = start.rewind or start
        elif steps < whole and last:
            rewind = replace(start, rewind=None)
        self.progress = replace(progress, rewind=rewind)
        self.recorded = self._frames(stage, start.step, steps, outcomes)

    def peek(self, steps: int = 1, is_short: bool | None = None) -> Outcome:
        """Return the outcome of more steps of a single run.

        They are not kept, but buffers that grow for them are.
        """
        if is_short is None:
            is_short = self.chunks.is_short(self.progress)
        progress, outcomes = self._run_until_sound(self.progress, steps, is_short)
        if not outcomes:
            raise RunError(progress.members[0].failure)
        self.progress = replace(self.progress, layout=progress.layout)
        return outcomes[0]

    def snapshot(self) -> np.ndarray:
        """Return the positions and velocities of all atoms, `[2, 3, atoms]`, both on the current
        step.
        """
        system = self.system_of(self.progress, 0)
        now = self.progress.members[0].state
        ahead = self.peek().state
        with number_format(system.precision):
            return np.asarray(snapshot(system, now, ahead))

    def _every(self, progress: Progress) -> int | None:
        return self.plan.sampling.every if self.plan.sampling and progress.grid else None

    def _program(self, progress: Progress) -> Program:
        stage = self.plan.stages[progress.stage]
        sampling = self.plan.sampling
        probe = sampling.probe(progress.grid) if sampling and progress.grid else None
        program = Program(
            progress.layout,
            probe,
            slopes=stage.slopes,
            responses=stage.responses,
            branch_steps=stage.branch_steps,
        )
        steps = self.chunks.longest(stage)
        every = self.plan.shortest_block
        is_even = (self.plan.window_steps(stage) or 0) % every == 0  # or else records would not be
        if probe is not None and stage.system.has_walls and is_even:
            program = replace(program, momentum_every=every, momentum_slots=steps // every + 2)
        if not stage.record_every:
            return program
        slots = steps // stage.record_every + 2
        return replace(program, record_every=stage.record_every, record_slots=slots)

    def _review(self, progress: Progress) -> Progress:
        """Trim lists that have proved too large, at ever longer intervals."""
        blocks, rest = divmod(progress.step, self.plan.shortest_block)
        due = progress.step == 0 or (progress.step > 2000 and not rest and blocks.bit_count() == 1)
        if not due or progress.peak is None:
            return progress
        fitted = progress.layout.fitted(progress.peak)
        recompiling = progress.step == 0 and progress.grid is not None
        if progress.step == 0 and not recompiling:  # a long stage is reviewed again
            return progress
        worthwhile = sum(progress.layout.rows) > (1.0 if recompiling else 1.06) * sum(
            fitted.rows
        ) + 100 or sum(progress.layout.live) > 1.04 * sum(fitted.live)
        return replace(progress, layout=fitted if worthwhile else progress.layout, peak=None)

    def system_of(self, progress: Progress, number: int) -> System:
        """Return a member's system in the present stage."""
        system = self.plans[number].stages[progress.stage].system
        return system.begun_at(progress.members[number].state.step - progress.step)

    def _task(self, progress: Progress, number: int) -> Task:
        member = progress.members[number]
        return Task(self.system_of(progress, number), member.state, member.frame)

    def _run_until_sound(
        self, progress: Progress, steps: int, is_short: bool
    ) -> tuple[Progress, dict[int, Outcome]]:
        """Return the outcome of each surviving member, and the progress with the buffers that it
        took.
        """
        while alive := progress.alive:
            # A failed member's place is taken by a copy of a sound one: shapes stay the same.
            stand_ins = [k if k in alive else alive[0] for k in range(len(self.plans))]
            tasks = [self._task(progress, k) for k in stand_ins]
            program = replace(self._program(progress), is_short=is_short)
            results = engine.run(program, tasks, steps, progress.step, self.batch, self.devices)
            outcomes = {k: results[k] for k in alive}
            mended = self._mend(progress, outcomes, steps)
            if mended is None:
                return progress, outcomes
            progress = mended
        return progress, {}

    def _mend(
        self, progress: Progress, outcomes: dict[int, Outcome], steps: int
    ) -> Progress | None:
        """Return what to replay the chunk from, or None if it was sound.

        That has longer lists, a larger grid, or a failure for each member that has blown up.
        """
        layout = progress.layout
        every = self._every(progress)
        members = list(progress.members)
        troubled = {k: o.health for k, o in outcomes.items() if o.health.status != Status.OK}
        for k, health in troubled.items():
            if health.status not in (Status.OVERFLOW, Status.STALE):
                failure = stages.failure(self.plans, progress, k, health)
                members[k] = replace(members[k], failure=failure)
                continue
            if health.status == Status.OVERFLOW:
                layout = layout.grown(np.asarray(health.need))
            # A list may be both full and stale, and one compilation then mends both.
            if health.status == Status.STALE or health.strain >= 1:
                shorter = cadence.shortened(progress.layout, every, steps, float(health.strain))
                layout = replace(layout, cadence=min(layout.cadence, shorter))
        if not troubled and progress.grid is not None:
            layout = cadence.lengthened(
                layout, progress.grid, [o.health for o in outcomes.values()]
            )
        if troubled or layout != progress.layout:
            return replace(progress, layout=layout, members=tuple(members))

        old = progress.grid
        if old is None:
            return None
        kept = [o.sums for o in outcomes.values() if o.sums]
        grid = regrid.grown_to_fit(old, total(kept)) if kept else old
        for k in old.open_normals:
            axis = grid.axes[k]
            first = -agree(-axis.first)
            stop = agree(axis.first + axis.cells)
            grid = grid.with_axis(k, replace(axis, first=first, cells=stop - first))
        if grid == old:
            return None
        for k, member in enumerate(members):
            if member.sums is not None:
                recorder = self._recorder(old, member)
                recorder.grow(grid)
                members[k] = replace(member, sums=recorder.blocks)
        return replace(progress, grid=grid, members=tuple(members))

    def _recorder(self, grid: Grid, member: Member) -> Recorder:
        assert self.plan.sampling is not None
        probe = self.plan.sampling.probe(grid)
        return Recorder(probe, self.plan.surfaces, member.sums, member.momenta)

    def _after_chunk(self, progress: Progress, number: int, outcome: Outcome, steps: int) -> Member:
        """Return a member with the state and the sums that a chunk has given it."""
        member = progress.members[number]
        system = self.plans[number].stages[progress.stage].system
        signals = Sums(outcome.signals)
        sums = signals | outcome.sums
        if outcome.solids and system.solids and (walls := self.plan.surfaces) is not None:
            group = np.asarray(system.solids.group)
            means = solid_sums.of_walls(system, group, walls, outcome.solids, steps)
            signals |= solid_sums.summed(means, steps, samples=steps) | Sums(samples=signals.steps)
            sums |= solid_sums.summed(means, steps, samples=sums.samples or 0)
        history = (*member.history[:-1], member.history[-1].add(signals))
        advanced = Member(outcome.state, history, frame=outcome.frame)
        if progress.grid is None:
            return advanced
        recorder = self._recorder(progress.grid, member)
        if outcome.momenta is not None:
            every = self.plan.shortest_block
            records = np.asarray(outcome.momenta)[: -(-steps // every)]
            sums |= recorder.impulses(records, every * float(system.timestep))
        if member.sums is None:  # another process keeps them
            return replace(advanced, momenta=recorder.momenta)
        recorder.add(sums)
        recorder.close_block()
        return replace(advanced, sums=recorder.blocks, momenta=recorder.momenta)

    def _absorb(self, progress: Progress, outcomes: dict[int, Outcome], steps: int) -> Progress:
        members = list(progress.members)
        for k, outcome in outcomes.items():
            members[k] = self._after_chunk(progress, k, outcome, steps)
        needs = [np.asarray(outcome.health.need) for outcome in outcomes.values()]
        peak = reduce(
            np.maximum,
            needs,
            0 * progress.layout.capacity if progress.peak is None else progress.peak,
        )
        step = progress.step + steps * bool(outcomes)
        layout = progress.layout
        blocks = step // self.plan.shortest_block
        if steps >= 160 and blocks.bit_count() == 1:
            strain = max((float(o.health.strain) for o in outcomes.values()), default=0)
            layout = cadence.relaxed(layout, self._every(progress), strain)
        return replace(progress, members=tuple(members), layout=layout, step=step, peak=peak)

    def _frames(
        self, stage: Stage, first: int, steps: int, outcomes: dict[int, Outcome]
    ) -> list[tuple[int, np.ndarray]]:
        if not stage.record_every or 0 not in outcomes:
            return []
        start = int(outcomes[0].state.step) - steps
        numbers = range(start + -first % stage.record_every, start + steps, stage.record_every)
        return list(zip(numbers, np.asarray(outcomes[0].recording), strict=False))
