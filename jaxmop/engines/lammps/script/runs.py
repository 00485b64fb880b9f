"""Going through a script, and attaching to the run that is wanted when the script reaches it."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, closing, contextmanager
from pathlib import Path

from jaxmop.activity import activity
from jaxmop.diagnostics import Code
from jaxmop.engines.lammps.attachment import Attachment
from jaxmop.engines.lammps.instance.callbacks import LAST, Callbacks
from jaxmop.engines.lammps.instance.commands import (
    CHANGES_FORCES,
    OBSERVERS,
    Run,
    name_of,
    with_between,
)
from jaxmop.engines.lammps.instance.faults import Fault, LammpsError
from jaxmop.engines.lammps.instance.library import Lammps, Ranks, execute, open_lammps
from jaxmop.engines.lammps.instance.script import Script
from jaxmop.engines.lammps.instance.selection import choose_fluid
from jaxmop.engines.lammps.instance.thermo import remove_thermo
from jaxmop.engines.lammps.instance.transcript import fix_commands, formulas
from jaxmop.engines.lammps.script.choice import Arrival, RunCounter, RunVerdict, verdict_on
from jaxmop.engines.lammps.script.request import Request
from jaxmop.errors import InputError, RunError, UnstableError, UnstableRunError
from jaxmop.runtime.display import Display

_WATCHED_PASSES = 20  # of a loop, in which fixes that differ are looked for
_STOP_INTERVAL = 10  # steps between two chances to stop a run that is not measured
_QUIT = "jaxmop_quit"


def _without_quit(command: str) -> list[str]:
    """Replace a `quit` within `run ... every`, with which LAMMPS would end our process."""
    if command.split() in (["quit"], ["quit", "0"]):
        return [f"variable {_QUIT} string yes", "timer timeout 0"]
    return [command]


def _changed_fixes(commands: list[str], transcript: list[str]) -> set[str]:
    """Return the fixes that these commands give anew, or whose variables they change."""
    split = [command.split() for command in commands]
    variables = {f"v_{words[1]}" for words in split if words[0] in ("variable", "next")}
    fixes = {words[1] for words in split if words[0] == "fix"}
    if not (variables or fixes):
        return set()
    uses = {
        f"v_{name}": set(re.findall(r"v_\w+", text)) for name, text in formulas(transcript).items()
    }
    for _ in uses:  # no chain of formulas is longer than their number
        variables |= {name for name, used in uses.items() if used & variables}
    return {
        name
        for name, words in fix_commands(transcript).items()
        if not re.fullmatch(OBSERVERS, words[3]) and (name in fixes or variables & set(words))
    }


def _has_blown_up(error: Exception) -> bool:
    if isinstance(error, LammpsError):
        return Fault.INSTABILITY in error.faults
    return isinstance(error, UnstableError | UnstableRunError)


@contextmanager
def instance(flags: Sequence[str] = ()) -> Iterator[Lammps]:
    """Open LAMMPS on all ranks. The current directory is put back afterwards."""
    with open_lammps(flags=flags) as lmp, chdir("."):
        try:
            yield lmp
        except LammpsError as error:
            Ranks(lmp).fail(error.reworded(f"LAMMPS says: {error}"), error.alone)


class ScriptRuns(ABC):
    """Gives a script's commands to LAMMPS, and decides what becomes of each pass of each run.

    `attachment` is set from the first pass of a run that may be the one wanted, until another run
    begins. A subclass says how a pass is done: in full (`ScriptJob`), or cut short (`--try`).
    """

    trial_seconds = 600.0  # that may be spent on finding the fluid

    def __init__(
        self, lmp: Lammps, request: Request, display: Display, prepare: Callable[[str], str] = str
    ) -> None:
        self.lmp = lmp
        self.ranks = Ranks(lmp)
        self.request = request
        self.display = display
        self.callbacks = Callbacks(lmp)
        self.script = Script(lmp, self._announce, prepare)
        self.counter = RunCounter()
        self.attachment: Attachment | None = None
        self.title = ""  # of the measured run, for messages
        self.is_sure = False  # whether the measured run is known to be the one wanted
        self.may_be_from_skipping = False  # of the error that has ended the script
        self._refusal: InputError | None = None  # of a run that may yet prove to be the last
        self._has_run = False  # whether the pass in hand has been given to LAMMPS
        self._command = ""  # the one in hand

    @abstractmethod
    def measure(self, run: Run, command: str) -> None:
        """Do one pass of the measured run."""

    @abstractmethod
    def pass_over(self, run: Run | None, command: str) -> None:
        """Do a run that is not measured. For a minimisation, `run` is None."""

    @abstractmethod
    def conclude(self) -> None:
        """Finish the measurement, once the run that is wanted has had its last pass."""

    def start(self) -> None:
        """Open the script, which must be in the current directory."""
        self.script.start(Path(Path(self.request.script).name), self.request.variables)

    def _announce(self, command: str) -> None:
        with activity(f"LAMMPS is at {self.script.where}: {command[:60]}"):
            self._perform(command)

    def _perform(self, command: str) -> None:
        self._command = command
        name = name_of(command)
        if name == "run":
            self._run(with_between(command, _without_quit))
            if self.lmp.has_id("variable", _QUIT):
                self.script.quit()
            return
        self.counter.note(command)
        if name in ("minimize", "rerun"):
            self._skip_or_pass_over(None, command)
            return
        if name == "write_restart" or re.match(r"group\s+\S+\s+(delete|clear)", command):
            remove_thermo(self.lmp)
        self.callbacks.perform(command)

    def _skip_or_pass_over(self, run: Run | None, command: str) -> None:
        if self.request.skip_runs:
            self.script.skip()
        else:
            self.pass_over(run, command)

    def _run(self, command: str) -> None:
        """Do a `run` command. If a tentative run cannot be measured, it is done unmeasured."""
        run = Run.of(command, self.lmp.extract_global("ntimestep"))
        if run is None or run.steps <= 0 or not self.lmp.extract_setting("box_exist"):
            self.advance(command, run is None or run.prepared)
            return
        arrival = self.counter.arrive(self.script.stack)
        self._has_run = False
        try:
            if arrival.is_new_run:
                self._begin_run(run)
            elif self.attachment is not None and arrival.commands:
                self._between_passes(arrival)
            if self.attachment is not None:
                self.measure(run, command)
                return
        except InputError as error:
            if self.is_sure or isinstance(error, LammpsError):
                raise
            self._refusal = error
            self.detach(prepared=False)
            if self._has_run:
                return
        self._skip_or_pass_over(run, command)

    def _begin_run(self, run: Run) -> None:
        """End the measurement of the previous run, and attach to this one if it may be wanted."""
        request = self.request
        if self.attachment is not None and request.run:
            self.conclude()
        elif self.attachment is not None:
            self.display.say("Another run follows, so what was measured is dropped.")
        self.detach(run.prepared)
        self._refusal = None
        number = self.counter.number
        adds_a_run = request.sample is not None
        verdict = verdict_on(number, request.run, adds_a_run, self.script.look_ahead)
        self.is_sure = verdict is RunVerdict.WANTED
        if verdict is not RunVerdict.UNWANTED:
            self.title = f"run {number} of the script ({self.script.where})"
            self.display.say(f"Measuring {self.title}.")
            self.attach(run)

    def expected_steps(self, run: Run) -> float:
        """Return how many steps of a run are likely to be measured."""
        is_open_ended = self.request.sample is not None or self.request.relax is not None
        return math.inf if is_open_ended else run.steps

    def attach(self, run: Run) -> None:
        """Find the fluid, and begin to measure it."""
        request = self.request
        transcript = self.script.transcript
        self.callbacks.prepare_run(run.prepared)
        selection = choose_fluid(
            self.callbacks, request.fluid, transcript, run.steps, self.trial_seconds
        )
        self.display.say(selection.text)
        self.attachment = Attachment(
            self.callbacks,
            selection.fluid,
            request.changes,
            transcript,
            None,
            request.shape,
            request.forces,
            self.expected_steps(run),
        )
        if not selection.is_certain:
            self.attachment.warn(Code.UNCERTAIN_FLUID, selection.text)
        self.allow_for(run.commands)

    def detach(self, prepared: bool = True) -> None:
        """Stop measuring. Our fixes stay if the next run has `pre no`, and so is not `prepared`."""
        if self.attachment is None:
            return
        with closing(self.attachment):
            self.callbacks.listeners.clear()
            if prepared:
                self.attachment.detach()
        self.attachment = None

    def allow_for(self, commands: list[str]) -> None:
        """Tell the measurement of commands that come between its passes, or within `every`."""
        assert self.attachment is not None
        names = set(map(name_of, commands))
        self.attachment.proves_every_start = any(map(CHANGES_FORCES.fullmatch, names))
        if names - {"variable", "next"}:
            self.attachment.reread_fixes(is_kicked="velocity" in names)

    def _between_passes(self, arrival: Arrival) -> None:
        assert self.attachment is not None
        self.allow_for(arrival.commands)
        if self.counter.passes <= _WATCHED_PASSES:
            for name in sorted(_changed_fixes(arrival.new_commands, self.script.transcript)):
                self.attachment.warn(
                    Code.FIX_CHANGES,
                    f"fix {name} differs between the passes of the measured loop, so the results "
                    "are a mean over all of them.",
                )

    @activity("Measuring the steps")
    def run_measured(self, command: str, prepared: bool) -> None:
        """Give LAMMPS a measured run. A refusal ends it only if it is sure to be the one wanted."""
        assert self.attachment is not None
        self.callbacks.prepare_run(prepared)
        self.attachment.listen(prepared)
        self._has_run = True
        self.callbacks.is_forgiving = not self.is_sure
        execute(self.lmp, command)

    def advance(
        self, command: str, prepared: bool = True, should_stop: Callable[[int], bool] | None = None
    ) -> bool:
        """Run or minimise without measuring. Return True if `should_stop(step)` ended it."""
        is_stopped = False

        def listener(step: int) -> None:
            nonlocal is_stopped
            if should_stop is None or step % _STOP_INTERVAL:
                return
            if any(self.ranks.all(should_stop(step))):
                is_stopped = True
                self.lmp.force_timeout()

        if self.lmp.extract_setting("box_exist"):
            self.callbacks.prepare_run(prepared)
        self.callbacks.listeners = {LAST: listener}
        try:
            execute(self.lmp, command)
        finally:
            self.callbacks.listeners.clear()
        self.callbacks.raise_failure()
        if is_stopped:
            execute(self.lmp, "timer timeout off")
        return is_stopped

    def require_measured(self) -> None:
        """Raise if the script has ended without a run that could be measured."""
        if self._refusal is not None:
            raise self._refusal
        if self.attachment is None:
            count = self.counter.number
            problem = f"no run {self.request.run}" if self.request.run else "no last run to measure"
            advice = "Choose one with --run." if count else "Add one, or give --sample."
            raise InputError(
                f"The script has {count} run(s) that take steps, and so {problem}. {advice}"
            )

    @contextmanager
    def explained(self, shortened: str) -> Iterator[None]:
        """Add the words `shortened` if the simulation blows up after steps have been left out."""
        try:
            yield
        except (InputError, RunError) as error:
            if not (self.script.skipped and _has_blown_up(error)):
                raise
            self.may_be_from_skipping = True
            raise type(error)(
                f"{error}\n{shortened}, and they may be what removes overlaps and strain."
            ) from None
        finally:
            self.detach(prepared=False)

    def describe_crash(self) -> str:
        """Return where the script is, for the message about a crash."""
        return f"at {self.script.where}: {self._command[:200]}"
