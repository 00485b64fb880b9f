"""A measurement of a running LAMMPS: it listens to the steps, and proves the forces on the way."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxmop.activity import activity
from jaxmop.analysis.record import Record
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.engines.lammps.force_field.reference import as_it_is
from jaxmop.engines.lammps.force_field.resumed import ResumeProof
from jaxmop.engines.lammps.instance.callbacks import FIRST, LAST, Callbacks
from jaxmop.engines.lammps.instance.copies import copy_of
from jaxmop.engines.lammps.instance.deforming import BoxCourse
from jaxmop.engines.lammps.instance.foreign import check_foreign_forces
from jaxmop.engines.lammps.instance.library import cell_of
from jaxmop.engines.lammps.instance.setup import Choice, Setup, read_setup
from jaxmop.engines.lammps.instance.snapshot import Snapshot, SnapshotReader
from jaxmop.engines.lammps.routes import AttachmentState, Brief, Earlier, Route
from jaxmop.mop.grid import Grid
from jaxmop.settings import rules
from jaxmop.settings.load import load_settings, to_toml

_FIRST_PROOF = 200  # steps
_PROOF_GROWTH = 10  # each later proof comes after this many times as many steps
_PROOF_SHARE = 0.1  # of the time, at most, for proofs where runs begin
_COPY_FAILED = "A copy of the fluid then ceased to repeat LAMMPS's forces."
_FLOW_UNKNOWN = "The box had not yet moved, so the flow that fix deform imposes was not known."


class Attachment:
    """Measures the runs of one LAMMPS instance. Every rank makes the same calls.

    For each run, call `listen`, let LAMMPS run, and call `settle`. At the end come `finish`,
    `to_record`, `detach` and `close`. `before` is a measurement to go on with.

    `after_step` is called from within LAMMPS's loop with the step, whether a run begins there, and
    whether all steps up to it have just been delivered.
    """

    @activity("Reading the force field")
    def __init__(
        self,
        callbacks: Callbacks,
        fluid: Choice,
        changes: Mapping[str, Any],
        transcript: Sequence[str],
        before: Earlier | None = None,
        shape: str | None = None,
        forces: str | None = None,
        expected_steps: float = math.inf,
    ) -> None:
        self.callbacks = callbacks
        self.lmp = callbacks.lmp
        self.ranks = callbacks.ranks
        self.transcript = transcript
        self.diagnostics = list(before.state.diagnostics if before else ())
        self.after_step: Callable[[int, bool, bool], None] = lambda *_: None
        self.resumption: ResumeProof | None = None  # what the first steps must be like
        self.proves_every_start = False  # of commands between runs, so that every start is proved
        self.last_step = -1  # of the run in hand, if that is known
        self.discarded = before.state.discarded if before else 0  # steps not in the blocks
        if before is not None:  # whatever would be chosen now
            changes = {k: v for k, v in changes.items() if not k.startswith("grid")}
            changes |= {"grid": before.record.settings.to_document()["grid"]}
            forces = before.record.route
        self.route = route = Route.chosen(
            Brief(callbacks, changes, transcript, before, shape, expected_steps), fluid, forces
        )
        self.system = route.system
        self.observation = route.observation
        self.reader = route.source.reader
        self.proof = route.proof
        self.close = route.close
        self._observer = route.source.observer
        if before is not None:
            self.reader.course = BoxCourse(before.state.box_course)
            self.reader.lacked_flow = self._lacks_flow and self.steps > self.discarded
        if route.virials is not None:
            route.virials.start_over = partial(self._start_over, _COPY_FAILED)
        self._snapshots = SnapshotReader(callbacks, transcript)
        self.latest = self._snapshots.between_runs()
        self._first = self._next_proof = self.steps
        self._proof_ended = 0.0  # on the clock, the last one against the live run
        self._proof_seconds = 0.0  # that it took

    @property
    def latest(self) -> Snapshot:
        """All atoms, when they were last seen."""
        return self.route.source.latest

    @latest.setter
    def latest(self, snapshot: Snapshot) -> None:
        self.route.source.latest = snapshot

    @property
    def steps(self) -> int:
        return self.reader.steps

    @property
    def grid(self) -> Grid:
        return self.observation.recorder.grid

    @property
    def has_blocks(self) -> bool:
        """Whether anything has been measured. Only the first rank knows."""
        return bool(self.observation.recorder.blocks.all())

    def close_block(self) -> None:
        """Bring the blocks up to date with the steps that have been delivered."""
        self._observer.close_block()

    def warn(self, code: Code, text: str) -> None:
        """Keep a diagnostic with the result."""
        self.diagnostics.append(Diagnostic(code, text))

    @property
    def _lacks_flow(self) -> bool:
        deformation = self.reader.deformation
        return bool(deformation and deformation.lags and self.reader.course.rate is None)

    def _start_over(self, reason: str) -> None:
        """Forget the steps so far, which cannot be pooled with those to come, and say why."""
        if self.steps > self.discarded:
            self.discard()
            self.warn(Code.STEPS_LEFT_OUT, f"The first {self.steps:,} steps are left out. {reason}")

    @activity("Checking our forces against those of LAMMPS")
    def prove(self, live: Snapshot, is_fresh: bool = False) -> None:
        began = time.monotonic()
        self.route.prove(lambda: self.proof.against_live(live, self.route.copy, is_fresh))
        self._proof_ended = time.monotonic()
        self._proof_seconds = self._proof_ended - began

    def prove_with_new_copy(self) -> None:
        """Prove the forces between runs, after commands that we have not seen."""
        system = self.system
        setup = self.reread_fixes()
        asked = partial(as_it_is, setup=setup, solver=system.solver, scale=system.scale)
        if self.route.copy is not None:
            with closing(copy_of(self.lmp, self.transcript, self.callbacks.shaken)) as copy:
                self.route.prove(lambda: self.proof.against_copy(copy.ask(asked), is_new=True))
        self.route.prove(partial(self.proof.check_atoms, self._snapshots.between_runs()))

    def reread_fixes(self, is_kicked: bool = False) -> Setup:
        """Read the fixes again, which may have changed between two runs."""
        old = self.system.setup
        by_atoms = self.route.virials is not None
        setup = read_setup(self.lmp, old.fluid, self.transcript, self.callbacks.shaken, by_atoms)
        rules.require(by_atoms or not setup.obstacle, setup.obstacle)
        setup = setup._replace(cell=old.cell)
        rules.require(
            np.array_equal(setup.held, old.held) and np.array_equal(setup.shaken, old.shaken),
            "The fluid's constraints have changed since the measurement began",
        )
        self.reader.adapt(setup, is_kicked)
        self._snapshots = SnapshotReader(self.callbacks, self.transcript)
        return setup

    def listen(self, prepared: bool = True) -> None:
        """Measure the runs that follow, until `settle`.

        A run is `prepared` unless it has `pre no`. LAMMPS sees no new fix or compute in one that is
        not.
        """
        if prepared:
            self.route.source.thermo.start()
            self._snapshots.start()
        self.reader.start(prepared)
        self.callbacks.listeners |= {FIRST: self._at_first, LAST: self._at_last}

    def _at_first(self, step: int) -> None:
        self.reader.at_first(step)
        if step == self.last_step or self.reader.is_starting(step) or self.reader.ends_round(step):
            self._snapshots.save_pair_forces(step)

    def snapshot(self, step: int, starting: bool = False) -> Snapshot:
        """Return all atoms at this step. Call this only within `after_step`."""
        self.latest = self._snapshots.take(step, starting)
        return self.latest

    def _at_last(self, step: int) -> None:
        starting = self.reader.is_starting(step)
        ends = self.reader.ends_round(step)
        if starting:
            self.reader.check_unchanged()
            self._at_start(step)
        self.reader.read(step)
        if self.resumption is not None and not starting:
            self.resumption.after_step(step, self.reader.course)
        knows_flow = self.reader.course.rate is not None
        if ends and self.reader.lacked_flow and knows_flow and step != self.last_step:
            self.reader.lacked_flow = False
            self._start_over(_FLOW_UNKNOWN)
        if ends and self.steps >= self._next_proof and step != self.last_step:
            self._next_proof = self._first + _PROOF_GROWTH * (self.steps - self._first)
            self.prove(self.snapshot(step))
            self._check_dynamics()
        if step == self.last_step:
            self.snapshot(step)
        self.after_step(step, starting, ends)

    def _at_start(self, step: int) -> None:
        if not self._proof_ended and step > self.latest.step + (
            not self._snapshots.is_prepared(step)
        ):
            self.warn(
                Code.STEPS_LEFT_OUT,
                f"The first {step - self.latest.step:,} steps were not measured, because LAMMPS "
                "does not see a new fix in a run with pre no.",
            )
        self._follow_box(step)
        if self.is_resuming:
            assert self.resumption is not None
            live = self.snapshot(step, True)
            self.resumption.at_start(live)
            self.resumption.restore_wrapped_atoms(live, self.reader.course)
        else:
            self.resumption = None
        is_cheap = self._proof_seconds <= _PROOF_SHARE * (time.monotonic() - self._proof_ended)
        if self.ranks.on_leader(lambda: self.proves_every_start or is_cheap):
            self.prove(self.snapshot(step, True), self._snapshots.is_prepared(step))
        self._next_proof = max(self._next_proof, self._first + _FIRST_PROOF)

    @property
    def is_resuming(self) -> bool:
        """Whether the checkpoint's own step has yet to be compared."""
        return self.resumption is not None and not self.resumption.has_started

    def _follow_box(self, step: int) -> None:
        """Start or take up the box's course as a run begins."""
        if (deformation := self.reader.deformation) is None:
            return
        if self.is_resuming and self.resumption and self.resumption.course is not None:
            self.reader.course.resume(step, cell_of(self.lmp), deformation)
        else:
            self.reader.course.begin(step, cell_of(self.lmp))

    def _check_dynamics(self) -> None:
        for text in check_foreign_forces(self.lmp, self.system.setup):
            self.warn(Code.FOREIGN_FORCES, text)
        rules.require(
            self.steps - self._first < 2 or any(self.ranks.all(self._observer.has_moved)),
            "The fluid does not move. Either no fix such as nve integrates it in this run, or it "
            "is at rest and nothing pushes it.",
        )

    def settle(self) -> None:
        """Raise what went wrong in the run that has ended, or bring the sums up to date."""
        self.callbacks.listeners.clear()
        self.callbacks.raise_failure()
        self.reader.flush()
        self._observer.close_block()
        if self.latest.step != self.lmp.extract_global("ntimestep"):
            self.latest = self._snapshots.between_runs()

    def finish(self) -> None:
        """Make the last checks. LAMMPS itself may have gone on to other things."""
        self._check_dynamics()
        if self.latest.force is not None:
            self.prove(self.latest)

    def detach(self) -> None:
        """Take our computes and fixes out of LAMMPS, but for the points at which it calls."""
        self.route.source.thermo.stop()
        self._snapshots.stop()
        self.reader.stop()

    def discard(self) -> None:
        """Forget all that has been measured."""
        self._observer.close_block()
        self.observation.recorder.discard()
        self.discarded = self.steps

    def _all_diagnostics(self) -> tuple[Diagnostic, ...]:
        diagnostics = [*self.diagnostics, *self.route.diagnostics]
        if any(self.ranks.all(self._observer.builder.jumped)):
            names = ", ".join(f"fix {f.name} ({f.style})" for f in self.system.setup.shifting)
            text = (
                f"With {names or 'a fix'}, atoms do not go where their velocities carry them. The "
                "fields are of LAMMPS's velocities, so the budgets lack what is moved otherwise."
            )
            diagnostics.append(Diagnostic(Code.POSITIONS_JUMP, text))
        return tuple({each.text: each for each in diagnostics}.values())

    def state(self) -> AttachmentState:
        """Return what is needed besides the record in order to go on. All ranks call this."""
        return AttachmentState(
            steps=self.steps,
            discarded=self.discarded,
            layout=self._observer.analyser.lists.layout,
            followed=self.observation.recorder.probe.followed,
            agreement=self.proof.agreement,
            box_course=self.reader.course.stored(),
            # The tail's pressure depends on the box, and a resumed measurement gives it anew.
            diagnostics=tuple(
                each for each in self._all_diagnostics() if each.code != Code.TAIL_CORRECTION
            ),
        )

    def to_record(
        self,
        steps: int,
        is_finished: bool = True,
        diagnostics: Sequence[Diagnostic] = (),
        checks: Mapping[str, str] | None = None,
    ) -> Record:
        """Return the record of a measurement that is to sample this many steps.

        All ranks call this, and the first gets the sums.
        """
        settings = self.system.settings
        duration = f"{max(steps, 1) * settings.timestep:.12g} ps"
        stage = {"name": "sample", "duration": duration, "measure": True}
        return replace(
            self.observation.record(),
            settings_text=to_toml(load_settings(settings, {"stage": [stage]})),
            sampled_time=(self.steps - self.discarded) * settings.timestep,
            is_finished=is_finished,
            diagnostics=(*self._all_diagnostics(), *diagnostics),
            checks={"Fluid": self.system.description, "Forces": str(self.route), **(checks or {})},
        )
