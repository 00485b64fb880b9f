"""Quieter faces, from the forces of the steps between two samples.

Segments are put on the faces only at samples, and stiff forces change much faster than those come.
But an engine that moves the atoms knows each one's net force in every step. The mean net force on
a cell over all steps differs from that over the samples by pure noise, whose expectation is zero.
The smallest change of the faces that lets this difference into each cell takes that noise out.

The change does not depend on what the segments gave. So a fault in them still shows in a budget.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmop.arrays import add_at, as_records
from jaxmop.device import Device
from jaxmop.forces.field import ForceField
from jaxmop.measure.instant import fields_on
from jaxmop.measure.probe import Motion, Probe, Tally
from jaxmop.mop import sharp
from jaxmop.mop.quantities import CellSums, PushSums
from jaxmop.mop.shells import Shells
from jaxmop.mop.sums import INSTANT, Sums, pair_key

_MOST_SHELLS = 2_000  # their balance takes a time that grows with the cube of this
_INTERNAL = slice(0, 4)  # the columns of a row, in two `PushSums` without power
_EXTERNAL = slice(4, 8)


Table = Float[Array, "rows 8"]  # the internal and the external force on each species in each cell


class AtSamples(NamedTuple):
    """What changes only at a sample."""

    of_samples: Table
    of_earlier_steps: Table  # those before the latest sample


class CellForces(NamedTuple):
    """The forces on the cells, summed over the steps so far."""

    of_steps: Table
    at_samples: AtSamples

    def with_sample(self, probe: Probe, tally: Tally, step: Motion) -> AtSamples:
        """Return the sums at a new sample, whose step `of_steps` does not hold yet."""
        return AtSamples(added(self.at_samples.of_samples, probe, tally, step), self.of_steps)

    def missing(self, steps: Array, every: int) -> Table:
        """Return what the samples lack of the means over their intervals. The last may be short."""
        of_samples, earlier = self.at_samples
        last_steps = jnp.asarray((steps - 1) % every + 1, earlier.dtype)
        return earlier / every + (self.of_steps - earlier) / last_steps - of_samples


def is_used(probe: Probe, field: ForceField) -> bool:
    """Return False if all steps are samples, the faces are smooth, or a step lacks the forces."""
    if field.has_deferred_terms:
        return False
    has_too_many = isinstance(probe.grid, Shells) and max(probe.grid.shape) > _MOST_SHELLS
    return probe.every > 1 and probe.width is None and not has_too_many


def start(probe: Probe, field: ForceField) -> CellForces | None:
    """Return empty tables, if they are used."""
    if not is_used(probe, field):
        return None
    table = sharp.empty_table(probe.grid, 8, field.masses.dtype, len(field.fluids))
    return CellForces(table, AtSamples(table, table))


def added(table: Table, probe: Probe, tally: Tally, step: Motion) -> Table:
    """Return a table with the forces on this device's atoms. `tally` is that before the step."""
    grid = probe.grid
    field = step.configuration.field
    share = step.configuration.device.share(field.fluid_atoms)
    relative, _ = probe.seen_from_grid(step, tally.frame)
    records = []
    for force in share.of((relative.internal, relative.external)):
        turned = grid.components(tally.place, force.astype(table.dtype))
        records.append(as_records(jnp.where(share.live & step.live, turned, 0)))
    species = share.of(jnp.asarray(field.atom_species[: field.fluid_atoms]))
    row = species * grid.size + grid.flatten(tally.place.cell)
    if table.dtype == np.float32:  # a large total would round each atom's force in the same way
        return table + add_at(jnp.zeros_like(table), row, jnp.hstack(records))
    return add_at(table, row, jnp.hstack(records))


def _with_instants(sums: Sums) -> Sums:
    """Keep the samples' own forces too, if there are responses, which are slopes of those."""
    if not sums.responding:
        return sums
    keys = ["cells", *(pair_key(k) for k in range(3))]
    return sums | {INSTANT + key: sums[key] for key in keys if key in sums}


def quietened(sums: Sums, forces: CellForces, probe: Probe, steps: Array, device: Device) -> Sums:
    """Return the sums of these steps as if every one of them had been a sample, where known."""
    grid = probe.grid
    cells = sums.cells.array
    missing = device.total(forces.missing(steps, probe.every))
    missing = missing[: len(cells) * grid.size].reshape(*cells.shape[:-1], -1)

    net = sharp.as_table(grid, missing[..., _INTERNAL].sum(0))
    changes = fields_on(grid).balanced(grid, [0 * net for _ in grid.families], net)
    faces = probe.shaped({pair_key(k): t for k, t in zip(grid.families, changes, strict=True)})
    external = CellSums.quantities["external_force"].columns
    quieter = {key: sums[key] + change for key, change in faces.items()}
    quieter["cells"] = cells.at[..., external].add(PushSums(missing[..., _EXTERNAL]).force)
    noise = -missing[..., _INTERNAL] - missing[..., _EXTERNAL]
    return _with_instants(sums) | Sums(sampling_noise=noise.sum(0)) | quieter


def with_all_keys(sums: Sums, probe: Probe, field: ForceField) -> Sums:
    """Return stored sums of the samples alone in the form of quietened ones, so that both add."""
    if not is_used(probe, field) or sums.sampling_noise is not None:
        return sums
    nothing = np.zeros((*probe.grid.shape, PushSums.width(with_energy=True)))
    return _with_instants(sums) | Sums(sampling_noise=nothing)
