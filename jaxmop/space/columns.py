"""Atoms of one species, sorted into columns along z and cut into compact groups."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmop.arrays import (
    INT,
    add_at,
    expand,
    iota,
    parts,
    stable_order,
    starts_of,
    stored,
    take,
)
from jaxmop.device import Device
from jaxmop.space.box import Box
from jaxmop.space.layout import GROUP, TILE, Layout
from jaxmop.space.points import Species


class Columns(NamedTuple):
    atom: Array  # the atom in each sorted slot
    position: list[
        Array
    ]  # x, y and z of each slot and TILE more, in float32, from the box's corner
    first: Array  # the first slot of each (column, bin), and the total
    bins: int  # along z
    bottom: Array
    scale: Array  # bins per length

    def bin_of(self, z: Array) -> Array:
        """From -1, below all atoms, to `bins`, above them."""
        return jnp.clip(jnp.floor((z - self.bottom) * self.scale), -1, self.bins).astype(INT)


class Groups(NamedTuple):
    column: Array
    first: Array  # slot
    size: Array  # 0 for a spare group
    slot: Array  # [groups, GROUP]; a short group repeats its last atom
    position: Array  # [3, groups, GROUP]


def sort_into_columns(box: Box, layout: Layout, species: Species, anchor: Array) -> Columns:
    corner = np.array(box.lower, anchor.dtype)[:, None]
    x, y, z = (anchor[:, species.start : species.stop] - corner).astype(jnp.float32)
    # Pulling strays onto an open box shortens distances, so it cannot lose a pair.
    x, y = jnp.clip(x, 0, box.length[0]), jnp.clip(y, 0, box.length[1])
    nx, ny = layout.columns
    column = jnp.minimum((x * (nx / box.length[0])).astype(INT), nx - 1) * ny
    column += jnp.minimum((y * (ny / box.length[1])).astype(INT), ny - 1)

    bins = 2 * species.atoms // (nx * ny) + 8
    bottom = z.min()
    scale = (bins - 1) / (z.max() - bottom + 1e-3)
    key = column * bins + jnp.clip(((z - bottom) * scale).astype(INT), 0, bins - 1)
    order = stable_order(key, nx * ny * bins)
    first = starts_of(add_at(jnp.zeros(nx * ny * bins, INT), key, 1))
    position = [stored(jnp.pad(take(part, order), (0, TILE))) for part in (x, y, z)]
    return Columns(species.start + order, position, first, bins, bottom, scale)


def cut_into_groups(columns: Columns, device: Device) -> Groups:
    """This device's groups. They are dealt in turn, so that the shares stay even in any system."""
    edges = columns.first[:: columns.bins]
    atoms, count = columns.atom.size, edges.size - 1
    each = -(-(atoms // GROUP + count) // device.shards)
    groups = expand(parts(jnp.diff(edges), GROUP), each * device.shards)
    if device.shards > 1:
        own = device.index + device.shards * iota(each)
        groups = groups._replace(
            **{k: take(getattr(groups, k), own) for k in ("owner", "rank", "live")}
        )
    first = jnp.where(groups.live, take(edges, groups.owner) + groups.rank * GROUP, 0)
    size = jnp.where(groups.live, jnp.minimum(take(edges, groups.owner + 1) - first, GROUP), 0)
    slot = first[:, None] + jnp.minimum(iota(GROUP), jnp.maximum(size - 1, 0)[:, None])
    position = jnp.stack([take(part, slot) for part in columns.position])
    return Groups(groups.owner, first, size, slot, position)
