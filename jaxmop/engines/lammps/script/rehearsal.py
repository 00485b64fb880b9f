"""Trying a script with short runs in a scratch directory, to tell whether it can be measured."""

import math
import os
import statistics
import time
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmop.activity import activity, before_exit
from jaxmop.analysis.measured import measurement_of
from jaxmop.engines.lammps.instance.commands import Run
from jaxmop.engines.lammps.instance.continuing import run_dropping_broken_outputs
from jaxmop.engines.lammps.instance.crash import explaining_crashes
from jaxmop.engines.lammps.instance.library import Lammps, LammpsError, Ranks, execute
from jaxmop.engines.lammps.instance.sandbox import Sandbox, sandbox
from jaxmop.engines.lammps.script.request import Request, steps_in
from jaxmop.engines.lammps.script.runs import ScriptRuns, instance
from jaxmop.errors import InputError, RunError
from jaxmop.runtime.display import Display
from jaxmop.settings import rules
from jaxmop.settings.reduced_units import units_of_lammps

_MEASURED_STEPS, _MEASURED_SECONDS = 200, 6.0  # at most
_MEASURED_PASSES = 2  # of a loop; the others take no step


class _Allowance(NamedTuple):
    """How much of the runs that are not measured is done."""

    steps: float  # of one run
    seconds: float  # for one run
    all_seconds: float
    passes: float  # of a loop


_BRIEF = _Allowance(1000, 6.0, 20.0, 2)
_GENEROUS = _Allowance(math.inf, 120.0, 120.0, math.inf)  # if the script needs more than that


class _Rehearsal(ScriptRuns):
    """Runs a script with every run cut short, and collects what there is to say of it."""

    trial_seconds = 10.0

    def __init__(
        self, lmp: Lammps, request: Request, display: Display, box: Sandbox, allowance: _Allowance
    ) -> None:
        super().__init__(lmp, request, display, box)
        self.script.forgives = self._forgives
        self.runs: dict[int, list[int]] = {}  # for each number: its passes' steps
        self.places: dict[int, str] = {}
        self.remarks: list[str] = []
        self.findings: list[str] = []
        self._allowance = allowance
        self._seconds_left = allowance.all_seconds
        self._pace = 0.0  # seconds for a measured step

    def expected_steps(self, run: Run) -> float:
        return min(super().expected_steps(run), _MEASURED_STEPS)

    def _forgives(self, command: str, error: LammpsError) -> bool:
        if forgiven := self.script.skipped > 0 and command.startswith(("print", "if", "variable")):
            self.remarks.append(
                f"{self.script.where} could not be tried, perhaps because runs were shortened. "
                f"LAMMPS said: {error}"
            )
        return forgiven

    def _is_skipped(self, run: Run | None, most_passes: float) -> bool:
        if run is not None:
            self.runs.setdefault(self.counter.number, []).append(run.steps)
            self.places.setdefault(self.counter.number, self.script.where)
        if skipped := self.counter.passes > most_passes:
            self.script.skip()
        return skipped

    def pass_over(self, run: Run | None, command: str) -> None:
        if self._is_skipped(
            run, self._allowance.passes if self._seconds_left > 0 else _BRIEF.passes
        ):
            return
        began = time.monotonic()
        deadline = began + min(self._allowance.seconds, self._seconds_left)
        first = self.lmp.extract_global("ntimestep")
        last = first + self._allowance.steps

        def should_stop(step: int) -> bool:
            return step > first and (step >= last or time.monotonic() > deadline)

        def attempt() -> None:
            if self.advance(command, run is None or run.prepared, should_stop):
                self.script.skip()

        if self.script.skipped:
            run_dropping_broken_outputs(self.lmp, self.script.transcript, -1, attempt)
        else:
            attempt()
        self._seconds_left -= time.monotonic() - began

    def measure(self, run: Run, command: str) -> None:
        attachment = self.attachment
        assert attachment is not None
        if self._is_skipped(run, _MEASURED_PASSES):
            return

        times: list[float] = []  # at which steps were delivered
        steps: list[int] = []

        def after_step(step: int, starting: bool, is_delivered: bool) -> None:
            if not is_delivered:
                return
            times.append(self.ranks.on_leader(time.monotonic))
            steps.append(step)
            is_late = len(times) > 2 and times[-1] > times[0] + _MEASURED_SECONDS
            if step < run.last and (is_late or step >= run.first + _MEASURED_STEPS):
                attachment.snapshot(step)
                self.lmp.force_timeout()
                self.script.skip()

        def attempt() -> None:
            self.run_measured(command, run.prepared)

        attachment.after_step = after_step
        attachment.last_step = run.last
        if self.script.skipped or self.request.sample is not None:
            run_dropping_broken_outputs(self.lmp, self.script.transcript, run.last, attempt)
        else:
            attempt()
        attachment.settle()
        execute(self.lmp, "timer timeout off")
        if len(times) > 1:
            self._pace = float(statistics.median_high(np.diff(times) / np.diff(steps)))

    def conclude(self) -> None:
        from jaxmop.analysis.doubts import no_summary  # slow to load
        from jaxmop.analysis.summary import expected_answers, shape_of, summarise

        attachment = self.attachment
        assert attachment is not None
        attachment.finish()
        record = attachment.to_record(attachment.steps)
        settings = attachment.system.settings
        grid = attachment.grid
        units = units_of_lammps(
            settings, record.conditions.dimensions, record.structure.box.length[2]
        )
        faces = [f"{grid.axes[k].spacing:.3g} nm apart along {grid.names[k]}" for k in grid.normals]
        self.findings = [
            str(attachment.route),
            f"It would measure {self.title}, on faces {units.in_text(' and '.join(faces))}.",
        ]
        if (measurement := measurement_of(record)) is not None:
            summary = summarise(measurement)
            shape = shape_of(measurement)
            setup = attachment.system.setup
            is_pushed = bool(setup.acting("addforce|aveforce|gravity|flow/gauss|accelerate/cos"))
            expected = expected_answers(measurement, is_pushed, setup.conducts)
            listed = ", ".join(name for name in expected if name != "wall_drag")
            names = f"the summary of a long enough run has {listed}."
            self.findings.append(
                f"So far the shape is {shape}, and {names}"
                if summary.values
                else no_summary(shape, summary.obstacle)
            )
        self.remarks += [units.in_text(each.text) for each in record.diagnostics]

    def rehearse(self) -> None:
        self.start()
        self.script.run()
        if (sample := self.request.sample) is not None:
            rules.require(
                self.lmp.extract_setting("box_exist"), "The script makes no simulation box"
            )
            self.title = "a run that follows the script"
            self.is_sure = True
            self.counter.begin_run()
            self.attach(Run(0, 0))
            assert self.attachment is not None
            first = self.lmp.extract_global("ntimestep")
            steps = steps_in(sample, self.attachment.system.settings.timestep, "sample")
            self.measure(Run(first, first + steps), f"run {steps}")
        if self.attachment is not None or not self.findings:
            self.require_measured()
            self.conclude()

    def report(self) -> None:
        lines = list(self.findings)
        if self._pace:
            steps = sum(map(sum, self.runs.values()))
            lines.append(
                f"At this pace, its {steps:,} steps would take about "
                f"{timedelta(seconds=round(steps * self._pace))} on {self.ranks.size} rank(s)."
            )
        lines += [f"Warning: {remark}" for remark in dict.fromkeys(self.remarks)]
        for line in (*lines, "The script can be measured. Nothing was kept."):
            self.display.say(line)

    def list_runs(self) -> None:
        for number, passes in self.runs.items():
            looped = f" in {len(passes):,} passes" if len(passes) > 1 else ""
            self.display.say(
                f"Run {number} ({self.places[number]}): {sum(passes):,} steps{looped}."
            )


def _rehearse(request: Request, allowance: _Allowance, verdict: str) -> bool:
    """Return False if the script fails in a way that the shortening of its runs can explain.

    That failure is then told, followed by the `verdict`. Any other is raised.
    """
    with instance(request.flags) as lmp:
        os.chdir(Path(request.script).parent)
        with sandbox(Ranks(lmp)) as box, Display(Ranks(lmp).leads, to_stdout=True) as display:
            job = _Rehearsal(lmp, request, display, box, allowance)
            try:
                with (
                    job.explained("The runs were shortened"),
                    explaining_crashes(job.describe_crash),
                ):
                    job.rehearse()
            except (InputError, RunError) as error:
                skipped = f'\n--try does not run "{box.skipped[0]}".' if box.skipped else ""
                message = f"{error}{skipped}".replace(str(box.root), "")
                if request.skip_runs or not job.may_be_from_skipping:
                    raise type(error)(message) from None
                display.say(f"{message}\n{verdict}")
                return False
            finally:
                job.list_runs()
            job.remarks += [f'"{command}" was not tried.' for command in box.skipped]
            job.report()
            return True


@activity("Trying the script")
@before_exit(lambda: "Nothing was kept.")
def try_script(request: Request) -> None:
    """Say what would be measured, or raise what the measurement would."""
    request = request.checked()
    again = f"Trying again, with up to {_GENEROUS.all_seconds:.0f} s for the earlier runs."
    unknown = (
        "So --try cannot tell whether this script can be measured. If plain LAMMPS runs it, attach "
        "with --out, or try a script that starts from its equilibrated state."
    )
    if not _rehearse(request, _BRIEF, again):
        _rehearse(request, _GENEROUS, unknown)
