"""From a record to a measurement that knows its outline, its walls and its flow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmop.analysis import geometry
from jaxmop.analysis.mean_box import in_mean_box
from jaxmop.analysis.measurement import Fork, Measurement, Timing
from jaxmop.analysis.outline import Outline, ShapeName
from jaxmop.analysis.pooling import pool
from jaxmop.analysis.record import Record, StageHistory
from jaxmop.analysis.shapes.recognition import recognise
from jaxmop.analysis.walls import PlaneWalls
from jaxmop.measure.blocks import ERROR_BLOCKS, coarsened, total
from jaxmop.measure.follow import layered_species
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import Sums
from jaxmop.settings.water import spelt_out
from jaxmop.space.surfaces import Surfaces
from jaxmop.statistics.heat import BY_FRICTION, BY_ONE_COMPONENT, THROUGH_WALLS
from jaxmop.topology.conditions import Thermostat


def order_of(record: Record, measurement: Measurement | None) -> tuple[int, ...]:
    """Return the axes along the flow, across it and normal to the walls, measured or not."""
    if (flow := record.conditions.flow_axis) is not None:
        return flow, 1 - flow, 2
    if measurement is not None:
        return measurement.order
    bodies = record.structure.bodies
    if bodies and isinstance(bodies.surfaces, Surfaces):
        normal = bodies.surfaces.normal
        return (*(k for k in range(3) if k != normal), normal)
    return 0, 1, 2


def _cooling_times(thermostat: Thermostat) -> tuple[float, ...]:
    """Return the times in ps between which the fluid's heat is known to relax, or zeros."""
    if thermostat.kind == "walls":
        return THROUGH_WALLS
    bounds = BY_FRICTION if thermostat.kind == "friction" else BY_ONE_COMPONENT
    return tuple(thermostat.time * bound for bound in bounds)


def _uneven_axes(record: Record) -> tuple[int, ...]:
    """Return the periodic axes without faces along which the fluid was last in one place."""
    box = record.structure.box
    atoms = record.structure.fluid_atoms
    turns = record.position[:, :atoms] / np.array(box.length)[:, None]
    gathered = np.abs(np.exp(2j * np.pi * turns).mean(1))
    limit = max(0.15, 3 / np.sqrt(atoms))
    assert record.grid is not None
    return tuple(
        k
        for k in range(record.conditions.dimensions)
        if box.periodic[k] and record.grid.shape[k] == 1 and gathered[k] > limit
    )


def _outline(record: Record, total: Sums) -> Outline:
    """Return what the last positions of the atoms show of the fluid's shape."""
    structure = record.structure
    conditions = record.conditions
    fluid, solid = np.hsplit(np.asarray(record.position, float), [structure.fluid_atoms])
    atomless_walls = conditions.atomless_walls
    stated = record.stated_shape
    outline = recognise(
        structure.box, fluid, solid, conditions.dimensions, atomless_walls or (), stated
    )
    if outline is not None:
        may_have_unknown_wall = outline.name is ShapeName.FILM and atomless_walls is None
        return Outline() if may_have_unknown_wall else outline
    if stated:
        return Outline(ShapeName(stated))
    # Without plane walls, the sums would take a few atoms in any solid for a channel.
    has_plane_walls = structure.crystal is not None or total.wall_height is not None
    if solid.size > fluid.size and not has_plane_walls:
        return Outline(ShapeName.OTHER)
    return Outline()


def _with_outline(measurement: Measurement, record: Record) -> Measurement:
    structure = record.structure
    if structure.crystal is not None and record.settings.data is None:
        return measurement  # The sums can tell what the native engine builds between walls.
    fluid = np.asarray(record.position, float)[:, : structure.fluid_atoms]
    species = structure.sheet_species
    sheets: list[int | list[int] | None]
    sheets = [layered_species(structure.box, k, fluid, species) for k in range(3)]
    if structure.solvents:  # then a membrane is all that is no solvent
        members = np.unique(species[species >= 0]).tolist()
        sheets = [None if sheet is None else members for sheet in sheets]
    return replace(measurement, sheets=tuple(sheets), outline=_outline(record, measurement.total))


def _timing(record: Record) -> Timing:
    settings = record.settings
    has_period = settings.grid is not None and settings.grid.period is not None
    is_changing = has_period or record.conditions.is_changing
    return Timing.CHANGING if is_changing else Timing.STEADY


def measurement_of(record: Record) -> Measurement | None:
    """Return the record's measurement, or None if it has measured nothing or has failed."""
    measurement = undescribed(record)
    return None if measurement is None else described(measurement, record)


def undescribed(record: Record) -> Measurement | None:
    """Return the measurement with its outline, but without its mean box, its walls and its flow."""
    grid = record.grid
    if grid is None or record.sums is None or record.failure or not (blocks := record.sums.all()):
        return None
    conditions = record.conditions
    settings = record.settings
    names = tuple(species.name for species in record.structure.species if species.fluid)
    measurement = Measurement(
        blocks,
        grid,
        names,
        names=grid.names,
        uneven=() if isinstance(grid, Shells) else _uneven_axes(record),
        dimensions=conditions.dimensions,
        masses=tuple(float(spelt_out(settings).species[name].mass) for name in names),
        cooling=_cooling_times(conditions.thermostat),
        is_dragged=conditions.is_dragged,
        drag_in_wall_force=conditions.drag_in_wall_force,
        includes_walls=conditions.walls_in_stress,
        is_debiased=record.provenance.is_debiased,
        command=record.command,
        timing=_timing(record),
    )
    return _with_outline(measurement, record)


def described(measurement: Measurement, record: Record, flow: int | None = None) -> Measurement:
    """Add the mean box, the walls and the flow. The axis of the `flow` may be known already."""
    conditions = record.conditions
    settings = record.settings
    measurement = in_mean_box(measurement, record.structure.box)
    channel = conditions.channel
    if channel is None:
        measurement = replace(measurement, confined=not record.structure.species[-1].fluid)
        return geometry.describe(measurement, conditions.has_uneven_force, flow)
    sums = measurement.total
    if conditions.flow_axis is not None:
        flow = conditions.flow_axis
    elif flow is None:
        flow = geometry.strongest_flow([sums], (0, 1, 2))
    speed = channel.wall_speed
    if sums.wall_speed is not None:  # rounded, so that the mean of a sine is zero
        speed = round(float(sums.wall_speed / sums.steps), 6)
    measurement = geometry.orient(replace(measurement, drive=channel.drive), 2, flow)
    measurement = geometry.between(measurement, PlaneWalls(channel.floor, speed))
    return measurement.symmetrised() if settings.grid and settings.grid.symmetric else measurement


def summed_history(replicas: Sequence[Record]) -> list[StageHistory]:
    """Return, for each stage, the sum over replicas that have advanced together."""
    summed = []
    for stage in zip(*(replica.history for replica in replicas), strict=True):
        rows = zip(*(each.blocks.all() for each in stage), strict=True)
        blocks = replace(stage[0].blocks, full=tuple(map(total, rows)), filling=None)
        summed.append(StageHistory(stage[0].name, blocks))
    return summed


def pooled_measurement(
    replicas: Sequence[Record], unmeasured: float | None = None
) -> Measurement | None:
    """Pool replicas. If they began as one, each first ran on its own for `unmeasured` ps."""
    each = [measurement for replica in replicas if (measurement := measurement_of(replica))]
    if len(each) < 2:
        return each[0] if each else None
    if unmeasured is None:
        return pool(each)
    course = coarsened(summed_history(replicas)[-1].blocks.all(), ERROR_BLOCKS)
    return replace(pool(each, Fork(len(each), unmeasured)), together=course)
