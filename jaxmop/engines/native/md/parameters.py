"""The names by which a model's parameters are read and replaced."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxmop.engines.native.md.changes import SineChange
from jaxmop.engines.native.md.system import State, System
from jaxmop.errors import InputError, nearest
from jaxmop.forces.angles import Angles
from jaxmop.forces.bonds import Bonds, ScaledPairs
from jaxmop.forces.dihedrals import Dihedrals, HarmonicImpropers
from jaxmop.forces.graph import Tree, is_number
from jaxmop.forces.many_body import ManyBody
from jaxmop.forces.mesh import Mesh
from jaxmop.forces.potentials import Custom, LennardJones, Mixture, PerAtom, Potential, Tabulated
from jaxmop.forces.typed_pairs import TypedLennardJones

Route = tuple[str | int, ...]  # the steps from `(system, state)` to a leaf
_SYSTEM = 0
_STATE = 1


class _Place(NamedTuple):
    key: str
    route: Route
    atoms: slice | None = None  # if the parameter is one value for a range of the leaf


def _follow(route: Route, tree: PyTree) -> PyTree:
    for step in route:
        tree = tree[step] if isinstance(tree, tuple | dict) else getattr(tree, str(step))  # type: ignore[index]
    return tree


def _of_potential(name: str, potential: Potential, route: Route) -> Iterator[_Place]:
    if isinstance(potential, Mixture) and isinstance(potential.laws, tuple):
        for k, law_name in enumerate(potential.names):
            yield from _of_potential(law_name, potential.laws[k], (*route, "laws", k))
    elif isinstance(potential, PerAtom):
        yield from _of_potential(name, potential.plain, (*route, "plain"))
        yield from _attributes(f"pair.{name}", route, "factors")
    elif isinstance(potential, Custom):
        for key in potential.parameters:
            shown = key if key in ("sigma", "epsilon") else f"parameters.{key}"
            yield _Place(f"pair.{name}.{shown}", (*route, "parameters", key))
    elif isinstance(potential, TypedLennardJones):
        yield from _attributes(f"pair.{name}", route, "c6", "c12")
    elif isinstance(potential, Tabulated):
        yield _Place(f"pair.{name}.scale", (*route, "scale"))
    elif isinstance(potential, LennardJones):
        yield from _attributes(f"pair.{name}", route, "sigma", "epsilon")


def _attributes(prefix: str, route: Route, *names: str) -> Iterator[_Place]:
    for name in names:
        yield _Place(f"{prefix}.{name}", (*route, name))


def _of_charges(system: System) -> Iterator[_Place]:
    """Yield the charges that can change: those from the first charged atom to the last.

    The lists and the mesh hold no other atoms.
    """
    for charged in {term.first for term in system.terms if isinstance(term, Mesh)}:
        start = charged.start % system.atoms
        for species in system.fluids:
            if start <= species.start < start + charged.atoms:
                atoms = slice(species.start, species.stop)
                yield _Place(f"species.{species.name}.charge", (_SYSTEM, "charges"), atoms)


def _of_interactions(system: System) -> Iterator[_Place]:
    for k, interaction in enumerate(system.interactions):
        route = (_SYSTEM, "interactions", k, "potential")
        if isinstance(interaction, ManyBody):
            for name in getattr(interaction.potential, "parameters", ()):
                key = f"many_body.{interaction.name}.parameters.{name}".removesuffix(".")
                yield _Place(key, (*route, "parameters", name))
        else:
            yield from _of_potential(interaction.name, interaction.potential, route)


def _of_terms(system: System) -> Iterator[_Place]:
    for k, term in enumerate(system.terms):
        route = (_SYSTEM, "terms", k)
        if isinstance(term, ScaledPairs):
            yield from _of_potential(term.name, term.potential, (*route, "potential"))
        elif isinstance(term, Bonds):
            yield from _attributes(f"bond.{term.name}", route, "stiffness", "length")
        elif isinstance(term, Angles):
            yield from _attributes(f"angle.{term.name}", route, "stiffness", "angle")
        elif isinstance(term, HarmonicImpropers):  # a torsion's name begins with its table's
            yield from _attributes(term.name, route, "stiffness", "angle")
        elif isinstance(term, Dihedrals):
            yield from _attributes(term.name, route, "cosines", "sines")


def _of_surroundings(system: System) -> Iterator[_Place]:
    """Yield the parameters of the thermostat, the walls and the solids."""
    if system.thermostat is not None:
        yield _Place("temperature", (_SYSTEM, "thermostat", "temperature"))
    if system.walls is not None:
        yield _Place("wall_speed", (_SYSTEM, "walls", "speed"))
        yield from _attributes("walls", (_SYSTEM, "walls"), "temperature", "bond_stiffness")
        yield _Place("pressure", (_SYSTEM, "walls", "pressure"))
    for k, group in enumerate(system.solids.groups if system.solids else ()):
        names = []
        if group.motion in ("moving", "tethered", "piston"):
            names.append("velocity")
        if group.motion == "piston":
            names.append("pressure")
        if group.motion == "tethered":
            names.append("stiffness")
        if group.has_bath:
            names.append("temperature")
        yield from _attributes(f"solid.{group.name}", (_SYSTEM, "solids", "groups", k), *names)


def _of_drives(system: System) -> Iterator[_Place]:
    """Yield the parameters of the user's forces, and of the sines and ramps."""
    for k, external in enumerate(system.externals):
        for name in external.parameters:
            key = f"external.{external.name}.parameters.{name}"
            yield _Place(key, (_SYSTEM, "externals", k, "parameters", name))
    for k, change in enumerate(system.changes):
        names = ("amplitude", "period") if isinstance(change, SineChange) else ("end",)
        yield from _attributes(change.key, (_SYSTEM, "changes", k), *names)


def _places(system: System) -> Iterator[_Place]:
    """Yield every place of every parameter. Scaled pairs, for one, hold a copy of their law."""
    for key in ("position", "velocity"):
        yield _Place(key, (_STATE, key))
    for key in ("masses", "body_force", "body_acceleration", "electric_field"):
        if getattr(system, key) is not None:
            yield _Place(key, (_SYSTEM, key))
    yield from _of_charges(system)
    yield from _of_interactions(system)
    yield from _of_terms(system)
    yield from _of_surroundings(system)
    yield from _of_drives(system)


def _leaves(system: System, state: State | None, idle: Collection[str]) -> dict[str, PyTree]:
    leaves = {}
    for key, route, atoms in _places(system):
        if key not in idle and (state is not None or route[0] == _SYSTEM):
            leaf = _follow(route, (system, state))
            leaves[key] = leaf if atoms is None else leaf[atoms.start]
    return leaves


def current(system: System, state: State | None, idle: Collection[str]) -> dict[str, PyTree]:
    """Return each parameter's value, but for the `idle` ones, which have no effect."""
    leaves = _leaves(system, state, idle)
    return {key: leaf.value if isinstance(leaf, Tree) else leaf for key, leaf in leaves.items()}


def _like(old: PyTree, new: PyTree, key: str) -> PyTree:
    """Return a parameter's new value with the shape and the dtype of the old one."""
    if isinstance(old, Tree):
        numbers = [leaf for leaf in jax.tree.leaves(new) if is_number(leaf)]
        shapes = [jnp.shape(number) for number in numbers]
        wanted = [number.shape for number in old.numbers]
        if shapes != wanted:
            raise InputError(f"{key}: expected a tree with arrays of shapes {wanted}, got {shapes}")
        cast = tuple(jnp.asarray(n, was.dtype) for n, was in zip(numbers, old.numbers, strict=True))
        return Tree(cast, old.structure, old.others)
    value = jnp.asarray(new, old.dtype)
    is_vector = key.startswith(("body_", "electric_")) or (
        key.startswith("solid.") and ".velocity" in key
    )
    if is_vector and old.ndim and value.ndim == 0:  # one number stands for a vector along x
        value = jnp.zeros_like(old).at[0].set(value)
    if value.shape not in ((), old.shape):
        raise InputError(f"{key}: expected shape {old.shape}, got {value.shape}")
    return jnp.broadcast_to(value, old.shape)


def changed(
    system: System, state: State, idle: Collection[str], values: Mapping[str, PyTree]
) -> tuple[System, State]:
    """Return the system and the state with new values of some parameters."""
    tree = system, state
    old_values = _leaves(system, state, idle)
    for key, new_value in values.items():
        if key not in old_values:
            raise InputError(f'The model has no parameter "{key}". {nearest(key, old_values)}')
        value = _like(old_values[key], new_value, key)
        for _, route, atoms in (place for place in _places(system) if place.key == key):
            leaf = value
            if atoms is not None:
                leaf = jnp.asarray(_follow(route, tree)).at[atoms].set(value)
            tree = eqx.tree_at(partial(_follow, route), tree, leaf)
    return tree


def driven(system: System, state: State) -> System:
    """Return the system with the values that its changing drives have in the step from `state`.

    A force acts at the time of the state. A velocity is that of the flight, half a step later.
    """
    if not system.changes:
        return system
    first_values = _leaves(system, None, ())
    time = system.time(state)
    values = {}
    for change in system.changes:
        is_velocity = change.key.endswith(("wall_speed", "velocity"))
        when = time + system.timestep / 2 if is_velocity else time
        values[change.key] = change.value(first_values[change.key], when)
    return changed(system, state, (), values)[0]
