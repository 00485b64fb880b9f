"""Each atom's own neighbours, for energies that depend on all of them at once.

Both forms are made from a list of groups that holds every pair both ways. An entry is an atom,
with its periodic image above it as in that list.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmop.arrays import (
    INT,
    add_at,
    count_bits,
    expand,
    iota,
    materialize,
    pick,
    place_set_bits,
    running_sum,
    take,
)
from jaxmop.device import Device
from jaxmop.space.box import Box
from jaxmop.space.layout import ROW
from jaxmop.space.points import Species

SLOT_BITS = 25  # of an entry, below those of its image
# An image has two bits for each axis, which hold its number of periods plus one.
CENTRAL = 0b010101
_LANES = 176  # atoms to a strip on a CPU, whose work then fits in the cache


class Table(NamedTuple):
    """One lane for each of a device's atoms. Vectors are those at the build."""

    i: Int[Array, "strips 1 lanes"]
    j: Int[Array, "strips slots lanes"]  # a spare slot has `i`
    vector: Float[Array, "strips 3 slots lanes"]  # from i to j; a spare one is out of reach


class Edges(NamedTuple):
    """The same as one list of all atoms' edges, which every device holds."""

    i: Int[Array, " edges"]  # in rising order
    j: Int[Array, " edges"]
    vector: Float[Array, "3 edges"]
    slots: Int[Array, " live"]  # counts the room that there is for the edges within the cutoff

    def now(self, moved: Float[Array, "3 points"]) -> Float[Array, "3 edges"]:
        """Return the vectors once the atoms have moved."""
        return self.vector + (pick(moved, self.j) - pick(moved, self.i))

    def is_within(self, moved: Float[Array, "3 points"], cutoff: Array) -> Bool[Array, " edges"]:
        return (self.now(moved) ** 2).sum(0) < jnp.asarray(cutoff, moved.dtype) ** 2

    def within(self, moved: Float[Array, "3 points"], cutoff: Array) -> "Edges":
        """Return the edges within the cutoff as they are now, and then spare ones beyond it."""
        is_near = self.is_within(lax.stop_gradient(moved), lax.stop_gradient(cutoff))
        rank = running_sum(is_near)
        places = jnp.where(is_near, rank - 1, self.slots.size)
        last = jnp.full_like(self.slots, self.i.size - 1)
        chosen = last.at[places].set(iota(self.i.size), mode="drop")
        kept = Edges(*pick((self.i, self.j, self.vector), chosen), self.slots)
        beyond = jnp.asarray(2 * cutoff, moved.dtype)
        return kept._replace(vector=jnp.where(self.slots < rank[-1], kept.now(moved), beyond))


def turns(image: Int[Array, "..."], axis: int) -> Int[Array, "..."]:
    """Return the number of periods, -1, 0 or 1, by which an image is shifted along an axis."""
    return ((image >> 2 * axis) & 3) - 1


def by_atom(
    near: Bool[Array, "strips GROUP ROW lanes"],
    i: Int[Array, "strips GROUP lanes"],
    entries: Int[Array, "strips ROW lanes"],
    rank: Int[Array, " rows"],
    atoms: Species,
    slots: int,
    device: Device,
) -> tuple[Int[Array, "atoms slots"], Int[Array, " atoms"]]:
    """Return each atom's entries, with -1 in spare slots, and how many slots it needs.

    `near` says which atoms `i` of each row of a group's list are near which of its `entries`.
    `rank` is each row's number among those of its group.
    """

    def by_row(values: Array) -> Array:
        return materialize(values.swapaxes(1, 2).reshape(len(rank), -1))

    bits = sum(near[:, :, n].astype(jnp.uint32) << n for n in range(ROW))
    words = by_row(materialize(jnp.asarray(bits)))
    owner = by_row(i) - atoms.start
    counts = count_bits(words)
    # Count each atom's neighbours in the earlier rows of its own group.
    before = jnp.cumsum(counts, axis=0, dtype=INT) - counts
    before -= take(before, iota(len(rank)) - rank)
    # Entries are raised by one, so that a spare slot is zero and the devices' tables add up.
    values = jnp.broadcast_to(by_row(entries + 1)[:, None], (*words.shape, ROW)).reshape(-1, ROW)
    starts = (owner * slots + before).ravel()
    size = atoms.atoms * slots
    table = place_set_bits(words.ravel(), starts, values, size, 0, device.accelerator)
    table, counts = device.totals(table, add_at(jnp.zeros(atoms.atoms, INT), owner, counts))
    return table.reshape(-1, slots) - 1, counts


def _ends(
    box: Box, anchor: Float[Array, "3 points"], i: Array, entries: Array, reach: float
) -> tuple[Array, Array]:
    """Return each entry's atom, and the vector to it from `i`."""
    exists = entries >= 0
    j = materialize(jnp.where(exists, entries & ((1 << SLOT_BITS) - 1), i))
    lines = [
        box.separation(take(anchor[k], i), take(anchor[k], j), turns(entries >> SLOT_BITS, k), k)
        for k in range(3)
    ]
    return j, jnp.stack([jnp.where(exists, line, reach) for line in lines])


def as_table(
    box: Box,
    anchor: Float[Array, "3 points"],
    entries: Int[Array, "atoms slots"],
    atoms: Species,
    reach: float,
    device: Device,
) -> Table:
    """Arrange the entries of this device's atoms in strips of lanes."""
    share = device.share(atoms.atoms)
    lanes = share.length if device.accelerator else min(share.length, _LANES)
    spare = (0, 0), (0, -share.length % lanes)

    def strips(values: Array) -> Array:
        return jnp.pad(values, spare).reshape(len(values), -1, lanes).swapaxes(0, 1)

    i = atoms.start + strips(share.of(iota(atoms.atoms))[None])
    lane_entries = materialize(strips(share.only(share.of(entries.T) + 1))) - 1
    j, vector = _ends(box, anchor, i, lane_entries, reach)
    return Table(i, j, vector.swapaxes(0, 1))


def as_edges(
    box: Box,
    anchor: Float[Array, "3 points"],
    entries: Int[Array, "atoms slots"],
    counts: Int[Array, " atoms"],
    atoms: Species,
    reach: float,
    size: int,
    room: int,
) -> Edges:
    """Arrange the entries of all atoms as one list of `size` edges, with `room` for live ones."""
    slots = entries.shape[1]
    owner, rank, live, _ = expand(jnp.minimum(counts, slots), size)
    edge_entries = take(entries.ravel(), owner * slots + jnp.minimum(rank, slots - 1))
    i = atoms.start + owner
    return Edges(i, *_ends(box, anchor, i, jnp.where(live, edge_entries, -1), reach), iota(room))
