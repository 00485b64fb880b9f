"""What a run or an analysis has measured."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from jaxmop.analysis import budget, dataset, free_energy, history, sensitivity
from jaxmop.analysis.advice import Command
from jaxmop.analysis.cross_checks import Comparison, comparisons
from jaxmop.analysis.doubts import doubts, no_summary, of_window
from jaxmop.analysis.measured import measurement_of, order_of
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.outline import ShapeName
from jaxmop.analysis.pooling import layout_of, pool
from jaxmop.analysis.record import Record, StageHistory
from jaxmop.analysis.shapes.choice import as_shape
from jaxmop.analysis.shapes.shape import WettingBody
from jaxmop.analysis.summary import Summary, shape_of, summarise
from jaxmop.analysis.windows import TimeWindow, windows_of, windows_tree
from jaxmop.api.model import Model
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.errors import InputError
from jaxmop.settings import rules
from jaxmop.settings.reduced_units import ShownUnits, units_of_lammps
from jaxmop.settings.schema import Settings
from jaxmop.statistics.errors import Estimate, Value, assess
from jaxmop.store.files import write_fields, write_json
from jaxmop.topology.from_settings import Potentials

FORMAT_VERSION = 1
_OF_THE_SUMS = (
    "fields",
    "windows",
    "warnings",
    "_time_windows",
    "_window_results",
    "_summary",
    "_comparisons",
    "_diagnostics",
)


def _as_arrays(values: Mapping[str, Value]) -> dict[str, np.ndarray]:
    return {
        name: np.asarray(value.value if isinstance(value, Estimate) else value, float)
        for name, value in values.items()
    }


class Result:
    """What a run, an attached script or an analysis has measured.

    Everything is computed from the stored sums when it is first asked for.

    Attributes:
        fields: Every field with its standard error, on each family of faces and in the cells.
        windows: With `grid.window`, the fields and the summary against time.
        summary: The answers that the fluid's shape has, by name.
        withheld: Why each other answer of that shape is absent.
        needs: How long to sample for each error that is still rough.
        warnings: Reasons to doubt the numbers or their errors.
        shape: The name of the fluid's shape.
        history: The gap, the temperatures and the wall stresses over time.
        free_energy_slopes: The slopes of the free energy in the stage's `derivatives`.
        forces: How the forces reached the faces.
        settings: The settings with which it was made.
        sampled_time: The time that was measured, in ns.
        finished: Whether the simulation reached its end.
        replicas: The results that are pooled in this one.

    Example:
        >>> result.summary["density"].units
        'kg m-3'
        >>> result.profile("z")["z_faces"]["stress"].dims
        ('z', 'component')
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._records = [record]  # those whose windows of time are this result's
        self._replicas: Sequence[Result] = ()

    @property
    def replicas(self) -> list["Result"]:
        """The results that are pooled in this one, or else this one alone."""
        return list(self._replicas or [self])

    def _with(self, measurement: Measurement, sampled_time: float) -> "Result":
        """Return the same run, seen through other sums."""
        other = copy.copy(self)
        for cached in _OF_THE_SUMS:
            vars(other).pop(cached, None)
        other._records = []
        other._measurement = measurement
        other.sampled_time = sampled_time
        return other

    def __repr__(self) -> str:
        remark = "" if self.finished else ", unfinished"
        return f"<jaxmop.Result: {self.sampled_time:g} ns sampled{remark}>"

    @cached_property
    def settings(self) -> Settings:
        """The settings with which it was made."""
        return self._record.settings

    @property
    def _is_run(self) -> bool:
        return self._record.command is Command.RUN

    @property
    def _units(self) -> ShownUnits:
        """The units in which the command and the report show this result."""
        if self._is_run:
            return ShownUnits()
        dimensions = self._record.conditions.dimensions
        return units_of_lammps(self.settings, dimensions, self._record.structure.box.length[2])

    @property
    def finished(self) -> bool:
        """Whether the simulation, and every replica of it, reached its end."""
        if self._replicas:
            return all(replica.finished for replica in self._replicas)
        return self._record.is_finished

    @cached_property
    def sampled_time(self) -> float:
        """The time that was measured in ns, added up over any replicas."""
        return float(self._record.sampled_time) / 1e3

    @cached_property
    def _measurement(self) -> Measurement | None:
        return measurement_of(self._record)

    @property
    def _measured(self) -> Measurement:
        if self._measurement is None:
            raise InputError(
                self._record.failure
                or "Nothing has been measured: no stage with measure = true has run"
            )
        return self._measurement

    @property
    def _attributes(self) -> dict[str, Value]:
        attributes: dict[str, Value] = {
            "format_version": FORMAT_VERSION,
            "settings": self._record.settings_text,
            "versions": self._record.provenance.versions,
            "device": self._record.provenance.device,
            "sampled_time": self.sampled_time,
            "sampled_time_units": "ns",
            "finished": int(self.finished),
            "shape": self.shape,
            "forces": self.forces,
        }
        if self._measurement is not None and self._measurement.has_kinetic_stress_of_cells:
            attributes["kinetic_stress"] = "cells"
        return attributes

    @cached_property
    def fields(self) -> xr.DataTree:
        """A group for each family of faces, such as `z_faces` or `r_faces`, and `cells`."""
        tree = dataset.fields_tree(self._measured, None, self.sampled_time)
        tree.attrs = self._attributes
        return tree

    @cached_property
    def _time_windows(self) -> list[TimeWindow]:
        return [] if self._measurement is None else windows_of(self._records, self._measurement)

    @cached_property
    def _window_results(self) -> list["Result"]:
        results = []
        for window in self._time_windows:
            result = self._with(window.measurement, window.sampled_time / 1e3)
            vars(result).pop("shape", None)
            results.append(result)
        return results

    def _require_windows(self) -> None:
        has_key = self.settings.grid is not None and self.settings.grid.window is not None
        rules.require(has_key, 'There are no windows of time: set grid.window, such as "2 ps"')
        rules.require(self._records, "Only a whole result has windows of time")
        rules.require(self._time_windows, "No window of time has been finished yet")

    @cached_property
    def windows(self) -> xr.DataTree:
        """The groups of `fields` with a dimension `time`, and the answers in `summary`."""
        self._require_windows()
        summaries = [result.summary for result in self._window_results]
        tree = windows_tree(self._time_windows, summaries, self._measured)
        tree.attrs = self._attributes
        return tree

    def window(self, number: int) -> "Result":
        """Pick one window of time, or one phase, with its replicas and cycles pooled.

        Args:
            number: Its place along the `time` of `windows`. The last one is -1.

        Returns:
            A result with that window's fields, summary and budgets.
        """
        self._require_windows()
        count = len(self._window_results)
        rules.require(
            isinstance(number, int | np.integer) and -count <= number < count,
            f"window: expected a whole number from 0 to {count - 1}, got {number!r}",
        )
        return self._window_results[number]

    def profile(self, *axes: str) -> xr.DataTree:
        """Average the fields along every axis but these, and find the errors of those means.

        Args:
            *axes: The names of the axes to keep, such as `"z"` or `"r"`.

        Returns:
            The same groups as `fields` has, with only these axes.
        """
        numbers = dataset.axis_numbers(self._measured, axes)
        return dataset.fields_tree(self._measured, numbers, self.sampled_time)

    def symmetrised(self) -> "Result":
        """Average a native run with its half turn about the middle of the channel.

        Returns:
            A result whose sums are the mean of both.
        """
        rules.require(self._is_run, "Only a run can be symmetrised")
        rules.check_symmetric(self.settings)
        turned = self._with(self._measured.symmetrised(), self.sampled_time)
        turned._replicas = [replica.symmetrised() for replica in self._replicas]
        return turned

    def split(self, parts: int) -> list["Result"]:
        """Divide the sampled time into consecutive parts of about equal length.

        Args:
            parts: How many, from 1 to the number of blocks of time.

        Returns:
            A result for each part, in their order.
        """
        whole = self._measured
        rules.require(not whole.runs, "split: this result is pooled; split each replica")
        rules.require(
            isinstance(parts, int) and 1 <= parts <= len(whole.blocks),
            f"split: expected 1 to {len(whole.blocks)} parts, the number of blocks; got {parts!r}",
        )
        pieces = [
            replace(whole, blocks=[whole.blocks[k] for k in chosen])
            for chosen in np.array_split(range(len(whole.blocks)), parts)
        ]
        per_step = self.sampled_time / float(whole.total.steps)
        return [self._with(piece, per_step * float(piece.total.steps)) for piece in pieces]

    def pooled_with(self, *others: "Result") -> "Result":
        """Join independent replicas, whose sums are added before anything is divided.

        Args:
            *others: Results with the same grid, species, walls and direction of flow.

        Returns:
            One result of this and the others.
        """
        rules.require(
            all(layout_of(other._measured) == layout_of(self._measured) for other in others),
            "pooled_with: replicas need the same grid, species, walls and direction of flow",
        )
        return pooled([self, *others])

    def estimate(self, function: Callable[["Result"], Mapping[str, Value]]) -> xr.Dataset:
        """Compute anything from a result, with its standard errors.

        The function is called once more for each block of time, with that block left out, so that
        the errors allow for correlations between the things that it combines.

        Args:
            function: Takes a `Result` and returns numbers or arrays by name. It should use values,
                and no errors.

        Returns:
            Each value under its name, and its standard error under `<name>_error`.
        """
        whole = self._measured
        values = function(self)
        rules.require(
            isinstance(values, Mapping),
            f"estimate: the function must return a dictionary, not {type(values).__name__}",
        )

        def leaving_out(block: int) -> dict[str, np.ndarray]:
            rest = self._with(replace(whole, omitted=block), self.sampled_time)
            return _as_arrays(function(rest))

        assessment = assess(_as_arrays(values), leaving_out, whole.modes, whole.heat)
        return dataset.labelled(assessment, values, self.sampled_time)

    @cached_property
    def _summary(self) -> Summary:
        if self._measurement is None:
            return Summary({}, {}, {}, {})
        summary = summarise(self._measurement)
        if self._record.command is Command.ATTACH:  # Its walls' loads include any body force.
            return summary.without("wall_drag")
        return summary

    @property
    def summary(self) -> dict[str, Estimate]:
        """Named numbers with standard errors, as in `summary.json`."""
        return dict(self._summary.values)

    @property
    def free_energy_slopes(self) -> xr.Dataset:
        """The slope in each of the stage's `derivatives`, with its error.

        The numbers of a parameter that is a pytree are in one row.
        """
        return free_energy.slopes(self._measured)

    def sensitivity(self, key: str, viscosity: Estimate | None = None) -> xr.DataTree:
        """Differentiate a run at equilibrium with respect to one of its stage's `derivatives`.

        Slopes are for each internal unit of the parameter, at a fixed temperature.

        Args:
            key: The parameter, such as `"pair.wall.epsilon"`.
            viscosity: That of the liquid, from the summary of a flow. For a parameter of the
                walls, it turns the friction's slope into that of the `slip_length`.

        Returns:
            The group `summary` has the slopes of the answers, and the other groups those of the
            fields. Each has its `_error`.
        """
        sensitivity.require_response(self._measured, key)
        answers = sensitivity.of_answers(self.summary, self.settings, key, viscosity)
        return sensitivity.tree(self._measured, key, answers, self.sampled_time)

    @property
    def forces(self) -> str:
        """How the forces reached the faces: as `"segments"`, or from LAMMPS's `"atoms"`."""
        return self._record.route

    @property
    def withheld(self) -> dict[str, str]:
        """Why each absent answer of this shape is absent, and what would give it."""
        return {name: str(reason) for name, reason in self._summary.withheld.items()}

    @cached_property
    def shape(self) -> str:
        """The fluid's shape, such as `"channel"` or `"film"`. It decides what the summary holds."""
        return ShapeName.OTHER.value if self._measurement is None else shape_of(self._measurement)

    @property
    def needs(self) -> dict[str, float]:
        """About how many ns to sample, for each answer whose error is still rough."""
        return {
            name: dataset.round_up(shortfall * self.sampled_time)
            for name, shortfall in self._summary.shortfalls.items()
            if self.sampled_time
        }

    @cached_property
    def history(self) -> xr.Dataset:
        """Gap, temperatures and wall stresses over time, through all stages."""
        return self._history(self._record.history)

    def _history(self, stages: Sequence[StageHistory]) -> xr.Dataset:
        names = [stage.name for stage in stages]
        blocks = [stage.blocks for stage in stages]
        length = self._record.structure.box.length
        order = order_of(self._record, self._measurement)
        area = length[order[0]] * length[order[1]]
        signals = history.history(blocks, names, area, self.settings.timestep, order)
        return signals if self._is_run else signals.drop_vars("wall_drag", errors="ignore")

    @cached_property
    def _comparisons(self) -> list[Comparison]:
        return [] if self._measurement is None else comparisons(self._measurement)

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        """Those of the simulation, followed by those of the analysis."""
        diagnostics = list(self._record.diagnostics)
        for comparison in self._comparisons:
            if not comparison.agrees:
                text = f"{comparison.title}: {comparison}"
                diagnostics.append(Diagnostic(Code.DISAGREEMENT, text))
        if self._measurement is None:
            return diagnostics
        if not self.summary:
            text = no_summary(self.shape, self._summary.obstacle)
            diagnostics.append(Diagnostic(Code.NO_SUMMARY, text))
        if self._time_windows:
            diagnostics += of_window(self._time_windows[0].measurement)
        return diagnostics + doubts(self._measurement, self.needs, self.sampled_time)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the numbers or their errors."""
        return [diagnostic.text for diagnostic in self._diagnostics]

    def budget(
        self,
        x: tuple[float, float] | None = None,
        y: tuple[float, float] | None = None,
        z: tuple[float, float] | None = None,
        r: tuple[float, float] | None = None,
    ) -> xr.Dataset:
        """Give the mass, momentum and energy budgets of a box or a shell, term by term.

        Bounds move to the nearest faces. An axis that is left out is taken whole.

        Args:
            x: The lower and upper bound along x, in nm.
            y: The bounds along y.
            z: The bounds along z.
            r: The inner and outer radius, if the faces are shells.

        Returns:
            The variables `mass`, `momentum` and, if it was measured, `energy`, each with its
            `_error`. Their terms end with the change and the residual.
        """
        return budget.budget(self._measured, {"x": x, "y": y, "z": z, "r": r}, self.sampled_time)

    def lateral_pressure(self) -> xr.Dataset:
        """Give the pressure profile across a free film or a membrane.

        Returns:
            The `lateral` and the `normal` pressure in MPa with their errors, against the height
            above the sheet's centre.
        """
        sheet = as_shape(self._measured).sheet()
        if sheet is None:
            raise InputError("There is no free film or membrane here, or no stress along it")
        return dataset.across_sheet(sheet)

    def _body(self) -> WettingBody:
        body = as_shape(self._measured).body
        if body is None or not body.is_resolved:
            raise InputError("There is no bridge or droplet here, or the grid lacks an axis for it")
        return body

    def interface(self) -> xr.Dataset:
        """Locate the liquid–vapour interfaces of a bridge or a droplet.

        Returns:
            The `left` and the `right` interface in nm with their errors, at each height.
        """
        body = self._body()
        along, _, normal = body.measurement.names
        values, errors = body.measurement.estimate(lambda sums: body.edges(sums)._asdict())
        variables: dataset.Variables = {}
        for side in ("left", "right"):
            title = f"{along} of the {side} interface"
            variables |= dataset.with_error(side, [normal], values[side], errors[side], title, "nm")
        coords = {normal: (normal, values["z"], {"units": "nm"})}
        return xr.Dataset(variables, coords, {"first_layer": body.first_layer})

    def angles(self, height: float | None = None) -> dict[str, Estimate]:
        """Read the contact angles of a bridge or a droplet at a chosen height.

        Args:
            height: The distance from the wall's surface in nm. By default it is that of the first
                liquid layer, where the summary reads them.

        Returns:
            The angles in degrees, under their names in the summary.
        """
        body = self._body()
        values, errors = body.measurement.estimate(lambda sums: body.angles(sums, height))
        return {
            name: Estimate(float(v), float(errors[name]), "degree") for name, v in values.items()
        }

    def model(self, *, potentials: Potentials | None = None) -> Model:
        """Take the last state of a native run with its last stage's parameters, for `rollout`.

        Args:
            potentials: The Python functions that the settings name, if the result was loaded.

        Returns:
            A model that goes on from where the run ended.
        """
        raise InputError("An analysis has no dynamics to go on with")

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `fields.nc`, `summary.json`, `report.html`, `figures/` and any `windows.nc`.

        Args:
            directory: Where to write them. Any that are there already are replaced.
        """
        from jaxmop.report.run import RunView, is_the_papers, write_report
        from jaxmop.report.windows import Course

        path = Path(directory)
        record = self._record
        if self._measurement is not None:
            write_fields(path / "fields.nc", self.fields)
        course = None
        if self._time_windows:
            write_fields(path / "windows.nc", self.windows)
            course = Course(
                self._time_windows, self.windows["summary"].to_dataset(), self._measured
            )
        entries = {name: estimate._asdict() for name, estimate in self.summary.items()}
        for name, time in self.needs.items():
            entries[name]["needs_ns"] = time
        write_json(path / "summary.json", entries)
        position = record.position
        if record.grid_shift is not None:
            position = position - record.grid_shift
        view = RunView(
            self._measurement,
            self.summary,
            self.needs,
            self.withheld,
            self.history,
            self.warnings,
            dict(record.checks) | {each.title: str(each) for each in self._comparisons},
            self._attributes,
            record.structure,
            position,
            self._is_run and is_the_papers(self.settings),
            self.settings,
            self._units,
            course,
        )
        write_report(path, view)


def pooled(results: Sequence[Result]) -> Result:
    """Return replicas as one result."""
    if len(results) == 1:
        return results[0]
    sums = pool([result._measured for result in results])
    joined = results[0]._with(sums, sum(result.sampled_time for result in results))
    joined._replicas = results
    if all(result._records for result in results):
        joined._records = [record for result in results for record in result._records]
    return joined
