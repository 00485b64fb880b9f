"""A system and its state as one pytree, with its positions, energy and forces."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxmop.analysis.advice import Command
from jaxmop.analysis.flat_means import FlatFluid
from jaxmop.api.origin import (
    Origin,
    PackedSettings,
    for_each_member,
    known_to_fail,
    packed,
    require_number_format,
)
from jaxmop.api.starts import with_start
from jaxmop.engines.native.flat_fluid import flat_fluid
from jaxmop.engines.native.md import observables, velocities, verlet
from jaxmop.engines.native.md.health import Health, Status
from jaxmop.engines.native.md.parameters import changed, current
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.records import conditions_for_any_values
from jaxmop.engines.native.run.driver import begin
from jaxmop.engines.native.run.lists import blank_lists, with_valid_lists
from jaxmop.engines.native.run.plan import Plan, grid_around
from jaxmop.engines.native.run.progress import Member
from jaxmop.engines.native.run.scan import Moment
from jaxmop.engines.native.run.step import snapshot
from jaxmop.engines.native.start import prepare
from jaxmop.errors import InputError, RunError
from jaxmop.forces.bonds import Bonds
from jaxmop.forces.configuration import Configuration
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.probe import Probe
from jaxmop.mop.fields import coordinates_on
from jaxmop.settings import rules, trees
from jaxmop.settings.load import Source
from jaxmop.settings.schema import Settings
from jaxmop.space.layout import Layout
from jaxmop.space.neighbours import Neighbours
from jaxmop.topology.from_settings import Potentials
from jaxmop.topology.structure import Structure

T = TypeVar("T")


class Checked(NamedTuple, Generic[T]):
    """What a compiled function of a model returns: a value, and whether it is valid."""

    value: T
    ok: Bool[Array, ""]
    health: Health


@dataclass(frozen=True)
class _AtFirst:
    """What was known when a model was made, for when its leaves are traced.

    It is not compared, so models that differ in it can be stacked.
    """

    timestep: float = field(compare=False)
    flat: FlatFluid | None = field(compare=False)


class Model(eqx.Module):
    """A system and its state, as one JAX pytree, which `step` and `rollout` advance.

    Get one from `jaxmop.model` or `Result.model`. Arrays are in nm, ps, u and kJ/mol. They hold
    all atoms, solids too, in the order in which they were given. After `vmap` or `scan`, they have
    the leading axes of `shape` too.

    Attributes:
        parameters: Everything that `replace` takes, by name.
        positions: `[atoms, 3]`, within the box along its periodic axes.
        velocities: `[atoms, 3]`, at the same time as the positions.
        masses: `[atoms]`.
        species: The name of each atom's species.
        time: The time since the model's stage began, which its sines and ramps follow.
        shape: The leading axes that `vmap` or `scan` has added.

    Example:
        >>> model = jaxmop.model("couette-small", set={"precision": "single", "grid.x": None})
        >>> slower = model.replace({"wall_speed": 0.05})  # nm/ps
        >>> print(f"{slower.parameters['wall_speed']:.2f}")
        0.05
        >>> list(model.coordinates("z_faces"))
        ['z']
    """

    _system: System
    _state: State
    _frame: GridFrame | None
    _lists: Neighbours
    _settings: PackedSettings
    _origin: Origin = eqx.field(static=True)
    _stage: int = eqx.field(static=True)  # whose parameters it has, counted from the end
    _functions: tuple[tuple[str, Callable[..., Array]], ...] = eqx.field(static=True)  # the user's
    _layout: Layout = eqx.field(static=True)
    _probe: Probe | None = eqx.field(static=True)
    _idle: tuple[str, ...] = eqx.field(static=True)  # parameters that would have no effect
    _at_first: _AtFirst = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"<jaxmop.Model of {self._system.atoms:,} atoms and shape {self.shape}>"

    @property
    def _moment(self) -> Moment:
        return Moment(self._state, self._frame, self._lists)

    def _at(self, moment: Moment) -> "Model":
        return replace(self, _state=moment.state, _frame=moment.frame, _lists=moment.lists)

    def _with_layout(self, layout: Layout) -> "Model":
        return replace(self, _layout=layout, _lists=blank_lists(layout, self._system, self._state))

    @property
    def _is_within_reach(self) -> Bool[Array, ""]:
        """Whether every cutoff is shorter than the reach of its neighbour list."""
        pairs = zip(self._system.interactions, self._layout.reach, strict=True)
        return jnp.array([each.potential.cutoff < reach for each, reach in pairs], bool).all()

    @property
    def _timestep(self) -> float:
        """The time step in ps, with which a time becomes a fixed count of steps."""
        timestep = self._system.timestep
        return self._at_first.timestep if isinstance(timestep, Tracer) else float(timestep)

    @property
    def _flat(self) -> FlatFluid | None:
        """What the positions show of a bulk fluid, a free film or a channel, if it is one."""
        if self.shape or any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self._state)):
            return self._at_first.flat
        state = jax.device_get(self._state)
        return flat_fluid(self._origin.structure, self._system, state, self._probe)

    @property
    def _given_order(self) -> np.ndarray:
        return np.argsort(self._origin.structure.ids)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap` or `scan` has added."""
        return np.shape(self._state.step)

    @property
    def species(self) -> np.ndarray:
        """The name of each atom's species."""
        names = np.array([species.name for species in self._system.species])
        return np.asarray(names[self._system.atom_species[self._given_order]])

    @property
    def masses(self) -> Float[Array, "*members atoms"]:
        """The mass of each atom, in u."""
        return jnp.asarray(self._system.masses)[..., self._system.atom_species[self._given_order]]

    @property
    def time(self) -> Float[Array, "*members"]:
        """The time since the model's stage began, in ps."""
        require_number_format(self._system.precision)
        return self._system.time(self._state)

    @property
    @for_each_member
    def positions(self) -> Float[Array, "*members atoms 3"]:
        """The positions of all atoms, in nm."""
        require_number_format(self._system.precision)
        coarse, fine = self._system.coordinates(self._state)
        position, _ = self._system.box.wrap(jnp.asarray(coarse + fine))
        return position.T[self._given_order]

    @property
    @for_each_member
    def velocities(self) -> Float[Array, "*members atoms 3"]:
        """The velocities of all atoms, in nm/ps. They take an evaluation of the forces."""
        return self._evaluated(_velocities).T[self._given_order]

    @for_each_member
    def energy(self) -> Float[Array, "*members"]:
        """Return the potential energy in kJ/mol, with the walls' springs and the solids' tethers.

        It leaves out the drives, and the forces between rigid atoms.
        """
        return self._evaluated(observables.potential_energy)

    @for_each_member
    def forces(self) -> Float[Array, "*members atoms 3"]:
        """Return minus the gradient of `energy`, in kJ/mol/nm.

        The forces of constraints, thermostats and drives are no part of it.
        """
        return self._evaluated(observables.conservative_forces).T[self._given_order]

    def _evaluated(self, function: Callable[..., T], *arguments: Array) -> T:
        """Return `function(system, state, configuration, *arguments)`."""
        value: T = with_room(self, lambda roomy: _evaluate(roomy, function, *arguments))[1]
        return value

    @property
    def parameters(self) -> dict[str, Any]:
        """All that `replace` takes, in nm, ps, u, K and kJ/mol. Vectors are `[3, atoms]`."""
        return current(self._system, self._state, self._idle)

    def replace(self, parameters: Mapping[str, Any]) -> "Model":
        """Return a copy with new values, which may be traced.

        Args:
            parameters: Values for some keys of `parameters`. A single number for a force or a
                field is along x, and a single wall temperature is for both walls.
        """
        _require_usable(self)
        system, state = changed(self._system, self._state, self._idle, parameters)
        return replace(self, _system=system, _state=state)

    def with_seed(self, seed: ArrayLike) -> "Model":
        """Return a copy with other thermostat noise.

        Args:
            seed: A 32-bit integer, which may be traced.
        """
        _require_single(self)
        key = jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(jnp.uint32)])
        reseeded: Model = eqx.tree_at(lambda model: model._system.key, self, key)
        return reseeded

    def with_velocities(self, key: Array, temperature: ArrayLike) -> "Model":
        """Return an independent start: a copy with fresh velocities and other thermostat noise.

        Every atom that is not rigid gets a thermal velocity, about that of its wall or solid.
        Constraints are kept. Any flow of the fluid is lost.

        Args:
            key: A JAX random key, which may be traced.
            temperature: In K. It may be traced.
        """
        rules.require(
            np.shape(temperature) == () and not known_to_fail(jnp.asarray(temperature) >= 0),
            f"temperature: expected one number of 0 K or more, got {temperature!r}",
        )
        velocity_key, noise_key = jax.random.split(key)
        model = self.with_seed(jax.random.bits(noise_key, (), jnp.uint32))
        state = model._evaluated(velocities.drawn, velocity_key, jnp.asarray(temperature))
        return replace(model, _state=state)

    def with_headroom(self, factor: float) -> "Model":
        """Return a copy with larger neighbour lists, which cannot grow under `jit` or `vmap`.

        Args:
            factor: How many times as large the lists become.
        """
        _require_single(self)
        return self._with_layout(self._layout.enlarged(factor))

    def coordinates(self, group: str) -> dict[str, Float[np.ndarray, " cells"]]:
        """Return the coordinates in nm, by axis, of a group of `Rollout.fields`.

        Args:
            group: `"cells"`, or a family of faces such as `"z_faces"`.
        """
        if self._probe is None:
            raise InputError("The model has no [grid]")
        return coordinates_on(self._probe.grid, group)


def model(
    system: Source,
    *,
    set: Mapping[str, Any] | None = None,
    atoms: Any = None,
    potentials: Potentials | None = None,
) -> Model:
    """Build a system for `step` and `rollout`, without running any of its stages.

    Args:
        system: A built-in name, a TOML file, a dictionary of the same tables, or `Settings`.
        set: New values for dotted keys. A `precision` other than `"single"` needs JAX's 64-bit
            types to be on when the model is used.
        atoms: The start, as in `simulate`.
        potentials: Custom potentials, as in `simulate`.

    Returns:
        The system's starting state, with the parameters of its last stage.

    Example:
        >>> model = jaxmop.model("couette-small", set={"precision": "single", "grid.x": None})
        >>> model.parameters["position"].shape
        (3, 800)
    """
    settings, start = with_start(system, set, atoms)
    structure, member, plan = prepare(settings, potentials, start)
    return make_model(settings, structure, potentials, plan, member.state, -1, 0)


def make_model(
    settings: Settings,
    structure: Structure,
    potentials: Potentials | None,
    plan: Plan,
    state: State,
    stage: int,
    steps_done: int,
) -> Model:
    """Return a state as a `Model`, which has taken `steps_done` of one of the plan's stages."""
    system = plan.stages[stage].system.begun_at(state.step - steps_done)
    system = replace(system, piston_temperature=None)  # which only a stage's derivatives need
    sampling = plan.sampling
    probe = None
    frame = None
    if sampling is not None:
        lengths = [interaction.potential.cutoff for interaction in system.interactions]
        lengths += [1.5 * term.length.max() for term in system.terms if isinstance(term, Bonds)]
        probe = replace(
            sampling.probe(grid_around(sampling, system.box, [state])),
            longest=float(max(lengths, default=1)),
        )
        if probe.following is not None:
            frame = plan.first_frame(probe, state)
    layout = begin([plan], [Member(state)]).layout
    layout = layout.with_longer_lists(1.05)
    has_effect = {
        "pressure": plan.stages[stage].has_piston,
        "temperature": system.thermostat is not None and system.thermostat.rate > 0,
    }
    return Model(
        _system=system,
        _state=state,
        _frame=frame,
        _lists=blank_lists(layout, system, state),
        _settings=packed(settings),
        _origin=Origin.of(Command.RUN, conditions_for_any_values(plan.stages[stage]), structure),
        _stage=stage % len(plan.stages) - len(plan.stages),
        _functions=tuple(sorted(trees.functions(potentials or {}).items())),
        _layout=layout,
        _probe=probe,
        _idle=tuple(key for key in has_effect if not has_effect[key]),
        _at_first=_AtFirst(float(settings.timestep), flat_fluid(structure, system, state, probe)),
    )


def nan_unless(ok: Bool[Array, ""], tree: T) -> T:
    """Return a pytree whose floats are all NaN unless `ok`."""

    def spoilt(value: Array) -> Array:
        if not eqx.is_inexact_array(value):
            return value
        # A product makes the gradients NaN too, which selecting with `where` would not.
        return value * jnp.where(ok, 1, jnp.nan).astype(value.dtype)

    result: T = jax.tree.map(spoilt, tree)
    return result


def with_room(model: Model, attempt: Callable[[Model], Checked[T]]) -> tuple[Model, T]:
    """Return the value of `attempt`, and the model whose lists were long enough for it.

    Under `jit` or `vmap` nothing can grow, so the first attempt is returned as it is.
    """
    _require_usable(model)
    while True:
        value, ok, health = attempt(model)
        if not known_to_fail(ok):
            return model, value
        health = jax.lax.stop_gradient(health)
        _raise_unless_overflow(model, health)
        model = model._with_layout(model._layout.grown(np.asarray(health.need)))


def _require_single(model: Model) -> None:
    rules.require(
        not model.shape,
        f"This model is a batch of shape {model.shape}. Use jax.vmap, or pick one member with "
        "jax.tree.map(lambda leaf: leaf[k], model).",
    )


def _require_usable(model: Model) -> None:
    _require_single(model)
    require_number_format(model._system.precision)


def _raise_unless_overflow(model: Model, health: Health) -> None:
    """Explain a failure, unless a larger neighbour list would mend it."""
    for interaction, reach in zip(model._system.interactions, model._layout.reach, strict=True):
        rules.require(
            interaction.potential.cutoff < reach,
            f"many_body.{interaction.name.splitlines()[0]}: these parameters move its cutoff "
            f"beyond the {reach:.4g} nm of its neighbour list. Make the model with a larger skin.",
        )
    status = Status(int(health.status))
    if status == Status.OVERFLOW:
        return
    cause = status.name.lower().replace("_", " ")
    if status == Status.OK:
        cause = "a fluid atom left the grid"
    step = int(health.step - model._state.step)
    raise RunError(f"The rollout failed at step {step}: {cause}.")


def _velocities(system: System, state: State, at: Configuration) -> Float[Array, "3 atoms"]:
    return snapshot(system, state, verlet.advance(system, state, at).after)[1]


@eqx.filter_jit
def _evaluate(model: Model, function: Callable[..., PyTree], *arguments: Array) -> Checked[PyTree]:
    """Evaluate a function of the state. Only the lists can fail it, and not the atoms' speeds."""
    system = model._system
    layout = model._layout
    at, health = with_valid_lists(layout, system, model._state, model._lists, Health.fresh(layout))
    need = at.neighbours.need
    ok = (need <= layout.capacity).all() & model._is_within_reach
    health = health._replace(status=jnp.where(ok, Status.OK, Status.OVERFLOW), need=need)
    return Checked(nan_unless(ok, function(system, model._state, at, *arguments)), ok, health)
