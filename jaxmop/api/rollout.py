"""Steps and short trajectories as pure JAX functions, for `jit`, `vmap`, `grad` and `jvp`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxmop.api.model import Checked, Model, nan_unless, with_room
from jaxmop.api.sums import Ending, FieldArrays, Sums
from jaxmop.engines.native.run import solid_sums
from jaxmop.engines.native.run.program import Outcome, Program
from jaxmop.engines.native.run.scan import Moment, Watch, scan_steps, single_step
from jaxmop.engines.native.run.step import with_gain
from jaxmop.errors import InputError
from jaxmop.measure.probe import Probe
from jaxmop.mop import sums as mop
from jaxmop.mop.grid import Grid
from jaxmop.mop.shells import Shells
from jaxmop.settings import rules
from jaxmop.tuples import with_extras

Observable = Callable[[Model], PyTree]


class _Unpacked(NamedTuple):
    model: Model
    fields: FieldArrays
    ok: Bool[Array, ""]


@with_extras("_sums", "observed")
class Rollout(_Unpacked):
    """What `rollout` returns. It is a pytree, and unpacks to `model, fields, ok`.

    Attributes:
        model: The state after the last step, from which another rollout can go on.
        sums: What was counted, as `Sums`. Add these to pool rollouts.
        fields: `sums.fields()`, with the names and units of `fields.nc` and no errors. A mean of
            several rollouts' fields is biased.
        observed: The values of `observe`, stacked along a first axis.
        ok: Whether the steps are valid. If not, all floats of the others are NaN.

    Example:
        >>> model = jaxmop.model("couette-small", set={"precision": "single", "grid.x": None})
        >>> first = jaxmop.rollout(model, 20, face_width=0.3)
        >>> bool(first.ok)
        True
        >>> first.fields["z_faces"]["stress"].shape[-1]  # components along x, y and z
        3
    """

    _sums: Sums | None
    observed: PyTree

    def __new__(
        cls,
        model: Model,
        fields: FieldArrays,
        ok: Bool[Array, ""],
        _sums: Sums | None = None,
        observed: PyTree = None,
    ) -> "Rollout":
        run = tuple.__new__(cls, (model, fields, ok))
        run._sums = _sums
        run.observed = observed
        return run

    @property
    def sums(self) -> Sums:
        """What was counted on the faces and in the cells."""
        if self._sums is None:
            raise InputError("This rollout has no sums: it needs a [grid], and measure=True")
        return self._sums


def step(model: Model) -> Model:
    """Advance a model by one time step, without measuring.

    The model carries its neighbour lists, and they are rebuilt only when they are stale. So this
    is about as fast in your own `lax.scan` as in `rollout`. A full list is grown. Under `jit` or
    `vmap` that is impossible: the state becomes NaN, and `Model.with_headroom` is the remedy.

    Args:
        model: From `jaxmop.model` or `Result.model`, perhaps through `Model.replace`.

    Returns:
        The model one step later.

    Example:
        >>> model = jaxmop.model("couette-small", set={"precision": "single", "grid.x": None})
        >>> print(f"{jaxmop.step(model).time:.3f} ps")
        0.005 ps
    """
    model, moment = with_room(model, _step)
    return model._at(moment)


@jax.jit
def _step(model: Model) -> Checked[Moment]:
    program = Program(model._layout, follower=model._probe)
    moment, health = single_step(program, model._system, model._moment)
    ok = health.ok & model._is_within_reach
    return Checked(moment._replace(state=nan_unless(ok, moment.state)), ok, health)


def rollout(
    model: Model,
    steps: int,
    *,
    face_width: float | None = None,
    measure: bool = True,
    observe: Observable | None = None,
    every: int = 1,
) -> Rollout:
    """Advance a model in one `lax.scan`, and measure on its grid.

    If a neighbour list is full, it is grown and the rollout repeated. Under `jit` or `vmap` that
    is impossible: `ok` is then false and the results NaN, and `Model.with_headroom` is the remedy.

    Args:
        model: From `jaxmop.model` or `Result.model`, perhaps through `Model.replace`.
        steps: A Python integer. Reverse mode needs memory in proportion to its square root.
        face_width: In nm. Faces of finite width give differentiable fields. Without it faces are
            sharp, and differentiating through the rollout is an error.
        measure: False skips the sums and the fields.
        observe: A JAX function from a `Model` to any pytree of arrays. Each new function is
            compiled anew, so define it once.
        every: `observe` is evaluated after this many steps, after twice as many, and so on.

    Returns:
        The model after these steps, the sums and fields over them, and what was observed.

    Example:
        >>> model = jaxmop.model("couette-small", set={"precision": "single", "grid.x": None})
        >>> run = jaxmop.rollout(model, 20, face_width=0.3)
        >>> shear_stress = run.fields["z_faces"]["stress"][:, 0]  # MPa, on each plane
        >>> shear_stress.shape == model.coordinates("z_faces")["z"].shape
        True
    """
    for name, count in (("steps", steps), ("every", every)):
        rules.require(
            isinstance(count, int | np.integer) and count > 0,
            f"{name}: expected a whole number above zero, got {count!r}",
        )
    rules.require(observe is None or callable(observe), "observe: expected a function of a model")
    rules.require(every == 1 or observe is not None, "every: needs a function to observe")
    rules.require(every <= steps, f"every: {every} is more than the {steps} steps")
    probe = model._probe if measure else None
    if probe is not None and face_width is not None:
        probe = _with_smooth_faces(probe, face_width)
    _, run = with_room(model, lambda roomy: _rollout(roomy, probe, int(steps), observe, int(every)))
    return run


def _with_smooth_faces(probe: Probe, face_width: float) -> Probe:
    rules.require(
        not isinstance(probe.grid, Shells),
        "face_width: only plane faces can be smooth, so remove grid.r",
    )
    grid = Grid(tuple(replace(axis, averaged=False) for axis in probe.grid.axes))
    widest = min(
        axis.spacing * axis.cells if axis.periodic else 2 * axis.spacing
        for axis in grid.axes
        if axis.resolved
    )
    rules.require(
        math.isfinite(face_width) and 0 < face_width <= widest,
        f"face_width: expected above 0 and at most {widest:.4g} nm, got {face_width}",
    )
    return replace(probe, grid=grid, width=float(face_width), energy=False)


@eqx.filter_jit
def _rollout(
    model: Model, probe: Probe | None, steps: int, observe: Observable | None, every: int
) -> Checked[Rollout]:
    system = model._system
    start = model._moment
    program = Program(model._layout, probe, follower=model._probe if probe is None else None)
    watch = None if observe is None else Watch(lambda now: observe(model._at(now)), every)
    outcome, lists, observed = scan_steps(program, system, start, steps, watch)
    if probe is not None and probe.width is None:
        outcome = with_gain(program, system, start.state, start.frame, outcome)
    ok = outcome.health.ok & model._is_within_reach
    sums = None
    fields: FieldArrays = {}
    if probe is not None:
        sums = _sums(model, probe, outcome, steps)
        ok &= stayed_on_grid(sums)
        fields = sums.fields()
    state, fields, sums, observed = nan_unless(ok, (outcome.state, fields, sums, observed))
    after = model._at(Moment(state, outcome.frame, lists))
    return Checked(Rollout(after, fields, ok, sums, observed), ok, outcome.health)


def stayed_on_grid(sums: Sums) -> Bool[Array, ""]:
    """Return False if an atom was in an end cell of an open axis, and so may have left the grid."""
    atoms = sums._named.cells.atoms
    ends = [jnp.take(atoms, np.array([0, -1]), axis=k + 1).any() for k in sums._grid.open_normals]
    return ~jnp.array(ends, bool).any()


def _sums(model: Model, probe: Probe, outcome: Outcome, steps: int) -> Sums:
    """Return all that a rollout has counted, with the sums that describe its walls."""
    system = model._system
    counts = mop.Sums(outcome.signals) | outcome.sums
    bodies = model._origin.structure.bodies
    if outcome.solids and bodies is not None and bodies.surfaces is not None:
        means = solid_sums.of_walls(system, bodies.group, bodies.surfaces, outcome.solids, steps)
        counts |= solid_sums.summed(means, steps, counts.samples)
    elif system.walls is not None and not isinstance(probe.grid, Shells):
        counts |= solid_sums.of_built_walls(system.walls, outcome.state, counts)
    coarse, fine = system.coordinates(outcome.state)
    shift = None if outcome.frame is None else outcome.frame.shift
    ending = Ending(coarse + fine, shift, model._settings)
    return Sums(dict(counts), ending, probe.grid, probe.width, model._origin)
