"""Atoms without mass, which lie where a rule puts them among their parents.

Their positions come with the frames. The rule says how a site passes its force on to its parents,
and each of those shares is a segment. `sites.py` has the simpler case that the engine can move: an
atom whose charge alone lies elsewhere.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray, add_at, pick
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.listed import inner
from jaxmop.forces.term import Term
from jaxmop.mop.sharp import Segments

Vectors = Float[Array, "3 sites"]
Rule = Literal["average", "out of plane", "distance", "distance and angle", "normal", "local"]


def _unit(vectors: Vectors) -> Vectors:
    return vectors / jnp.sqrt(inner(vectors, vectors))


def _cross(a: Vectors, b: Vectors) -> Vectors:
    return jnp.cross(a, b, axis=0)


def _weighted(parents: Sequence[Vectors], weights: Float[Array, "parents sites"]) -> Vectors:
    return jnp.asarray(sum(w * parent for w, parent in zip(weights, parents, strict=True)))


def _position(rule: Rule, numbers: Float[Array, "n sites"], *parents: Vectors) -> Vectors:
    """Return where the sites lie. `Construction` has the rules."""
    if rule == "average":
        return _weighted(parents, numbers)
    if rule == "local":
        origin, x, y = (_weighted(parents, weights) for weights in jnp.split(numbers[3:], 3))
        z = _unit(_cross(x, y))
        return origin + _weighted([_unit(x), _cross(z, _unit(x)), z], numbers[:3])
    first = parents[0]
    arms = [parent - first for parent in parents[1:]]
    if rule == "out of plane":
        return first + _weighted([*arms, _cross(*arms)], numbers)
    if rule == "distance":
        return first + numbers[0] * _unit(_weighted(arms, numbers[1:]))
    if rule == "distance and angle":
        along = _unit(arms[0])
        across = _unit(arms[1] - inner(arms[1], along) * along)
        return first + _weighted([along, across], numbers)
    sides = numbers[0] * arms[1] - arms[0], numbers[1] * arms[2] - arms[0]
    return first + numbers[2] * _unit(_cross(*sides))


class Construction(eqx.Module):
    """Sites that follow one rule. An *arm* runs from the first parent to another.

    The `numbers` of each rule are:

    - average: the weight of each parent.
    - out of plane: the factors of two arms, and of their cross product.
    - distance: the distance from the first parent, then each arm's weight in the direction.
    - distance and angle: the distances along the first arm, and across it towards the second.
    - normal: the factors of the second and third arm, whose ends then span a plane with that of
      the first; and the distance from the first parent, along that plane's normal.
    - local: three coordinates, then each parent's weight in their origin, x axis and y axis.
    """

    atoms: Int[AnyArray, "1+parents sites"]  # each site, and then its parents
    numbers: Float[AnyArray, "n sites"]
    rule: Rule = eqx.field(static=True)

    def arms(self, at: Configuration) -> list[Vectors]:
        """Return the vector from each site to each of its parents."""
        position = at.coordinates.coarse + at.coordinates.fine
        site, *parents = (pick(position, row) for row in jnp.asarray(self.atoms))
        lines = (at.field.real(at.field.box.shortest(site, parent)) for parent in parents)
        return [line.astype(at.moved.dtype) for line in lines]

    def _place(self, at: Configuration) -> partial[Vectors]:
        return partial(_position, self.rule, jnp.asarray(self.numbers, at.moved.dtype))

    def shares(self, at: Configuration, force: Vectors) -> Float[Array, "3 parents sites"]:
        """Return what each parent gets of these forces on the sites."""
        _, pull_back = jax.vjp(self._place(at), *self.arms(at))
        return jnp.stack(pull_back(force.astype(at.moved.dtype)), axis=1)

    def velocity(self, at: Configuration, of_all: Float[Array, "3 atoms"]) -> Vectors:
        """Return the sites' velocity, which follows from their parents'."""
        of_parents = [pick(of_all, row).astype(at.moved.dtype) for row in self.atoms[1:]]
        return jax.jvp(self._place(at), self.arms(at), of_parents)[1].astype(of_all.dtype)  # type: ignore[no-any-return]


class VirtualSites(Term):
    """Moves the forces of all earlier terms from the fluid's sites to their parents.

    One such term takes the forces within the fluid, and another those from outside it. A site may
    be a parent in a later construction.
    """

    part: ClassVar[str] = "constraint"
    constructions: tuple[Construction, ...]
    is_internal: bool = eqx.field(static=True)

    @property
    def internal(self) -> bool:
        return self.is_internal

    def _passed(
        self, at: Configuration, force: Float[Array, "3 points"]
    ) -> tuple[Float[Array, "3 points"], list[Float[Array, "3 parents sites"]]]:
        """Return the forces once the sites have none, and the shares of each construction."""
        passed: list[Array] = []
        for construction in reversed(self.constructions):
            sites, parents = construction.atoms[0], construction.atoms[1:]
            shares = construction.shares(at, pick(force, sites)).astype(force.dtype)
            force = add_at(force.at[:, sites].set(0), (slice(None), parents), shares)
            passed.insert(0, shares)
        return force, passed

    def carried(
        self, at: Configuration, velocity: Float[Array, "3 atoms"]
    ) -> Float[Array, "3 atoms"]:
        """Return the velocities with those of the sites filled in."""
        for construction in self.constructions:
            velocity = velocity.at[:, construction.atoms[0]].set(
                construction.velocity(at, velocity)
            )
        return velocity

    def add_forces(self, at: Configuration, force: Array) -> Array:
        return self._passed(at, force)[0]

    def add_energies(self, at: Configuration, energy: Array) -> Array:
        return energy

    def virial(self, at: Configuration) -> Array:
        _, passed = self._passed(at, at.force_before(self))
        total = jnp.zeros(3, at.moved.dtype)
        for construction, shares in zip(self.constructions, passed, strict=True):
            total += (jnp.stack(construction.arms(at), axis=1) * shares).sum((1, 2))
        return total

    def segments(self, at: Configuration) -> Iterator[Segments]:
        _, passed = self._passed(at, at.force_before(self))
        rows = [jnp.asarray(each.atoms) for each in self.constructions]
        sites = jnp.concatenate([jnp.tile(atoms[0], len(atoms) - 1) for atoms in rows])
        parents = jnp.concatenate([atoms[1:].ravel() for atoms in rows])
        force = jnp.hstack([shares.reshape(3, -1) for shares in passed])

        def power(slots: Array, velocity: Array) -> Array:
            return pick(inner(force, pick(velocity, parents)), slots)

        pairs = Segments.listed(sites, parents, force).piece(0)
        yield Segments(lambda _: pairs._replace(power=power))
