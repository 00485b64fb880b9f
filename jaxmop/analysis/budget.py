"""Mass, momentum and energy budgets of a box of cells, term by term."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Int

from jaxmop.analysis.dataset import Variables, mark, shown_components, with_error
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import PASCAL
from jaxmop.errors import InputError
from jaxmop.mop.fields import Fields, derive, group_name
from jaxmop.mop.grid import Axis, Grid
from jaxmop.mop.shell_continuum import turning
from jaxmop.mop.shells import HOOP
from jaxmop.mop.sums import Sums
from jaxmop.statistics.errors import Value
from jaxmop.statistics.spectrum import FEWEST_BLOCKS

_UNITS = {"mass": "kg s-1", "momentum": "N", "energy": "W"}
_NEWTON = PASCAL * 1e-18  # for each kJ/mol/nm
_SOURCES = {"momentum": "external_force", "energy": "external_power"}
Cells = Int[np.ndarray, " cells"]  # indices along one axis
Terms = dict[tuple[str, str], Value]  # by the budget and the term's label


class _Flux(NamedTuple):
    budget: str
    term: str
    field: str
    factor: float  # to a flux in SI units along the face's normal


_MOMENTUM_FLUXES = [
    _Flux("momentum", "advection", "advection", 1e6),
    _Flux("momentum", "stress", "stress", -1e6),
]
_ENERGY_FLUXES = [
    _Flux("energy", "advection", "energy_advection", 1e6),
    _Flux("energy", "stress work", "stress_work", 1e6),
    _Flux("energy", "heat", "heat_flux", 1e6),
]


def _cell_range(axis: Axis, name: str, bounds: tuple[float, float] | None) -> Cells:
    """Return the cells between the faces nearest to the bounds. They may wrap around."""
    if bounds is None:
        return np.arange(axis.cells - (not axis.periodic and axis.resolved))
    if not axis.resolved:
        raise InputError(f"budget: the grid has no faces along {name}")
    first, stop = (round((bound - axis.faces[0]) / axis.spacing) for bound in bounds)
    if not axis.periodic:
        first = max(first, 0)
        stop = min(stop, axis.cells - 1)
    if not 0 < stop - first <= axis.cells:
        raise InputError(f"budget: {name} = {bounds} nm must hold from one cell to the whole box")
    return np.arange(first, stop)


def _integral(grid: Grid, field: np.ndarray, size: Value, ranges: Sequence[Cells]) -> Value:
    """Add up a field times the size of each face or cell. A face of no area has no field."""
    columns = field.reshape(*grid.shape, -1)
    weighted = np.where(size > 0, columns * size, 0).reshape(field.shape)
    wrapped = [index % cells for index, cells in zip(ranges, grid.shape, strict=True)]
    return weighted[np.ix_(*wrapped)].sum(axis=(0, 1, 2))


def _inflows(fields: Fields, grid: Grid, ranges: Sequence[Cells]) -> Terms:
    """Return what enters through each side of the box."""
    terms = {}
    for k in grid.normals:
        faces = fields[group_name(k)]
        area = grid.face_area(k) * 1e-18
        fluxes = {("mass", "flow"): faces["mass_flux"][..., k]}
        for flux in (*_MOMENTUM_FLUXES, *_ENERGY_FLUXES):
            if flux.field in faces:
                fluxes[flux.budget, flux.term] = faces[flux.field] * flux.factor
        for side, face, inward in (("low", ranges[k][:1], 1), ("high", ranges[k][-1:] + 1, -1)):
            on_side = [*ranges[:k], face, *ranges[k + 1 :]]
            for (kind, term), field in fluxes.items():
                label = f"{term} {grid.names[k]} {side}"
                terms[kind, label] = inward * _integral(grid, field, area, on_side)
    return terms


def _hoop_forces(fields: Fields, grid: Grid, ranges: Sequence[Cells]) -> Terms:
    """Return the momentum that shells gain because their directions turn."""
    faces = fields[group_name(HOOP)]
    area = grid.face_area(HOOP) * 1e-18
    terms = {}
    for flux in _MOMENTUM_FLUXES:
        through_hoops = _integral(grid, faces[flux.field] * flux.factor, area, ranges)
        terms[flux.budget, f"{flux.term} hoop"] = turning(through_hoops)
    return terms


def _terms(measurement: Measurement, sums: Sums, ranges: Sequence[Cells]) -> Terms:
    grid = measurement.grid
    fields = derive(sums, grid)
    terms = _inflows(fields, grid, ranges)
    if measurement.has_shells:
        terms |= _hoop_forces(fields, grid, ranges)
    cells = fields["cells"]
    volume = grid.cell_volume * 1e-27
    for kind in _UNITS:
        if f"{kind}_change" not in cells:
            continue
        if kind in _SOURCES:
            terms[kind, "external"] = _integral(grid, cells[_SOURCES[kind]], volume, ranges)
        if kind == "momentum" and sums.sampling_noise is not None:
            noise = sums.sampling_noise.force / sums.samples
            terms[kind, "sampling"] = _integral(grid, noise, _NEWTON, ranges)
        gained = sum(value for key, value in terms.items() if key[0] == kind)
        terms[kind, "change"] = _integral(grid, cells[f"{kind}_change"], volume, ranges)
        terms[kind, "residual"] = gained - terms[kind, "change"]
    return terms


def budget(
    measurement: Measurement,
    bounds: Mapping[str, tuple[float, float] | None],
    sampled: float = 0.0,
) -> xr.Dataset:
    """Return the budgets. The inflows, plus the source, minus the change, are the residual.

    The residual is that of the sampled forces, so no correction can hide a fault in them. Where the
    fields have the forces of every step, the term "sampling" is the difference between the two.
    """
    grid = measurement.grid
    if measurement.total.gain is None:
        raise InputError("budget: needs crossing terms, which these frames were too sparse to give")
    for name in bounds:
        if bounds[name] and name not in grid.names:
            raise InputError(f"budget: the grid has no faces along {name}")
    ranges = [
        _cell_range(axis, name, bounds.get(name))
        for axis, name in zip(grid.axes, grid.names, strict=True)
    ]
    values, errors, shortfalls, plain = measurement.assess(
        lambda sums: _terms(measurement, sums, ranges)
    )

    variables: Variables = {}
    coords = {"component": list(grid.names)}
    for kind, units in _UNITS.items():
        keys = [key for key in values if key[0] == kind]
        if not keys:
            continue
        # A residual is the noise of sampling pairs at intervals. That is white, however it looks.
        if (residual := (kind, "residual")) in values:
            errors[residual] = plain[residual]
            if len(measurement.blocks) >= FEWEST_BLOCKS:
                shortfalls[residual] = np.zeros_like(shortfalls[residual])
        coords[f"{kind}_term"] = [term for _, term in keys]
        dims = [f"{kind}_term"]
        if kind == "momentum":
            dims.append("component")
        value, error, shortfall = (
            np.array([part[key] for key in keys]) for part in (values, errors, shortfalls)
        )
        pair = with_error(kind, dims, value, error, f"{kind} budget", units)
        variables |= mark(pair, kind, shortfall, sampled)

    box = {}
    for k in grid.normals:
        axis = grid.axes[k]
        faces = ranges[k][0], ranges[k][-1] + 1
        box[grid.names[k]] = [float(axis.faces[0] + axis.spacing * face) for face in faces]
    budgets = xr.Dataset(variables, coords, attrs=box)
    return budgets.isel(component=shown_components(grid))
