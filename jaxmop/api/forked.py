"""The result of a run that was forked into replicas."""

from functools import cached_property
from typing import Any

import xarray as xr

from jaxmop.analysis.measurement import Measurement
from jaxmop.api.model import Model
from jaxmop.api.result import Result
from jaxmop.jobs.fork import has_forked, run_settings
from jaxmop.jobs.measured import pooled_members, summed_history
from jaxmop.run.progress import Saved
from jaxmop.settings.assemble import Potentials
from jaxmop.settings.schema import Settings


class ForkedResult(Result):
    """The replicas' sums are added up before anything is divided."""

    def __init__(self, saved: Saved, potentials: Potentials | None) -> None:
        super().__init__(saved, 0, potentials)
        self._replicas = [Result(saved, k, potentials) for k in range(len(saved.settings))]

    @cached_property
    def settings(self) -> Settings:
        return run_settings(self._saved)

    @property
    def finished(self) -> bool:
        return all(replica.finished for replica in self._replicas)

    @cached_property
    def sampled_time(self) -> float:
        return sum(replica.sampled_time for replica in self._replicas)

    @cached_property
    def _measurement(self) -> Measurement | None:
        return pooled_members(self._saved, {k: r.settings for k, r in enumerate(self._replicas)})

    @property
    def _attributes(self) -> dict[str, Any]:
        fork = self._saved.notes["fork"]
        return super()._attributes | {
            "settings": fork["settings"],
            "replicas": self.settings.replicas,
            "fork_after": fork["steps"] * self.settings.timestep / 1e3,
            "fork_after_units": "ns",
        }

    @cached_property
    def history(self) -> xr.Dataset:
        """After the fork, the mean of the replicas."""
        members = self._saved.progress.members
        means = [
            stage.map(lambda row: {key: sums / len(members) for key, sums in row.items()})
            for stage in summed_history(members)
        ]
        return self._history(Result(self._saved).settings, means)

    def model(self, *, potentials: Potentials | None = None) -> Model:
        """That of the first replica."""
        return Result(self._saved, 0, self._potentials).model(potentials=potentials)


def result_of(saved: Saved, potentials: Potentials | None = None) -> Result:
    return ForkedResult(saved, potentials) if has_forked(saved) else Result(saved, 0, potentials)
