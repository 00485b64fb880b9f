"""What a run or an analysis has measured."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from jaxmop.analysis import budget, dataset, history
from jaxmop.analysis.errors import Estimate
from jaxmop.analysis.interface import Bridge
from jaxmop.analysis.measurement import Channel, Measurement
from jaxmop.analysis.summary import Summary, summarise
from jaxmop.api.model import Model, make_model
from jaxmop.constants import AXES
from jaxmop.errors import InputError
from jaxmop.jobs.start import settings_of
from jaxmop.run.driver import all_positions
from jaxmop.run.progress import Saved
from jaxmop.settings import rules
from jaxmop.settings.assemble import Assembler, Potentials
from jaxmop.settings.schema import Settings
from jaxmop.store.files import write_fields, write_json

FORMAT_VERSION = 1


def _along_x(vector: Any) -> float:
    return float(vector[0] if isinstance(vector, tuple) else vector or 0)


class Result:
    """Everything here is computed from the stored sums when it is first asked for."""

    def __init__(self, saved: Saved, member: int = 0, potentials: Potentials | None = None) -> None:
        self._saved, self._index, self._potentials = saved, member, potentials
        self._member = saved.progress.members[member]

    def __repr__(self) -> str:
        return (
            f"<jaxmop.Result: {self.sampled_time:g} ns "
            f"sampled{'' if self.finished else ', unfinished'}>"
        )

    @cached_property
    def settings(self) -> Settings:
        return settings_of(self._saved, self._index)

    @property
    def _is_run(self) -> bool:
        return bool(self._saved.notes["kind"] == "run")

    @property
    def finished(self) -> bool:
        stages, progress = self.settings.active_stages, self._saved.progress
        return not self._is_run or (progress.stage, progress.step) == (
            len(stages) - 1,
            self.settings.steps(stages[-1].duration),
        )

    @property
    def sampled_time(self) -> float:
        """In ns."""
        if not self._is_run:
            return float(self._saved.notes["span"]) / 1e3
        steps = sum(block["steps"] for block in self._member.sums.all()) if self._member.sums else 0
        return float(steps) * self.settings.timestep / 1e3

    @cached_property
    def _measurement(self) -> Measurement | None:
        grid, structure, member = self._saved.progress.grid, self._saved.structure, self._member
        if grid is None or member.sums is None or member.failure or not member.sums.all():
            return None
        found = Measurement(
            member.sums.all(), grid, tuple(s.name for s in structure.species if s.fluid)
        )
        if member.state.walls is None:
            return replace(found, confined=not structure.species[-1].fluid)
        stage = self.settings.active_stages[-1]
        forced = bool(_along_x(stage.body_force) or _along_x(stage.body_acceleration))
        channel = Channel(
            float(member.state.walls.origin[2, 0]), self._area, stage.wall_speed or 0.0, forced
        )
        if not grid.axes[2].resolved:
            grid = grid.with_axis(2, replace(grid.axes[2], spacing=found.gap))
        found = replace(found, grid=grid, channel=channel)
        return found.symmetrised() if self.settings.grid and self.settings.grid.symmetric else found

    @property
    def _measured(self) -> Measurement:
        if self._measurement is None:
            raise InputError(
                self._member.failure
                or "Nothing has been measured: no stage with measure = true has run"
            )
        return self._measurement

    @property
    def _area(self) -> float:
        return self._saved.structure.box.length[0] * self._saved.structure.box.length[1]

    @property
    def _attributes(self) -> dict[str, Any]:
        notes = self._saved.notes
        return {
            "format_version": FORMAT_VERSION,
            "settings": self._saved.settings[self._index],
            "versions": notes["versions"],
            "device": notes["device"],
            "sampled_time": self.sampled_time,
            "sampled_time_units": "ns",
            "finished": int(self.finished),
        }

    @cached_property
    def fields(self) -> xr.DataTree:
        """Groups `x_faces`, `y_faces`, `z_faces` (those that exist) and `cells`."""
        tree = dataset.fields_tree(self._measured)
        tree.attrs = self._attributes
        return tree

    def profile(self, *axes: str) -> xr.DataTree:
        """The fields along these axes alone, such as `profile("z")`, with their own errors."""
        return dataset.fields_tree(self._measured, axis_numbers(self._measured, axes))

    def symmetrised(self) -> "Result":
        """The same, averaged with its half turn about the middle of the channel."""
        rules.require(self._is_run, "Only a run can be symmetrised")
        rules.check_symmetric(self.settings)
        turned = Result(self._saved, self._index, self._potentials)
        turned._measurement = self._measured.symmetrised()
        return turned

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self._measurement) if self._measurement else Summary({}, [])

    @property
    def summary(self) -> dict[str, Estimate]:
        """Named numbers with standard errors, as in `summary.json`."""
        return dict(self._summary.values)

    @cached_property
    def history(self) -> xr.Dataset:
        """Gap, temperatures and wall stresses over time, through all stages."""
        names = [stage.name for stage in self.settings.active_stages]
        return history.history(self._member.history, names, self._area, self.settings.timestep)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the numbers or their errors."""
        found = list(self._saved.notes.get("warnings", ()))
        if self._measurement is not None:
            blocks = self._measurement.blocks
            found += history.drifts(blocks, self._area)
            if len(blocks) < 10:
                found.append(f"The errors rest on only {len(blocks)} block(s). Sample for longer.")
            if names := self._summary.correlated:
                found.append(
                    "Neighbouring time blocks are still correlated, so these errors are too "
                    f"small: {', '.join(names)}. Sample for longer."
                )
        return found

    def budget(
        self,
        x: tuple[float, float] | None = None,
        y: tuple[float, float] | None = None,
        z: tuple[float, float] | None = None,
    ) -> xr.Dataset:
        """Mass, momentum and energy budgets of a box, term by term, with errors.

        Bounds are in nm and move to the nearest faces. An axis left out is taken whole.
        """
        return budget.budget(self._measured, {"x": x, "y": y, "z": z})

    def interface(self) -> xr.Dataset:
        """The x of the `left` and `right` liquid–vapour interfaces of a bridge, against z."""
        bridge = Bridge.find(self._measured)
        if bridge is None:
            raise InputError("There is no liquid bridge here, or the grid lacks x or z")
        values, errors = bridge.plane.estimate(
            lambda sums: dict(zip(("z", "left", "right"), bridge.edges(sums), strict=True))
        )
        variables: dict[str, Any] = {}
        for side in ("left", "right"):
            variables |= dataset.with_error(
                side, ["z"], values[side], errors[side], f"x of the {side} interface", "nm"
            )
        return xr.Dataset(variables, {"z": ("z", values["z"], {"units": "nm"})})

    def model(self, *, potentials: Potentials | None = None) -> Model:
        """The last state with the last stage's parameters, for `rollout`."""
        if not self._is_run:
            raise InputError("An analysis has no dynamics to go on with")
        plan = Assembler(
            self.settings, self._saved.structure, potentials or self._potentials
        ).plan()
        return make_model(plan, self._member.state, self._saved.progress.stage)

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `fields.nc`, `summary.json`, `report.html` and `figures/`, replacing any there."""
        from jaxmop.report.run import RunView, write_report

        path, saved, state = Path(directory), self._saved, self._member.state
        if self._measurement is not None:
            write_fields(path / "fields.nc", self.fields)
        write_json(path / "summary.json", {name: e._asdict() for name, e in self.summary.items()})
        position = all_positions(saved.structure.crystal, state)
        if self._member.frame is not None:
            position = position - self._member.frame.shift
        view = RunView(
            self._measurement,
            self.summary,
            self.history,
            self.warnings,
            self._attributes,
            saved.structure,
            position,
        )
        write_report(path, view)


def axis_numbers(measurement: Measurement, axes: Sequence[str]) -> list[int]:
    have = [AXES[k] for k in measurement.grid.normals]
    if not set(axes) <= set(have):
        raise InputError(f"profile: the grid's axes are {', '.join(have)}; got {axes}")
    return sorted({AXES.index(axis) for axis in axes})
