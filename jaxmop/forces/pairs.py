"""The pair kernel. Only the scalar `F(r)/r` is stored for each pair, shaped `[8, 32, lanes]`.

Each vector lane holds one row of the list. Sums over either partner are then plain additions of
vectors, which XLA's CPU code does several times faster than reductions or small matrix products.
An accelerator takes all strips at once, so its arrays have one more dimension in front.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmop.arrays import INT, add_at, as_records, iota, materialize, sum_by_index, take
from jaxmop.device import Device
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.conservative import conservative
from jaxmop.forces.potentials import Law, Potential
from jaxmop.forces.term import Term
from jaxmop.mop.layer_tiles import Tile
from jaxmop.mop.sharp import Pairs, Segments
from jaxmop.space.layout import GROUP, ROW
from jaxmop.space.neighbours import Rows
from jaxmop.space.points import Species

T = TypeVar("T")
Kind = Literal["pair", "coulomb", "many_body"]
PotentialAndCharges = tuple[Potential, Float[Array, " points"] | None]
OfPairs = Float[Array, "*strips GROUP ROW lanes"]


def interleaved(moved: Float[Array, "3 points"]) -> Float[Array, " 4*points"]:
    """Return x, y, z and one spare number for each point, so that a point is one look-up."""
    return materialize(as_records(materialize(moved))).ravel()


class Geometry(NamedTuple):
    """Where the atoms of one strip of a list are now, in local coordinates."""

    rows: Rows
    xi: Float[Array, "3 GROUP lanes"]
    xj: Float[Array, "3 ROW lanes"]

    @classmethod
    def of(cls, rows: Rows, moved: Float[Array, " 4*points"]) -> "Geometry":
        """Add to the positions in a list the `interleaved` displacements since it was built."""

        def now(built: Array, atoms: Array) -> Array:
            return materialize(
                built + take(moved, 4 * atoms[..., None, :, :] + iota(3)[:, None, None])
            )

        return cls(rows, now(rows.position_i, rows.i), now(rows.position_j, rows.j))

    def line(self, axis: int) -> Float[Array, "GROUP ROW lanes"]:
        """Return one component of the vector from `i` to `j`."""
        return self.xj[..., axis, None, :, :] - self.xi[..., axis, :, None, :]

    def squared_distance(self, potential: Potential) -> Float[Array, "GROUP ROW lanes"]:
        """Return r². Spare slots lie beyond the cutoff, which also keeps their gradients finite."""
        listed = self.rows.mask[..., None, :, :] & (1 << iota(GROUP))[:, None, None] != 0
        r2 = self.line(0) ** 2 + self.line(1) ** 2 + self.line(2) ** 2
        return jnp.where(listed, r2, jnp.asarray(4 * potential.cutoff**2, r2.dtype))

    def law(self, potential: Potential, charges: Array | None) -> Law:
        return potential.between(
            self.rows.i[..., :, None, :], self.rows.j[..., None, :, :], charges
        )

    def strength(
        self, potential: Potential, charges: Array | None
    ) -> Float[Array, "GROUP ROW lanes"]:
        """Return each pair's force over its distance."""
        return materialize(
            self.law(potential, charges).force_over_r(self.squared_distance(potential))
        )

    def pairs(self, strength: Float[Array, "GROUP ROW lanes"]) -> Pairs:
        """Return a strip's pairs. It is cheapest to find all their forces at once."""
        lines = self.xj[:, None] - self.xi[:, :, None]
        forces = materialize(strength * lines).reshape(3, -1)
        lanes = strength.shape[-1]

        def fetch(slots: Array) -> tuple[Array, Array, Array]:
            member = lax.div(slots, INT(ROW * lanes))
            entry = slots - member * (ROW * lanes)
            i = take(self.rows.i.ravel(), member * lanes + lax.rem(entry, INT(lanes)))
            j = take(self.rows.j.ravel(), entry)
            force = forces.at[:, slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return i, j, materialize(force)

        tile = Tile(self.rows.i, self.rows.j, self.xi, self.xj, strength)
        return Pairs(strength != 0, fetch, tile=tile)


def strip_of(rows: Rows, number: Array | int) -> Rows:
    pick = partial(lax.dynamic_index_in_dim, index=number, keepdims=False)
    return jax.tree.map(pick, rows._replace(filled=None))  # type: ignore[no-any-return]


def _add_strip(
    rows: Rows,
    law: PotentialAndCharges,
    moved: Array,
    strip: Array | int,
    total: Float[Array, "points 4"],
) -> Float[Array, "points 4"]:
    """Return `total` plus the forces of one strip."""
    geometry = Geometry.of(strip_of(rows, strip), moved)
    rows, xi, xj = geometry
    f = geometry.strength(*law)
    action = sum(f[:, n] * (xi - xj[:, n, None]) for n in range(ROW))
    reaction = sum(f[m] * (xj - xi[:, m, None]) for m in range(GROUP))
    for atoms, force in ((rows.i, action), (rows.j, reaction)):
        total = add_at(total, atoms, as_records(materialize(jnp.asarray(force))))
    return total


def _atoms_of(rows: Rows) -> Int[Array, "rows GROUP+ROW"]:
    """Return the group and then the entries of each row of an accelerator's list."""
    return jnp.concatenate([rows.i, rows.j], 1)[..., 0]


def _on_atoms(
    on_i: Float[Array, "rows GROUP ROW 1"], on_j: Float[Array, "rows GROUP ROW 1"]
) -> Float[Array, "rows GROUP+ROW"]:
    """Return what the pairs of each row give to each of its `_atoms_of`."""
    return jnp.concatenate([on_i.sum(2), on_j.sum(1)], 1)[..., 0]


def _at_once(rows: Rows, law: PotentialAndCharges, moved: Array) -> Array:
    """Return the forces with one scatter, as suits an accelerator."""
    potential, charges = law
    geometry = Geometry.of(rows, interleaved(moved))
    strength = geometry.strength(potential.prepared(), charges)
    on_j = [strength * geometry.line(k) for k in range(3)]
    force = jnp.stack([_on_atoms(-component, component) for component in on_j])
    return sum_by_index(moved.shape[1], _atoms_of(rows), as_records(force))[:, :3].T


def _by_reductions(
    listed: tuple[Rows, Device], law: PotentialAndCharges, moved: Float[Array, "3 points"]
) -> Float[Array, "3 points"]:
    """Return the same as `forces`. Its sums are slower, but their transposes are far faster."""
    rows, device = listed
    if device.accelerator:
        return _at_once(rows, law, moved)
    flat = interleaved(moved)

    def add(strip: Array, total: Float[Array, "points 4"]) -> Float[Array, "points 4"]:
        geometry = Geometry.of(strip_of(rows, strip), flat)
        strength = geometry.strength(*law)
        on_j = [strength * geometry.line(k) for k in range(3)]
        action = jnp.stack([-component.sum(1) for component in on_j])
        reaction = jnp.stack([component.sum(0) for component in on_j])
        for atoms, force in ((geometry.rows.i, action), (geometry.rows.j, reaction)):
            total = add_at(total, atoms, as_records(materialize(force)))
        return total

    zero = jnp.zeros((moved.shape[1], 4), moved.dtype)
    filled = len(rows.i) if rows.filled is None else rows.filled
    return lax.fori_loop(0, filled, add, zero)[:, :3].T  # type: ignore[no-any-return]


@partial(conservative, transposable=_by_reductions)
def forces(
    listed: tuple[Rows, Device], law: PotentialAndCharges, moved: Float[Array, "3 points"]
) -> Float[Array, "3 points"]:
    """Return the forces of a list on both ends of its pairs."""
    rows, device = listed
    if device.accelerator:
        return _at_once(rows, law, moved)
    add = partial(_add_strip, rows, law, interleaved(moved))
    filled = len(rows.i) if rows.filled is None else rows.filled
    # XLA's CPU runtime gives independent loops to different cores.
    loops = 2 if len(rows.i) >= 8 and device.shards == 1 else 1

    def loop(first: int) -> Array:
        count = (filled - first + loops - 1) // loops
        zero = jnp.zeros((moved.shape[1], 4), moved.dtype)
        total: Array = lax.fori_loop(0, count, lambda n, sums: add(first + n * loops, sums), zero)
        return total

    return sum(map(loop, range(1, loops)), loop(0))[:, :3].T


class Interaction(Term):
    """A potential between two ranges of points, of which a fluid is the first."""

    listing: ClassVar[str] = "pairs"  # or "table" or "edges", of `space.partners`
    has_exclusions: ClassVar[bool] = True
    potential: Potential
    first: Species = eqx.field(static=True)
    second: Species = eqx.field(static=True)
    name: str = eqx.field(static=True)  # as the user knows it
    kind: Kind = eqx.field(static=True, kw_only=True, default="pair")
    # One law has several lists if its atoms lie in several ranges. This numbers them from zero.
    repeat: int = eqx.field(static=True, kw_only=True, default=0)

    @property
    def key(self) -> tuple[Kind, str, int]:
        """Return what tells this interaction from all others of its force field."""
        return self.kind, self.name, self.repeat

    @property
    def internal(self) -> bool:
        return self.second.fluid

    def of_each_point(self, at: Configuration) -> Array | None:
        """Return what the law needs to know of each point, besides the distances."""
        return at.charges

    def evaluate(self, at: Configuration) -> Array | None:
        """Return what both its forces and its segments need, if that is worth keeping."""
        return None

    def _strips(self, at: Configuration) -> Rows:
        """Return the list for a loop over strips. An accelerator's rows become the lanes of one."""
        rows: Rows = at.rows(self)
        if at.device.accelerator:
            rows = jax.tree.map(lambda part: part.swapaxes(0, -1), rows._replace(filled=None))
        return rows

    def _moved(self, at: Configuration) -> Float[Array, " 4*points"]:
        """Return the `interleaved` displacements of the points that the list may hold."""
        return interleaved(at.moved[:, : max(self.first.stop, self.second.stop)])

    def _over_strips(self, at: Configuration, add: Callable[[Geometry, T], T], total: T) -> T:
        """Return `total` after `add` has added each strip of the list to it."""
        rows = self._strips(at)
        moved = self._moved(at)

        def one(number: Array | int, total: T) -> T:
            return add(Geometry.of(strip_of(rows, number), moved), total)

        if len(rows.i) == 1:
            return one(0, total)
        filled = len(rows.i) if rows.filled is None else rows.filled
        return lax.fori_loop(0, filled, one, total)

    def _add_to_ends(
        self,
        at: Configuration,
        shares: Callable[[Geometry], tuple[OfPairs, OfPairs]],
        total: Float[Array, " points"],
    ) -> Float[Array, " points"]:
        """Return `total` plus the `shares` that each pair gives to its `i` and to its `j`."""
        if at.device.accelerator:
            rows = at.rows(self)
            values = _on_atoms(*shares(Geometry.of(rows, self._moved(at))))
            return total + sum_by_index(total.size, _atoms_of(rows), values)

        def add(geometry: Geometry, total: Array) -> Array:
            to_i, to_j = shares(geometry)
            on_i = sum(to_i[:, n] for n in range(ROW))
            on_j = sum(to_j[m] for m in range(GROUP))
            total = add_at(total, geometry.rows.i, materialize(jnp.asarray(on_i)))
            return add_at(total, geometry.rows.j, materialize(jnp.asarray(on_j)))

        return self._over_strips(at, add, total)

    def add_forces(self, at: Configuration, force: Array) -> Array:
        listed = at.rows(self), at.device
        law = self.potential, self.of_each_point(at)
        if at.device.accelerator:  # all lists then share one kernel, which interleaves the moves
            return force + forces(listed, law, at.moved)[:, : force.shape[1]]
        return force + forces(listed, law, at.moved[:, : force.shape[1]])

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        charges = at.charges

        def halves(geometry: Geometry) -> tuple[OfPairs, OfPairs]:
            law = geometry.law(self.potential, charges)
            half = materialize(law.energy(geometry.squared_distance(self.potential)) / 2)
            return half, half

        return self._add_to_ends(at, halves, energy)

    def virial(self, at: Configuration) -> Array:
        charges = self.of_each_point(at)

        def add(geometry: Geometry, total: Array) -> Array:
            f = geometry.strength(self.potential, charges)
            _, xi, xj = geometry
            return total + sum(f[m] * (xj - xi[:, m, None]) ** 2 for m in range(GROUP))

        zero = jnp.zeros(self._strips(at).position_j.shape[1:], at.moved.dtype)
        return self._over_strips(at, add, zero).sum((1, 2))

    def segments(self, at: Configuration) -> Iterator[Segments]:
        rows = self._strips(at)
        moved = interleaved(at.moved)
        charges = at.charges

        def piece(number: Array) -> Pairs:
            geometry = Geometry.of(strip_of(rows, number), moved)
            strength = geometry.strength(self.potential, charges)
            return geometry.pairs(strength)

        yield Segments(piece, len(rows.i), rows.filled)
