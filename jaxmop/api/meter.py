"""The Method of Planes as pure functions, for the loop of any JAX engine."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxmop.analysis.advice import Command
from jaxmop.api.analyze import analysis_settings, species_indices
from jaxmop.api.model import nan_unless
from jaxmop.api.origin import (
    Origin,
    PackedSettings,
    digest_of,
    for_each_member,
    packed,
    require_number_format,
)
from jaxmop.api.sums import Ending, Sums
from jaxmop.engines.trajectory.stored_frames import subject_of
from jaxmop.errors import InputError
from jaxmop.measure.frames import running
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.frames.running import Frame, Running, Setup, Trouble
from jaxmop.measure.lists import reach_of
from jaxmop.measure.probe import not_differentiable
from jaxmop.settings import rules, trees
from jaxmop.settings.given_atoms import box_of
from jaxmop.settings.load import Source, to_toml
from jaxmop.sources.frames import Frames
from jaxmop.sources.observation import fresh_start, probe_of
from jaxmop.space.layout import choose_layout
from jaxmop.topology.from_settings import Potentials

_PROBLEMS = {
    Trouble.NONE: None,
    Trouble.NOT_FINITE: "The positions or the forces are not finite.",
    Trouble.OVERFLOW: "A neighbour list was full. Give the Meter more headroom, or positions that "
    "are like those of the run.",
    Trouble.OUTSIDE: "A fluid atom left the grid along an open axis. Give a box that is larger "
    "along it.",
    Trouble.JUMP: "An atom jumped. Give the positions of every step, in one order and one box.",
    Trouble.STRAYS: "The atoms did not go where their velocities carry them. Check the timestep, "
    "every, and that the units are nm and nm/ps.",
    Trouble.SPARSE: "The frames are too far apart to follow the atoms between them.",
    Trouble.FORCES_DIFFER: "The atoms accelerate more or less than the settings' forces would make "
    "them. Check the timestep, the masses, the pairs, and that the positions are in nm.",
}


class MeterState(eqx.Module):
    """What a `Meter` has counted so far, as a pytree. `Meter` lists its attributes."""

    _running: Running
    _settings: PackedSettings
    _setup: Setup = eqx.field(static=True)
    _origin: Origin = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"<The state of a jaxmop.Meter, of shape {self.shape}>"

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self._running.counted)

    def _sums_of(self, counted: Running) -> Sums:
        ending = Ending(counted.waiting.position, None, self._settings)
        sums = Sums(counted.sums, ending, self._setup.probe.grid, None, self._origin)
        return nan_unless(counted.trouble == Trouble.NONE, sums)

    @for_each_member
    @jax.jit
    def _closed(self) -> tuple[Sums, Int[Array, ""]]:
        """Return the sums with the newest frame, and the first trouble."""
        require_number_format(self._setup.forces.precision)
        counted = running.counting(self._setup, self._running)
        return self._sums_of(counted), counted.trouble

    @property
    def sums(self) -> Sums:
        return self._closed()[0]

    @property
    def ok(self) -> Bool[Array, "*members"]:
        return self._closed()[1] == Trouble.NONE

    @property
    def problem(self) -> str | None:
        troubles = np.ravel(self._closed()[1])
        return _PROBLEMS[Trouble(next((each for each in troubles if each), 0))]


class Meter:
    """Measures the positions that another JAX engine makes, under `jit`, `scan` and `vmap`.

    It takes the settings and arguments of `analyze_frames`, and gives the same sums. `init` and
    `update` are pure, and return a state with these attributes:

    - `state.sums`: all that has been counted, as `Sums`. They are NaN unless `state.ok`.
    - `state.ok`: false once a list was full, or the frames have contradicted the settings.
    - `state.problem`: the reason for that in words, or None. It cannot be read under `jit`.

    Args:
        config: Settings with `timestep`, the species, the pairs and the grid.
        box: Three lengths from the origin, or three (low, high) pairs, in nm.
        periodic: Whether each axis is periodic.
        species: Each atom's species by name. It is not needed if there is only one.
        every: The number of time steps between calls of `update`.
        set: New values for dotted keys of `config`.
        potentials: Custom potentials, as in `simulate`.
        like: Positions `[atoms, 3]` from which the walls are found and the neighbour lists sized.
            By default they are those given to `init`. If those are traced, the fluid is taken to
            fill the box evenly, and a system with solids needs `like`.
        headroom: How many times as long the neighbour lists are as those positions need.

    Example:
        >>> start = np.array([[0.44, 1.0, 1.0], [0.44, 1.0, 2.5]])  # two argon atoms
        >>> meter = jaxmop.Meter("bulk", box=[3.56, 3.56, 3.56], set={"precision": "single"})
        >>> state = meter.init(start)
        >>> for step in range(1, 10):
        ...     state = meter.update(state, start + [0.001 * step, 0, 0])
        >>> velocity = state.sums.fields()["x_faces"]["velocity"][..., 0]
        >>> print(f"{np.nanmax(velocity):.0f} m/s")
        200 m/s
    """

    def __init__(
        self,
        config: Source,
        *,
        box: ArrayLike | Sequence[Any],
        periodic: Sequence[bool] = (True, True, True),
        species: Sequence[str] | None = None,
        every: int = 1,
        set: Mapping[str, Any] | None = None,
        potentials: Potentials | None = None,
        like: ArrayLike | None = None,
        headroom: float = 1.5,
    ) -> None:
        settings = analysis_settings(config, set)
        rules.require(
            isinstance(every, int) and every > 0,
            f"every: expected a whole number of steps, got {every!r}",
        )
        rules.require(1 <= headroom < np.inf, f"headroom: expected 1 or more, got {headroom!r}")
        rules.require(
            settings.grid is None or settings.grid.window is None,
            "grid.window: a Meter has no windows of its own. Take each one's sums with split.",
        )
        self._settings = settings
        self._box = box_of(box, periodic)
        self._kinds = species_indices(species, list(settings.species))
        self._every = every
        self._potentials = trees.gathered(potentials, settings)
        self._like = None if like is None else np.asarray(like, float)
        self._headroom = headroom

    def init(self, positions: ArrayLike, velocities: ArrayLike | None = None) -> MeterState:
        """Return the state at the first frame.

        Args:
            positions: `[atoms, 3]` in nm.
            velocities: `[atoms, 3]` in nm/ps, at the same time. Without them, each is the mean of
                the flights before and after a frame, which is exact for velocity Verlet.
        """
        require_number_format(self._settings.precision)
        rows, *_ = np.shape(positions) or (1,)
        atoms = rows if self._kinds is None else len(self._kinds)
        _require_shape("positions", positions, atoms)
        setup, origin, settings = self._prepared(self._example(positions, atoms))
        frame = _frame(setup, origin, positions, velocities)
        return MeterState(_first(setup, frame), settings, setup, origin)

    def update(
        self, state: MeterState, positions: ArrayLike, velocities: ArrayLike | None = None
    ) -> MeterState:
        """Return the state with one more frame.

        Args:
            state: From `init` or `update`.
            positions: `[atoms, 3]` in nm. They may be wrapped into the box or not.
            velocities: `[atoms, 3]` in nm/ps, if `init` had them.
        """
        require_number_format(self._settings.precision)
        rules.require(not state.shape, f"This state is a batch of {state.shape}. Use jax.vmap.")
        rules.require(
            (velocities is None) == (state._running.waiting.velocity is None),
            "velocities: give them to init and to every update, or to none",
        )
        frame = _frame(state._setup, state._origin, positions, velocities)
        return replace(state, _running=_with_frame(state._setup, state._running, frame))

    def split(self, state: MeterState) -> tuple[MeterState, Sums]:
        """Take out what has been counted, as one block for the errors or as one window of time.

        The newest frame stays, and counts towards the next sums.

        Args:
            state: From `update`.

        Returns:
            The state with empty sums, and the sums that it had.
        """
        rules.require(not state.shape, f"This state is a batch of {state.shape}. Use jax.vmap.")
        emptied = replace(state, _running=running.emptied(state._running))
        return emptied, state._sums_of(state._running)

    def _example(self, positions: ArrayLike, atoms: int) -> Float[np.ndarray, "3 atoms"]:
        """Return known positions that are like those of the run."""
        if self._like is not None or not isinstance(positions, jax.core.Tracer):
            example = np.asarray(positions if self._like is None else self._like, float)
            _require_shape("like", example, atoms)
            rules.require(np.isfinite(example).all(), "positions: expected finite numbers")
            return example.T
        names = np.array(list(self._settings.species))[0 if self._kinds is None else self._kinds]
        rules.require(
            all(self._box.periodic) and all(map(self._settings.is_fluid, np.unique(names))),
            "Under jit or vmap, init cannot see where the walls or the surfaces are. Give the "
            "Meter like=positions.",
        )
        turns = np.random.default_rng(0).uniform(size=(atoms, 3))
        return np.asarray((self._box.lower + self._box.length * turns).T)

    def _prepared(
        self, example: Float[np.ndarray, "3 atoms"]
    ) -> tuple[Setup, Origin, PackedSettings]:
        atoms = example.shape[1]
        kinds = np.zeros(atoms, int) if self._kinds is None else self._kinds
        frames = Frames("The Meter", self._box, np.arange(1, atoms + 1), kinds, ())
        first = StoredFrame(0, example, None)
        with jax.ensure_compile_time_eval():
            subject, _ = subject_of(frames, first, self._settings, None, self._potentials)
        rules.require(
            subject.tiled is None,
            "box: a Meter needs two cutoffs along each periodic axis. analyze_frames takes less.",
        )
        probe = probe_of(subject, fresh_start(subject))
        rules.require(
            probe.following is None,
            "grid: that of a Meter cannot follow the fluid. Remove grid.follow, or give shells a "
            "grid.centre.",
        )
        field = subject.field
        layout = choose_layout(field, subject.position, reach_of(field, None))
        walls = subject.arrangement.walls
        origin = Origin.of(Command.ANALYZE, subject.conditions, subject.structure)
        functions = tuple(sorted(trees.functions(self._potentials).items()))
        numbers = digest_of([np.asarray(leaf) for leaf in jax.tree.leaves(field)])
        key = to_toml(subject.settings), origin.digest, digest_of(walls), numbers, functions
        layout = layout.enlarged(self._headroom)
        setup = Setup(probe, layout, self._every, float(self._settings.timestep), key, field, walls)
        return setup, origin, packed(subject.settings)


def _require_shape(name: str, array: ArrayLike, atoms: int) -> None:
    if np.shape(array) != (atoms, 3):
        raise InputError(f"{name}: expected the shape ({atoms}, 3), got {np.shape(array)}")


def _frame(
    setup: Setup, origin: Origin, positions: ArrayLike, velocities: ArrayLike | None
) -> Frame:
    """Return a frame within the box, in the structure's order and number format."""
    order = origin.structure.ids - 1

    def arranged(name: str, vectors: ArrayLike) -> Float[Array, "3 atoms"]:
        _require_shape(name, vectors, order.size)
        return jnp.asarray(vectors, setup.forces.masses.dtype)[order].T

    position, _ = setup.forces.box.wrap(not_differentiable(arranged("positions", positions)))
    return Frame(position, None if velocities is None else arranged("velocities", velocities))


_first = jax.jit(running.first, static_argnums=0)
_with_frame = jax.jit(running.with_frame, static_argnums=0)
