"""Measuring a simulation that OpenMM runs."""

from collections.abc import Mapping
from types import TracebackType
from typing import Any

from jaxmop.api.result import Result
from jaxmop.engines.openmm.reporter import Reporter
from jaxmop.errors import InputError
from jaxmop.settings.checks import require
from jaxmop.sources.program import Selection
from jaxmop.store.checkpoint import RecordCheckpoints
from jaxmop.store.directory import Directory


class AttachedToOpenMM:
    """A context manager that measures the steps which OpenMM takes within its `with` block."""

    def __init__(
        self,
        simulation: Any,
        fluid: Selection,
        changes: Mapping[str, Any],
        directory: Directory | None,
    ) -> None:
        self._simulation = simulation
        self._fluid = fluid
        self._changes = changes
        self._directory = directory
        self._result: Result | None = None

    def __enter__(self) -> "AttachedToOpenMM":
        reporters = self._simulation.reporters
        require(
            not any(isinstance(each, Reporter) for each in reporters),
            "jaxmop is already attached to this simulation",
        )
        if self._directory is not None:
            self._directory.require_free(None)
        self._reporter = Reporter(self._simulation, self._fluid, self._changes)
        reporters.append(self._reporter)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self._reporter in self._simulation.reporters:
            self._simulation.reporters.remove(self._reporter)
        self._reporter.stop()
        record = self._reporter.finish() if error is None else self._reporter.unfinished()
        if record is None:
            return
        self._result = Result(record)
        if (directory := self._directory) is not None:
            with directory.running():
                directory.claim(record.settings)
                RecordCheckpoints(directory.checkpoints).save(0, record)
                self._result.save(directory.path)

    @property
    def result(self) -> Result:
        """The fields and the summary, once the `with` block has ended.

        If an error ended it, they are those of the frames before, and `finished` is false.
        """
        if self._result is None:
            raise InputError("There is a result only once the with block has measured and ended")
        return self._result
