"""When an attached measurement stops relaxing, and when it is precise enough."""

from collections.abc import Mapping
from typing import Any

from jaxmop.jobs.attachment import Attachment
from jaxmop.jobs.request import Request, steps_in
from jaxmop.jobs.until import is_due

_UNSTEADY = "The fluid was not found steady within --relax."
_IMPRECISE = "Sampling ran for all of --sample without reaching the errors of --until."


class SamplingPlan:
    """`wanted` is the most steps to sample, and `relaxing` the most to discard first."""

    def __init__(
        self, attachment: Attachment, request: Request, notes: Mapping[str, Any] | None = None
    ) -> None:
        self.attachment, self.request, self.wanted = attachment, request, 0
        self.timestep = attachment.system.settings.timestep
        self.relaxing: int = notes["relaxing"] if notes else 0
        self.reached: bool = notes["reached"] if notes else False
        if notes is None and request.relax is not None:
            self.relaxing = steps_in(request.relax, self.timestep, "relax")

    @property
    def total(self) -> int:
        """The step at which sampling ends, counted from the start of the measurement."""
        return int((self.relaxing or self.attachment.discarded) + self.wanted)

    def notes(self, finished: bool) -> dict[str, Any]:
        late = finished and bool(self.request.until) and not self.reached
        warnings = [_IMPRECISE] * late + [_UNSTEADY] * bool(finished and self.relaxing)
        own = {"relaxing": self.relaxing * (not finished), "reached": self.reached}
        return own | {"finished": finished, "warnings": warnings}

    def _is_steady(self) -> bool:
        from jaxmop.analysis.steady import is_steady  # slow to load, and most never ask

        attachment, system = self.attachment, self.attachment.system
        atoms, thermostat = system.field.fluid_atoms, system.setup.thermostat
        return attachment.ranks.on_leader(
            lambda: is_steady(attachment.sums.history, atoms, self.timestep, thermostat)
        )

    def _is_precise(self) -> bool:
        from jaxmop.analysis.targets import verdict
        from jaxmop.jobs.measured import measurement_of

        saved = self.attachment.saved(self.wanted)

        def judge() -> bool:
            measurement = measurement_of(saved, 0, self.attachment.system.settings)
            return measurement is not None and verdict(measurement, self.request.targets).reached

        return self.attachment.ranks.on_leader(judge)

    def judge(self, before: int, done: int) -> None:
        """End the relaxation once it is steady, and the sampling once it is precise."""
        start = self.attachment.discarded
        due = is_due(before - start, done - start)
        if self.relaxing:
            steady = due and self._is_steady()
            if steady or done >= self.relaxing:
                self.attachment.doubts += [_UNSTEADY] * (not steady)
                self.relaxing = 0
                self.attachment.discard()
        elif due and self.request.until and not self.reached and self._is_precise():
            self.wanted, self.reached = done - start, True
