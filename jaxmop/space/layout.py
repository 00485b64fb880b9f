"""The fixed sizes of the neighbour lists, chosen on the host. They affect only speed."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int, Num
from scipy.spatial import KDTree

from jaxmop.device import Device
from jaxmop.errors import InputError
from jaxmop.space.points import PointSet

GROUP = 8  # atoms that share a list
TILE = 16  # candidates tested at once
ROW = 32  # list entries stored together
_SPARE_EDGES = 16
_LANES = 208  # rows to a strip on CPU, at most: its work then fits in 512 kB of cache
# Without optimisation a pair takes about 40 ns, and each list compiles about two seconds sooner.
_LITTLE_WORK = 5e7  # pairs
_PAIRS_PER_ATOM_STEP = 25  # that take as long as following one atom through one step

# A column for each interaction, with its tiles and rows. Then one for each of `Layout.tables`,
# and one for each of `Layout.live`, whose second number is zero.
Sizes = Num[np.ndarray, "2 lists"]


@dataclass(frozen=True)
class Layout:
    """The shapes of the neighbour lists. `search` explains groups, tiles and rows."""

    columns: tuple[int, ...]  # along x and y
    reach: tuple[float, ...]  # for each interaction: its cutoff plus the skin
    tiles: tuple[int, ...]  # and its capacities
    rows: tuple[int, ...]
    device: Device = Device()  # noqa: RUF009
    # For an accelerator: the most steps between builds, and the longest flight and segment in nm.
    cadence: int = 20
    longest: tuple[float, ...] = (0.0, 0.0)
    # For each interaction that lists each atom's own neighbours: all its edges, and one atom's.
    tables: tuple[tuple[int, ...], ...] = ()
    # For each interaction that lists edges: those within its cutoff, which alone it evaluates.
    live: tuple[int, ...] = ()

    @property
    def capacity(self) -> Sizes:
        """The room that each list has."""
        pairs = [
            *zip(self.tiles, self.rows, strict=True),
            *self.tables,
            *((n, 0) for n in self.live),
        ]
        return np.array(pairs, np.int32).reshape(-1, 2).T

    def strips(self, number: int) -> tuple[int, int]:
        """Return how one device's rows of an interaction are arranged, as strips and lanes.

        A strip is the rows that a CPU evaluates at once, one in each lane. A few may be spare.
        An accelerator evaluates all strips at once. Each is one row, so that neighbouring threads
        read neighbouring entries.
        """
        rows = math.ceil(self.rows[number] / self.device.shards)
        if self.device.accelerator:
            return rows, 1
        if rows <= _LANES:
            return 1, rows
        # 128 is left out: its strides fall on the same cache sets.
        choices = [_LANES, 192, 176, 160, 144]
        if rows < 5 * _LANES:
            choices += [112, 96]
        lanes = min(choices, key=lambda n: -rows % n)  # with the fewest spare rows
        return math.ceil(rows / lanes), lanes

    def is_little_work(self, evaluations: float, atom_steps: float) -> bool:
        """Return True if optimising a program would take longer than the time that it saves.

        The program is to evaluate the lists so many times, and to follow so many steps of atoms.
        """
        pairs = sum(self.rows) * GROUP * ROW * evaluations + _PAIRS_PER_ATOM_STEP * atom_steps
        return not self.device.accelerator and pairs < _LITTLE_WORK * max(len(self.rows), 1)

    def own_tiles(self, number: int) -> int:
        """Return one device's tiles of an interaction."""
        return math.ceil(self.tiles[number] / self.device.shards)

    def on(self, device: Device) -> "Layout":
        """Return this layout for another device, with room for the unevenness of more shards."""
        moved = replace(self, device=device)
        return moved.with_longer_lists(1.0) if device.shards > self.device.shards else moved

    def fitted(self, need: Sizes, headroom: float = 1.02) -> "Layout":
        """Return a layout with room for `need` and for its usual fluctuation."""
        shards = self.device.shards
        lists = len(self.reach)
        size = (
            need * np.array([[headroom + 0.1], [headroom]])
            + 2.5 * np.sqrt(need * shards)
            + 8 * shards
        )
        size = 8 * np.ceil(size / 8)
        size[1, lists:] = np.ceil(need[1, lists:] * headroom) + 2
        first_live = size.shape[1] - len(self.live)
        size[0, first_live:] = _room_for_live_edges(need[0, first_live:])
        return self._with_capacity(size)

    def with_longer_lists(self, factor: float) -> "Layout":
        """Return a layout with more room in the lists. A network evaluates no more edges."""
        return replace(self.fitted(self.capacity, factor), live=self.live)

    def enlarged(self, factor: float) -> "Layout":
        """Return a layout with more room for everything."""
        live = tuple(math.ceil(edges * factor) for edges in self.live)
        return replace(self.with_longer_lists(factor), live=live)

    def grown(self, need: Sizes) -> "Layout":
        """Return a layout in which the full lists are larger, and none is smaller.

        Rows are undercounted when tiles overflow, so they grow in proportion.
        """
        shortfall = np.maximum(need[0] / self.capacity[0], 1)
        shortfall[len(self.reach) :] = 1
        larger = self.fitted(need * np.array([np.ones_like(shortfall), shortfall]), 1.1).capacity
        full = (need > self.capacity).any(axis=0)
        return self._with_capacity(np.where(full, np.maximum(larger, self.capacity), self.capacity))

    def _with_capacity(self, capacity: Sizes) -> "Layout":
        lists = len(self.reach)
        sizes = capacity.astype(int)
        tiles, rows = map(tuple, sizes[:, :lists].tolist())
        first_live = sizes.shape[1] - len(self.live)
        tables = tuple(map(tuple, sizes[:, lists:first_live].T.tolist()))
        live = tuple(sizes[0, first_live:].tolist())
        return replace(self, tiles=tiles, rows=rows, tables=tables, live=live)


def _room_for_live_edges(need: Num[np.ndarray, " networks"]) -> Float[np.ndarray, " networks"]:
    """Return little more than is needed, since a network evaluates the spare edges too."""
    return np.ceil(need + np.clip(4 * np.sqrt(need), 0.09 * need, 0.12 * need)) + _SPARE_EDGES


def _count_near(
    tree: KDTree, period: Float[np.ndarray, "3"], points: Float[np.ndarray, "n 3"], radius: float
) -> Int[np.ndarray, " n"]:
    """Return how many atoms of a tree are within `radius` of each point, with all their images."""
    copies = np.where((period > 0) & (period < 2 * radius), 3, 1)
    if copies.max() > 1:
        shifts = np.array(list(np.ndindex(*copies))) * period
        wide = period * copies
        images = (tree.data + shifts[:, None]).reshape(-1, 3)
        tree = KDTree(
            np.where(wide > 0, np.minimum(images, wide * (1 - 1e-12)), images), boxsize=wide
        )
    return np.asarray(tree.query_ball_point(points, radius, return_length=True))


def choose_layout(
    field: PointSet,
    position: Float[np.ndarray, "3 atoms"],
    reaches: Float[np.ndarray, " interactions"],
    device: Device | None = None,
) -> Layout:
    """Return a first guess of the layout, from the positions of all atoms."""
    box = field.box
    reach = float(reaches.max(initial=0)) or 1.0
    period = box.period[:, 0]
    points = np.tile(position, 1 if field.sites is None else 2).T.astype(float) - box.lower
    points = np.where(box.periodic, points % box.length % box.length, points)
    ranges = dict.fromkeys([*field.listed, *field.fluids])
    trees = {s: KDTree(points[s.start : s.stop], boxsize=period) for s in ranges}
    samples = {s: tree.data[:: max(1, tree.n // 499) | 1] for s, tree in trees.items()}

    # The side of the cube that holds one group of each species.
    sides = {
        s: 1.6 * min(np.median(tree.query(samples[s], [GROUP + 1])[0]), reach)
        for s, tree in trees.items()
    }
    commonest = max((s for s in ranges if s.fluid), key=lambda s: s.atoms)
    sparse = math.sqrt(box.length[0] * box.length[1] * GROUP / field.fluid_atoms)
    width = max(sides[commonest], sparse)
    columns = tuple(
        max(1, min(round(length / width), int(2 * length / reach))) for length in box.length[:2]
    )

    # Count the neighbours of some sample atoms. The factors are empirical.
    need = np.zeros((2, len(field.interactions)))
    tables = []
    live = []
    for k, interaction in enumerate(field.interactions):
        a, b = interaction.first, interaction.second
        near = _count_near(trees[b], period, samples[a], reaches[k] + 0.47 * sides[a])
        entries = near.mean() * (0.5 if a == b and interaction.listing == "pairs" else 1.15)
        groups = trees[a].n / GROUP + columns[0] * columns[1] / 2
        busy = np.mean(near > 0)
        need[:, k] = groups * np.array([2.6 * entries / TILE + 12 * busy, entries / ROW + busy / 2])
        if interaction.listing != "pairs":
            counts = _count_near(trees[a], period, samples[a], reaches[k]) - 1
            edges = counts.mean() * a.atoms if interaction.listing == "edges" else 0.0
            tables.append([edges, max(counts.max(), counts.mean() + 1.3 * counts.mean() ** 0.5)])
        if interaction.listing == "edges":
            members = trees[a].data[np.asarray(interaction.kinds)[a.start : a.stop] >= 0]
            tree = KDTree(members, boxsize=period)
            counts = _count_near(tree, period, members, float(interaction.potential.cutoff)) - 1
            live.append([counts.sum(), 0])
    need = np.hstack([need + np.array([[64], [16]]), np.reshape(tables + live, (-1, 2)).T])
    device = device or Device.default()
    layout = Layout(columns, tuple(map(float, reaches)), (), (), device, live=(0,) * len(live))
    return layout.fitted(need, 1.08)


def require_indexable(layout: Layout, atoms: int) -> None:
    """Refuse lists that are too long for 32-bit indices."""
    for number in range(len(layout.rows)):
        strips, lanes = layout.strips(number)
        at_once = strips if layout.device.accelerator else lanes
        slots = max(layout.own_tiles(number) * TILE, strips * lanes * ROW, at_once * ROW * GROUP)
        if slots >= 2**31:
            raise InputError(
                f"{atoms:,} atoms are too many for the neighbour lists: at this density and cutoff "
                f"the limit is {int(atoms * 2**31 / slots):,} on {layout.device.shards} device(s). "
                "Use more devices, fewer atoms or a shorter cutoff."
            )
