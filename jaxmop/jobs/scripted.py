"""Attaching to a script: its own runs, then the sampling, with checkpoints and clean stops."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxmop.errors import InputError, RunError
from jaxmop.jobs.attachment import Attachment
from jaxmop.jobs.request import Request, open_request, steps_in
from jaxmop.jobs.start import settings_of
from jaxmop.jobs.until import is_due
from jaxmop.lammps.instance.copies import ask_restart
from jaxmop.lammps.instance.library import (
    Lammps,
    LammpsError,
    Ranks,
    execute,
    local,
    open_lammps,
    written_by,
)
from jaxmop.lammps.instance.restart import restore_all
from jaxmop.lammps.instance.script import Script
from jaxmop.lammps.instance.setup import Setup
from jaxmop.run.display import Display
from jaxmop.run.progress import Saved
from jaxmop.run.stopping import Stopper
from jaxmop.settings import rules
from jaxmop.settings.schema import MAX_STEPS, Settings
from jaxmop.store.checkpoint import Checkpoints
from jaxmop.store.directory import Directory

T = TypeVar("T")


def _is_inside(lmp: Lammps) -> bool:
    """A shrink-wrapped box lags behind its atoms, and a restart file loses those outside it."""
    low, high, *_, periodic, _ = lmp.extract_box()
    x = local(lmp, "x", 3)
    return all(Ranks(lmp).all(bool((((x >= low) & (x < high)) | np.array(periodic, bool)).all())))


class _Sampling:
    def __init__(
        self,
        lmp: Lammps,
        directory: Directory,
        request: Request,
        stopper: Stopper,
        display: Display,
    ) -> None:
        self.lmp, self.ranks, self.directory, self.request = lmp, Ranks(lmp), directory, request
        self.stopper, self.display = stopper, display
        self.checkpoints = Checkpoints(directory.checkpoints)
        self.record: list[str] = []
        self.restart, self.halted = b"", False
        self.wanted = self.relaxing = 0  # the most steps to sample, and to relax first
        self.reached = False  # the errors that were asked for
        self.doubts: list[str] = []
        self._saving, self._clock = 0.0, (time.monotonic(), 0)

    def twin(self, question: Callable[[Lammps], T], setup: Setup) -> T:
        alone = self.ranks.size > 1
        return self.ranks.on_leader(
            lambda: ask_restart(question, setup, self.restart, self.record, alone)
        )

    def begin(self, saved: Saved | None) -> None:
        """Bring LAMMPS to where the sampling starts or goes on."""
        lmp, request = self.lmp, self.request
        folder = self.ranks.on_leader(lambda: saved and saved.notes["folder"])
        try:
            os.chdir(folder or Path(request.script).parent)
        except OSError as error:
            raise InputError(f"The script's directory is gone: {error}") from None
        execute(lmp, f'log "{self.directory.path / "log.lammps"}" append')
        if saved is None:
            self.display.say(f"Running {request.script} in LAMMPS on {self.ranks.size} rank(s).")
            script = Script(lmp, request.skip_runs, deadline=self.stopper.deadline)
            script.run(Path(Path(request.script).name), request.variables)
            self.record = script.record
        else:
            self.record = list(saved.notes["commands"])
            restore_all(lmp, saved.notes["restart"].tobytes(), self.record)
        rules.require(lmp.extract_setting("box_exist"), f"{request.script} makes no simulation box")
        execute(lmp, "timer timeout off")
        self.restart = written_by(lmp, "write_restart {}")
        self.attachment = Attachment(
            lmp, request.fluid, request.changes, self.twin, saved, self._after_round
        )
        self.display.say(str(self.attachment.agreement))
        if saved is not None:
            self.relaxing, self.reached = saved.notes["relaxing"], saved.notes["reached"]
            self.doubts = list(saved.notes["doubts"])
        elif request.relax is not None:
            self.relaxing = steps_in(request.relax, self.settings.timestep, "relax")

    @property
    def total(self) -> int:
        """The step at which sampling ends, counted from the end of the script."""
        return (self.relaxing or self.attachment.discarded) + self.wanted

    def _is_steady(self) -> bool:
        from jaxmop.analysis.steady import is_steady  # slow to load, and most never ask

        attachment, timestep = self.attachment, self.settings.timestep
        thermostat = attachment.system.setup.thermostat
        return self.ranks.on_leader(
            lambda: is_steady(attachment.history, attachment.atoms, timestep, thermostat)
        )

    def _is_precise(self) -> bool:
        from jaxmop.analysis.targets import verdict
        from jaxmop.jobs.measured import measurement_of

        saved = self.attachment.saved(self.wanted)

        def judge() -> bool:
            measurement = measurement_of(saved, 0, self.settings)
            return measurement is not None and verdict(measurement, self.request.targets).reached

        return self.ranks.on_leader(judge)

    def _judge(self, before: int, done: int) -> None:
        """End the relaxation once it is steady, and the sampling once it is precise."""
        start = self.attachment.discarded
        due = is_due(before - start, done - start)
        if self.relaxing:
            steady = due and self._is_steady()
            if steady or done >= self.relaxing:
                self.doubts += ["The fluid was not found steady within --relax."] * (not steady)
                self.relaxing = 0
                self.attachment.discard()
        elif due and self.request.until and not self.reached and self._is_precise():
            self.wanted, self.reached = done - start, True

    @property
    def settings(self) -> Settings:
        return self.attachment.system.settings

    def _after_round(self) -> None:
        (then, before), now, done = self._clock, time.monotonic(), self.attachment.steps
        dt = self.settings.timestep
        self._clock = now, done
        self._judge(before, done)
        label = "relax" if self.relaxing else "sample"
        self.display.update(label, done * dt, self.total * dt, (done - before) * dt / (now - then))
        if not self.stopper.reason:
            self.stopper.after_chunk(now - then, self._saving)
            self.stopper.reason = max(self.ranks.all(self.stopper.reason))
        if self.stopper.reason or done >= self.total:
            self.lmp.force_timeout()

    def saved(self) -> Saved:
        late = bool(self.request.until) and not self.reached and self.attachment.steps >= self.total
        unmet = ["Sampling ran for all of --sample without reaching the errors of --until."]
        return self.attachment.saved(
            self.wanted,
            finished=not self.relaxing and self.attachment.steps >= self.total,
            warnings=(*self.doubts, *unmet * late),
            doubts=tuple(self.doubts),
            relaxing=self.relaxing,
            reached=self.reached,
            request=self.request.to_json(),
            commands=tuple(self.record),
            folder=os.getcwd(),
            restart=np.frombuffer(self.restart, np.uint8),
        )

    def _store(self) -> None:
        saved = self.saved()

        def write() -> None:
            self.checkpoints.save(saved.progress.step, saved)
            self.directory.bind(settings_of(saved))

        self.ranks.on_leader(write)

    def _run(self, steps: int, options: str) -> None:
        target = self.lmp.extract_global("ntimestep") + steps
        try:
            execute(self.lmp, f"run {steps} {options}")
        except LammpsError as error:
            kind = InputError if "Lost atoms" in str(error) else RunError
            message = (
                f"LAMMPS stopped at step {self.lmp.extract_global('ntimestep')}, in the run that "
                f"follows the script: {error}\nThe last good checkpoint is kept in "
                f"{self.checkpoints.folder}."
            )
            self.ranks.fail(kind(message), error.alone)
        self.attachment.settle()
        ended = self.stopper.reason or self.attachment.steps >= self.total
        self.halted = self.lmp.extract_global("ntimestep") < target and not ended

    def sample(self) -> None:
        """In pieces that together equal one `run`, to the last bit."""
        lmp, attachment = self.lmp, self.attachment
        start = lmp.extract_global("ntimestep") - attachment.steps
        rules.require(self.total <= MAX_STEPS, f"sample: the limit is {MAX_STEPS:,} steps")
        planned = self.total
        period = self.settings.grid.interaction_every if self.settings.grid else 1
        every = -(-self.settings.steps(self.settings.checkpoint_every) // period) * period
        began = time.monotonic()
        self._store()
        self._saving, self._clock = time.monotonic() - began, (time.monotonic(), attachment.steps)
        with attachment.tap:
            again = ""
            while attachment.steps < self.total and not self.stopper.reason:
                left, stop = self.total - attachment.steps, start + max(planned, self.total)
                options = f"start {start} stop {stop} post no"
                self._run(min(every - attachment.steps % every, left), options + again)
                again = " pre no"
                while not (last := self._is_over()) and not _is_inside(lmp):
                    self._run(1, options + again)
                began = time.monotonic()
                # Preparing the atoms for a restart would change the steps that follow.
                self.restart = written_by(lmp, "write_restart {}" + " noinit" * (not last))
                attachment.prove_again()
                self._store()
                self._saving = time.monotonic() - began
                if self.halted:
                    raise RunError(
                        f"LAMMPS ended the run by itself (fix halt) after {attachment.steps:,} "
                        f"steps. They are kept: jaxmop report {self.directory.path}"
                    )

    def _is_over(self) -> bool:
        return bool(self.attachment.steps >= self.total or self.stopper.reason or self.halted)


@contextmanager
def _instance() -> Iterator[Lammps]:
    with open_lammps() as lmp, chdir("."):
        try:
            yield lmp
        except LammpsError as error:
            Ranks(lmp).fail(InputError(f"LAMMPS says: {error}"), error.alone)


def attach_in(
    directory: Directory,
    given: Request | None,
    extend: str | None,
    stopper: Stopper,
    progress: bool,
    publish: Callable[[Saved], None],
) -> Saved:
    """Start or go on. `publish` gets a finished measurement, on the first rank, under the lock."""
    given = given and given.checked()
    with _instance() as lmp, ExitStack() as stack:
        ranks = Ranks(lmp)
        ranks.together(lambda: stack.enter_context(directory.running()) if ranks.leads else None)
        request, saved = ranks.on_leader(lambda: open_request(directory, given))
        display = stack.enter_context(Display(progress and ranks.leads))
        wanted = 0
        if saved is not None:  # an extension is in the settings before it is in a checkpoint
            own = settings_of(saved)
            stored = ranks.on_leader(
                lambda: directory.settings() if directory.config.exists() else own
            )
            wanted = own.steps(max(each.stage[0].duration for each in (stored, own)))
            wanted += steps_in(extend, own.timestep, "extend") if extend else 0
        if (
            saved is not None
            and saved.notes["finished"]
            and wanted == own.steps(own.stage[0].duration)
        ):
            display.say(f"The measurement in {directory.path} is already finished.")
        else:
            job = _Sampling(lmp, directory, request, stopper, display)
            job.begin(saved)
            dt = job.settings.timestep
            more = steps_in(extend, dt, "extend") if extend else 0
            job.wanted = wanted or steps_in(request.sample, dt, "sample") + more
            with stopper.catching_signals():
                job.sample()
            saved = job.saved()
            saved = ranks.on_leader(lambda: saved)
        assert saved is not None
        stopper.raise_if_signalled()
        if saved.notes["finished"]:
            ranks.on_leader(lambda: publish(saved))
        return saved
