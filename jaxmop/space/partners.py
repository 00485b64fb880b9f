"""Each atom's own neighbours, for energies that depend on all of them at once.

Both forms are made from a list of groups that holds every pair both ways. An entry is an atom,
with its periodic image above it as in that list.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmop.arrays import INT, add_at, count_bits, expand, iota, place_set_bits, stored, take
from jaxmop.device import Device
from jaxmop.space.box import Box
from jaxmop.space.layout import ROW
from jaxmop.space.points import Species

SLOT_BITS = 25
CENTRAL = 0b010101  # two bits of the image for each axis
_LANES = 176  # atoms to a strip on a CPU, whose work then fits in the cache


class Table(NamedTuple):
    """One lane for each of a device's atoms. Vectors are those at the build."""

    i: Array  # [strips, 1, lanes]
    j: Array  # [strips, slots, lanes]; a spare slot has `i`
    vector: Array  # [strips, 3, slots, lanes], from i to j; a spare one is out of reach


class Edges(NamedTuple):
    """The same as one list of all atoms' edges, which every device holds."""

    i: Array  # [edges], rising
    j: Array
    vector: Array  # [3, edges]


def turns(image: Array, axis: int) -> Array:
    return ((image >> 2 * axis) & 3) - 1


def by_atom(
    near: Array, i: Array, entries: Array, rank: Array, atoms: Species, slots: int, device: Device
) -> tuple[Array, Array]:
    """`[atoms, slots]` entries, -1 where spare; and how many each atom needs.

    The rows of groups are `near[strips, GROUP, ROW, lanes]`, with atoms `i`, partners `entries`,
    and each row's `rank` among those of its group.
    """

    def by_row(values: Array) -> Array:
        return stored(values.swapaxes(1, 2).reshape(len(rank), -1))

    bits = sum(near[:, :, n].astype(jnp.uint32) << n for n in range(ROW))
    words, owner = by_row(stored(jnp.asarray(bits))), by_row(i) - atoms.start
    counts = count_bits(words)
    before = jnp.cumsum(counts, axis=0, dtype=INT) - counts
    before -= take(before, iota(len(rank)) - rank)
    values = jnp.broadcast_to(by_row(entries + 1)[:, None], (*words.shape, ROW)).reshape(-1, ROW)
    starts, size = (owner * slots + before).ravel(), atoms.atoms * slots
    table = place_set_bits(words.ravel(), starts, values, size, 0, device.accelerator)
    table, counts = device.totals(table, add_at(jnp.zeros(atoms.atoms, INT), owner, counts))
    return table.reshape(-1, slots) - 1, counts


def _ends(box: Box, anchor: Array, i: Array, entries: Array, reach: float) -> tuple[Array, Array]:
    real = entries >= 0
    j = stored(jnp.where(real, entries & ((1 << SLOT_BITS) - 1), i))
    lines = [
        box.separation(take(anchor[k], i), take(anchor[k], j), turns(entries >> SLOT_BITS, k), k)
        for k in range(3)
    ]
    return j, jnp.stack([jnp.where(real, line, reach) for line in lines])


def as_table(
    box: Box, anchor: Array, entries: Array, atoms: Species, reach: float, device: Device
) -> Table:
    share = device.share(atoms.atoms)
    lanes = share.length if device.accelerator else min(share.length, _LANES)
    spare = (0, 0), (0, -share.length % lanes)

    def strips(values: Array) -> Array:
        return jnp.pad(values, spare).reshape(len(values), -1, lanes).swapaxes(0, 1)

    i = atoms.start + strips(share.of(iota(atoms.atoms))[None])
    own = stored(strips(share.only(share.of(entries.T) + 1))) - 1
    j, vector = _ends(box, anchor, i, own, reach)
    return Table(i, j, vector.swapaxes(0, 1))


def as_edges(
    box: Box, anchor: Array, entries: Array, counts: Array, atoms: Species, reach: float, size: int
) -> Edges:
    slots = entries.shape[1]
    owner, rank, live, _ = expand(jnp.minimum(counts, slots), size)
    own = take(entries.ravel(), owner * slots + jnp.minimum(rank, slots - 1))
    i = atoms.start + owner
    return Edges(i, *_ends(box, anchor, i, jnp.where(live, own, -1), reach))
