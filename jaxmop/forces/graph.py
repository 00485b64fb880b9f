"""A user's function of the neighbour graph. Every device evaluates all of it.

Forces are the slopes along the edges, however many hops the function takes. `docs/theory/method.md`
derives the power that the edges pass.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import DTypeLike

from jaxmop.arrays import AnyArray, add_at, dot, iota, pick, take
from jaxmop.errors import InputError
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.many_body import ManyBody
from jaxmop.forces.potentials import Potential
from jaxmop.mop.sharp import Pairs, Segments
from jaxmop.space.partners import Edges
from jaxmop.tuples import with_extras

WHOLE = ""  # the name of parameters that are one tree, and no keywords
_CUTS = 4  # places at which a periodic axis is opened, so that one is far from any edge


class _Edges(NamedTuple):
    vectors: Float[Array, "edges 3"]
    senders: Int[Array, " edges"]
    receivers: Int[Array, " edges"]
    live: Bool[Array, " edges"]
    species: Int[Array, " atoms"]


@with_extras("_atomic_numbers")
class Graph(_Edges):
    """What a custom many-body energy receives. Each pair of neighbours is there both ways.

    Attributes:
        vectors: `[edges, 3]` in nm, from the sender to the receiver.
        senders: `[edges]`, the number of an atom.
        receivers: `[edges]`, likewise.
        live: `[edges]`. The others are padding, one cutoff long, and must add nothing.
        species: `[atoms]`, each atom's place among the term's species.
        atomic_numbers: `[atoms]`, from the term's `elements`, or from species that are called by
            their chemical symbols.

    Example:
        >>> import jax
        >>> def energy(graph: jaxmop.Graph):  # 1 kJ/mol for each neighbour
        ...     return jax.ops.segment_sum(1.0 * graph.live, graph.senders, len(graph.species))
        >>> ends = np.array([0, 1])
        >>> vectors = np.array([[0.3, 0, 0], [-0.3, 0, 0]])
        >>> energy(jaxmop.Graph(vectors, ends, ends[::-1], np.ones(2, bool), 0 * ends)).tolist()
        [1.0, 1.0]
    """

    _atomic_numbers: Int[Array, " atoms"] | None

    def __new__(
        cls,
        vectors: Float[Array, "edges 3"],
        senders: Int[Array, " edges"],
        receivers: Int[Array, " edges"],
        live: Bool[Array, " edges"],
        species: Int[Array, " atoms"],
        _atomic_numbers: Int[Array, " atoms"] | None = None,
    ) -> "Graph":
        graph = tuple.__new__(cls, (vectors, senders, receivers, live, species))
        graph._atomic_numbers = _atomic_numbers
        return graph

    @property
    def atomic_numbers(self) -> Int[Array, " atoms"]:
        """The atomic number of each atom."""
        if self._atomic_numbers is None:
            raise InputError(
                "graph.atomic_numbers needs the element of each species. Give the term "
                'elements = ["O", "H"] or the like, in the order of its species.'
            )
        return self._atomic_numbers


def is_number(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


class Tree(eqx.Module):
    """Any pytree, with only its numbers as leaves."""

    numbers: tuple[Float[AnyArray, "..."], ...]
    structure: jax.tree_util.PyTreeDef = eqx.field(static=True)
    others: tuple[tuple[int, object], ...] = eqx.field(static=True)  # with their places

    @classmethod
    def of(cls, value: PyTree, dtype: DTypeLike) -> "Tree":
        leaves, structure = jax.tree.flatten(value)
        numbers = (np.asarray(leaf) for leaf in leaves if is_number(leaf))
        return cls(
            tuple(n.astype(dtype) if n.dtype.kind == "f" else n for n in numbers),
            structure,
            tuple((k, leaf) for k, leaf in enumerate(leaves) if not is_number(leaf)),
        )

    @property
    def value(self) -> PyTree:
        leaves = list(self.numbers)
        for place, leaf in self.others:
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.structure, leaves)


class Function(Potential):
    """`function(graph, **parameters)` gives each atom's energy in kJ/mol."""

    parameters: dict[str, PyTree]  # arrays and trees
    cutoff: Float[AnyArray, ""]
    function: Callable[..., Array] = eqx.field(static=True)
    atomic_numbers: tuple[int, ...] | None = eqx.field(static=True)  # of the species, if known

    def graph(self, vectors: Array, i: Array, j: Array, species: Array) -> Graph:
        """Return the graph of these edges. Those beyond the cutoff become padding."""
        cutoff = jnp.asarray(self.cutoff, vectors.dtype)
        live = (vectors**2).sum(1) < cutoff**2
        aside = cutoff * jnp.eye(1, 3, dtype=vectors.dtype)
        numbers = None
        if self.atomic_numbers is not None:
            numbers = jnp.array(self.atomic_numbers, species.dtype)[species]
        return Graph(jnp.where(live[:, None], vectors, aside), i, j, live, species, numbers)

    def __call__(self, graph: Graph) -> Float[Array, " atoms"]:
        def cast(leaf: Float[AnyArray, "..."]) -> Array:
            leaf = jnp.asarray(leaf)
            return leaf.astype(graph.vectors.dtype) if eqx.is_inexact_array(leaf) else leaf

        values = jax.tree.map(cast, self.parameters)
        values = {name: v.value if isinstance(v, Tree) else v for name, v in values.items()}
        with jax.default_matmul_precision("highest"):
            if WHOLE in values:
                return self.function(graph, values[WHOLE])
            return self.function(graph, **values)


class Network(ManyBody):
    """The term of a `Function`, on a list of edges."""

    listing: ClassVar[str] = "edges"
    reaches_far: ClassVar[bool] = True
    potential: Function

    @property
    def is_deferred(self) -> bool:
        return self.is_twin

    def _edges(self, at: Configuration) -> Edges:
        """Return the edges within the cutoff, so that the function is spared those of the skin."""
        listed: Edges = at.rows(self)
        return listed.within(at.moved, self.potential.cutoff)

    def _energies(self, at: Configuration) -> tuple[Array, Callable[[Array], Array]]:
        """Return the edges' vectors, and the function from those to the range's energies."""
        i, j, vectors, _ = self._edges(at)
        start, stop = self.first.start, self.first.stop
        kinds = jnp.asarray(self.kinds)[start:stop]

        def energies(vectors: Array) -> Array:
            graph = self.potential.graph(vectors, i - start, j - start, jnp.maximum(kinds, 0))
            counted = (kinds >= 0) & (at.device.index == 0)
            return jnp.where(counted, self.potential(graph), 0).astype(vectors.dtype)

        return vectors.T, energies

    def _slopes(self, at: Configuration) -> tuple[Array, Array]:
        vectors, energies = self._energies(at)
        if (slopes := (at.evaluated or {}).get(self.key)) is not None:
            return vectors, slopes
        return vectors, jax.grad(lambda v: energies(v).sum())(vectors)

    def evaluate(self, at: Configuration) -> Array:
        return self._slopes(at)[1]

    def add_forces(self, at: Configuration, force: Array) -> Array:
        i, j, _, _ = self._edges(at)
        _, slopes = self._slopes(at)
        return force + add_at(add_at(jnp.zeros_like(force.T), i, slopes), j, -slopes).T

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        vectors, energies = self._energies(at)
        return energy.at[self.first.start : self.first.stop].add(energies(vectors))

    def virial(self, at: Configuration) -> Array:
        vectors, slopes = self._slopes(at)
        return -(vectors * slopes).sum(0)

    def _pairs(self, at: Configuration, slopes: Array) -> Pairs:
        i, j, _, _ = self._edges(at)
        return Pairs((slopes != 0).any(1), lambda slots: pick((i, j, -slopes.T), slots))

    def segments(self, at: Configuration) -> Iterator[Segments]:
        pairs = self._pairs(at, self._slopes(at)[1])
        yield Segments(lambda _: pairs)

    def _offsets(
        self, at: Configuration, vectors: Float[Array, "edges 3"], work: Callable[[Array], Array]
    ) -> Float[Array, "edges 3"]:
        """Return each edge's work on the atoms' energies, times their offsets from its middle.

        `work(weights)` is that work, summed with a weight for each atom.
        """
        box = at.field.box
        start, stop = self.first.start, self.first.stop
        position = sum(at.coordinates)[:, start:stop].astype(vectors.dtype)  # type: ignore[index]
        middle = pick(position, self._edges(at).i - start) + vectors.T / 2
        period = jnp.asarray(box.period[:, 0], vectors.dtype)
        whole = work(1 + 0 * position[0])

        def one(number: Array) -> Array:
            """Return the offsets along one axis, for the edges that lie nearest to one centre."""
            k = number // _CUTS
            centre = (number % _CUTS) / _CUTS * period[number // _CUTS]

            def from_centre(x: Array) -> Array:
                length = jnp.where(period[k] > 0, period[k], 1)
                return x - centre - period[k] * jnp.round((x - centre) / length)

            nearest = jnp.round(_CUTS * middle[k] / jnp.where(period[k] > 0, period[k], jnp.inf))
            moment = work(from_centre(position[k])) - from_centre(middle[k]) * whole
            return jnp.where(nearest % _CUTS == number % _CUTS, moment, 0)

        return lax.map(one, iota(3 * _CUTS)).reshape(3, _CUTS, -1).sum(1).T

    def with_power(self, at: Configuration, velocity: Array) -> Iterator[Segments]:
        i, j, _, _ = self._edges(at)
        vectors, energies = self._energies(at)
        first, second = (pick(velocity, end).T.astype(vectors.dtype) for end in (i, j))
        values, backwards = jax.vjp(energies, vectors)
        (slopes,) = backwards(jnp.ones_like(values))
        rates = second - first
        offsets = self._offsets(at, vectors, lambda c: (backwards(c)[0] * rates).sum(1))

        # An edge carries the part of its offset along itself. Its sender's edges share the rest.
        live = vectors * ((vectors**2).sum(1) < self.potential.cutoff**2)[:, None]
        extra = (offsets * live).sum(1) / (vectors**2).sum(1)
        zeros = jnp.zeros((velocity.shape[1], 3, 3), vectors.dtype)
        spread = add_at(zeros, i, live[:, None] * live[..., None])
        spread += (
            1e-4 * jnp.eye(3, dtype=zeros.dtype) * self.potential.cutoff.astype(zeros.dtype) ** 2
        )
        rest = add_at(zeros[:, 0], i, offsets - extra[:, None] * live)
        extra += (live * take(_solved(spread, rest), i)).sum(1)

        # What the edges leave of each atom's gain in energy stays unplaced.
        half = (slopes * rates).sum(1) / 2
        gains = jax.jvp(energies, (vectors,), (rates,))[1]
        unplaced = zeros[:, 0, 0].at[self.first.start : self.first.stop].set(gains)
        unplaced = add_at(add_at(unplaced, i, extra - half), j, -extra - half)
        power = extra - (slopes * (first + second)).sum(1) / 2
        pairs = self._pairs(at, slopes)
        pairs = Pairs(pairs.active | (power != 0), pairs.fetch, lambda slots, _: take(power, slots))
        yield Segments(lambda _: pairs, unplaced=unplaced)


def _solved(matrix: Float[Array, "n 3 3"], right: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """Solve many symmetric systems, by Cramer's rule."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, 1), jnp.roll(matrix, -2, 1))
    return dot("nab,nb->na", cofactors, right) / (cofactors[:, 0] * matrix[:, 0]).sum(1)[:, None]
