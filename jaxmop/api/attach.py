"""Measuring a simulation that LAMMPS runs."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar, overload

from jaxmop.api.result import Result
from jaxmop.api.simulate import PathLike
from jaxmop.errors import InputError
from jaxmop.jobs.attachment import Attachment
from jaxmop.jobs.request import Request
from jaxmop.jobs.scripted import attach_in
from jaxmop.lammps.instance.copies import ask_fork, ask_restart, can_fork
from jaxmop.lammps.instance.library import Lammps, Ranks, require_recent, written_by
from jaxmop.lammps.instance.setup import Setup
from jaxmop.run.progress import Saved
from jaxmop.run.stopping import Stopper
from jaxmop.settings import rules
from jaxmop.settings.units import seconds
from jaxmop.store.checkpoint import Checkpoints
from jaxmop.store.directory import Directory

T = TypeVar("T")


class Attached:
    """Measures every step that LAMMPS takes within its `with` block."""

    def __init__(
        self,
        lmp: Lammps,
        fluid: str,
        changes: Mapping[str, Any],
        out: PathLike | None,
        commands: str,
    ) -> None:
        require_recent(lmp)
        self._lmp, self._fluid, self._changes, self._ranks = lmp, fluid, changes, Ranks(lmp)
        self._directory = None if out is None else Directory(Path(out))
        self._commands = [line.strip() for line in commands.splitlines() if line.strip()]
        self._result: Result | None = None
        self._stack = ExitStack()

    def _twin(self, question: Callable[[Lammps], T], setup: Setup) -> T:
        lmp, ranks = self._lmp, self._ranks
        if can_fork(lmp, setup):
            return ask_fork(question, setup, lmp)
        restart = written_by(lmp, "write_restart {}")
        return ranks.on_leader(
            lambda: ask_restart(question, setup, restart, self._commands, ranks.size > 1)
        )

    def __enter__(self) -> "Attached":
        if (directory := self._directory) is not None:
            self._ranks.on_leader(lambda: directory.require_free(None))
        self._attachment = Attachment(self._lmp, self._fluid, self._changes, self._twin)
        self._stack.enter_context(self._attachment.tap)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        attachment = self._attachment
        with self._stack:
            if error is not None:
                return
            attachment.settle()
        attachment.prove_again()
        own = attachment.saved(attachment.steps)
        saved = self._ranks.on_leader(lambda: own)
        self._result = Result(saved)
        self._ranks.on_leader(lambda: self._store(saved))

    def _store(self, saved: Saved) -> None:
        if (directory := self._directory) is not None:
            with directory.running():
                directory.claim(self.result.settings)
                Checkpoints(directory.checkpoints).save(saved.progress.step, saved)
                self.result.save(directory.path)

    @property
    def result(self) -> Result:
        if self._result is None:
            raise InputError("There is a result only once the with block has ended without error")
        return self._result


def go_on(
    directory: Directory,
    request: Request | None,
    extend: str | None,
    stopper: Stopper,
    progress: bool,
) -> Result:
    published: list[Result] = []

    def publish(saved: Saved) -> None:
        published.append(Result(saved))
        if not directory.is_reported(saved.progress.step):
            with directory.reporting():
                published[0].save(directory.path)
                directory.mark_reported(saved.progress.step)

    saved = attach_in(directory, request, extend, stopper, progress, publish)
    return published[0] if published else Result(saved)


@overload
def attach(  # type: ignore[overload-overlap]
    simulation: PathLike,
    fluid: str,
    *,
    sample: str | int,
    out: PathLike,
    set: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    skip_runs: bool = False,
    relax: str | int | None = None,
    until: Mapping[str, str] | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
) -> Result: ...


@overload
def attach(
    simulation: Lammps,
    fluid: str,
    *,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    force_field: str = "",
) -> Attached: ...


def attach(
    simulation: Any,
    fluid: str,
    *,
    sample: str | int | None = None,
    out: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    skip_runs: bool = False,
    relax: str | int | None = None,
    until: Mapping[str, str] | None = None,
    max_walltime: str | float | None = None,
    progress: bool = False,
    force_field: str = "",
) -> Result | Attached:
    """Measure the fluid of a LAMMPS simulation, whatever its walls and thermostats.

    With a `lammps.lammps` instance this is a context manager, which measures the runs within it:

        with jaxmop.attach(lmp, fluid="water") as measurement:
            lmp.command("run 100000")
        measurement.result.fields

    With the path of a script, it runs that, samples, and returns the `Result`.

    Args:
        fluid: the LAMMPS group whose inner forces are the stress; may be `"all"`.
        out: a directory for the results; a script needs one, for its checkpoints.
        set: values for `grid.*`, `precision`, `checkpoint_every` and `lj_units.*`.
        sample: for a script: a time such as `"1 ns"`, or a number of steps.
        variables: for a script, as LAMMPS's `-var`.
        skip_runs: skip the script's own runs.
        relax: before sampling, go on until the fluid is steady, for at most this long.
        until: end the sampling at these standard errors, such as `{"viscosity": "2 %"}`.
        max_walltime, progress: for a script, as in `simulate`.
        force_field: for an instance on several ranks or threads: the commands whose effect a
            restart file lacks, which are hybrid and table styles and `neigh_modify exclude`.
    """
    if not isinstance(simulation, str | os.PathLike):
        rules.require(
            hasattr(simulation, "extract_atom"), "attach: expected a script or an instance"
        )
        rules.require(
            not (sample or variables or skip_runs or relax or until or max_walltime or progress),
            "attach: an instance takes only fluid, out, set and force_field",
        )
        return Attached(simulation, fluid, set or {}, out, force_field)
    if sample is None or out is None or force_field:
        raise InputError("attach: a script needs sample and out, and has its own force_field")
    values = {name: str(value) for name, value in (variables or {}).items()}
    request = Request(
        str(simulation), fluid, sample, dict(set or {}), values, skip_runs, relax, dict(until or {})
    )
    return go_on(Directory(Path(out)), request, None, Stopper(seconds(max_walltime)), progress)
