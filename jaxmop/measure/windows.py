"""The sums of a run, from the positions alone at each of a few consecutive steps.

Flights are differences of positions. The external force is what changes an atom's momentum, less
the forces within the fluid. So nothing need be known of walls, thermostats or integrators.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmop.device import compiler_options
from jaxmop.forces.configuration import Configuration
from jaxmop.forces.field import ForceField
from jaxmop.measure.blocks import Block
from jaxmop.measure.follow import Frame, find_centre
from jaxmop.measure.probe import Motion, Probe, Tally, fluid_atoms
from jaxmop.space import neighbours
from jaxmop.space.layout import Layout, choose_layout
from jaxmop.space.points import Coordinates
from jaxmop.space.precision import number_format

LONGEST = 40  # steps in a window


class Held(NamedTuple):
    """What tells the constraints' forces from the external ones, at the first step."""

    force: Any  # `[3, atoms]`: all that the mover knew of before it applied the constraints
    virial: Any  # `[3, 3, cluster]`, of constraint forces that are among those already


class Window(NamedTuple):
    """`length` steps of the fluid. `frames[1]` is their start, and `frames[0]` a step earlier."""

    frames: Any  # [at least length + 2, atoms, 3]
    length: Any
    held: Held | None = None


class Outcome(NamedTuple):
    sums: Block
    internal: Any = None  # at the first step, if it is a sample: without the constraints' forces
    external: Any = None
    velocity: Any = None
    need: Any = None


def _measure(
    probe: Probe,
    layout: Layout,
    sampled: bool,
    field: ForceField,
    window: Window,
    flights: Array,
    frame: Frame | None,
    dt: Array,
) -> Outcome:
    """`flights` are those to and from the start, which single precision could not take itself."""
    box, mass, start = field.box, field.fluid_mass, window.frames[1].T
    where = Coordinates(start, jnp.zeros_like(start))
    lists = neighbours.build(field, layout, where).trimmed()

    def motion(number: Array | int) -> Motion:
        begin, end = (window.frames[number + n].T for n in (1, 2))
        at = Configuration.of(field, lists, where._replace(coarse=begin))
        flight, nothing = box.shortest(begin, end) / dt, jnp.zeros_like(begin)
        return Motion(at, begin, end, flight, nothing, nothing, nothing, dt)

    def content(number: Array, frame: Frame | None) -> Array:
        """After this step, with the velocity and the energy of its middle."""
        step, potential = motion(number), None
        if probe.energy:
            middle = Coordinates(step.start, step.flight * dt / 2)
            potential = probe.potential(Configuration.of(field, lists, middle))
        velocity = step.flight - (0 if frame is None else frame.velocity)
        return probe.content(step.end, fluid_atoms(field, velocity, potential), frame)

    tally, found = probe.start(field, start, frame), Outcome({})
    if sampled:
        first, total = motion(0), mass * (flights[1] - flights[0]) / dt
        internal = forces = first.configuration.forces().internal
        multipliers = None
        if (held := field.constraints) is not None:
            assert window.held is not None
            lines = held.lines(box, *where)
            multipliers = held.nearest(lines, total - window.held.force, mass)
            multipliers += held.of_virial(lines, window.held.virial)
            internal = forces + held.forces(multipliers, lines, mass.size)
        velocity, external = (flights[0] + flights[1]) / 2, total - internal
        first = first._replace(
            velocity=velocity, internal=internal, external=external, multipliers=multipliers
        )
        tally = tally._replace(sampled=probe.observe(tally, first, 0).sampled)
        found = Outcome({}, forces, external, velocity)

    unsampled = replace(probe, every=2)

    def cross(number: Array, tally: Tally) -> Tally:
        return unsampled.observe(tally, motion(number), 1)

    tally = lax.fori_loop(0, window.length, cross, tally)
    ends = jax.tree.map(
        lambda *pair: jnp.stack(pair), (-1, frame), (window.length - 1, tally.frame)
    )
    before, after = lax.map(lambda end: content(*end), ends)
    sums = probe.finish(tally, field, window.length, dt) | probe.shaped({"gain": after - before})
    need = lists.need if sampled or probe.energy else None
    return found._replace(sums=sums, need=need)  # type: ignore[arg-type]


@cache
def _compiled() -> Any:
    return jax.jit(_measure, static_argnums=(0, 1, 2), compiler_options=compiler_options())


class WindowAnalyser:
    def __init__(
        self, field: ForceField, probe: Probe, timestep: float, position: np.ndarray
    ) -> None:
        self.field, self.probe, self.timestep = field, probe, timestep
        self.dtype = field.masses.dtype
        self.length = min(probe.every, LONGEST)
        self._cutoffs = np.array([each.potential.cutoff for each in field.interactions], float)
        self._skin = 1e-5 * (1 + max(field.box.length)) + 0.1 * probe.energy * self._cutoffs.max(
            initial=0
        )
        self.layout = choose_layout(field, position, self._cutoffs + self._skin)
        with number_format(field.precision):
            self._on_device = jax.device_put(field)

    def _widen_lists(self, window: Window) -> None:
        """Energies are needed in every step, from the lists of the first."""
        moves = (window.frames[: window.length + 2] - window.frames[1]).reshape(-1, 3).T
        farthest = np.linalg.norm(self.field.box.shortest_on_host(moves), axis=0).max()
        if 2.01 * farthest > self._skin:
            self._skin = 2.6 * farthest
            self.layout = choose_layout(self.field, window.frames[1].T, self._cutoffs + self._skin)

    def _frame(self, window: Window) -> Frame | None:
        if self.probe.follow is None:
            return None
        before, now = (find_centre(self.field, self.probe.follow, x.T) for x in window.frames[:2])
        velocity = self.field.box.shortest_on_host(now.shift - before.shift) / self.timestep
        return Frame(now.shift.astype(self.dtype), velocity.astype(self.dtype))

    def submit(self, window: Window, sampled: bool) -> Callable[[], Outcome]:
        """Start the work. The function returned waits for it, and repeats it if a list was full."""
        if self.probe.energy:
            self._widen_lists(window)
        steps = np.diff(window.frames[:3], axis=0).transpose(0, 2, 1)
        flights = (self.field.box.shortest_on_host(steps) / self.timestep).astype(self.dtype)
        cast = jax.tree.map(
            lambda x: x.astype(self.dtype, copy=False), window._replace(length=None)
        )
        arguments = cast._replace(length=np.int32(window.length)), flights, self._frame(window)
        probe, dt = self.probe, np.asarray(self.timestep, self.dtype)

        def start() -> tuple[Layout, Outcome]:
            with number_format(self.field.precision):
                layout = self.layout
                return layout, _compiled()(probe, layout, sampled, self._on_device, *arguments, dt)

        def finish(started: tuple[Layout, Outcome]) -> Outcome:
            layout, outcome = started[0], jax.device_get(started[1])
            if outcome.need is not None and (outcome.need > layout.capacity).any():
                self.layout = self.layout.grown(outcome.need)
                return finish(start())
            counters = {"steps": np.float64(window.length), "samples": np.float64(sampled)}
            return outcome._replace(sums=outcome.sums | counters)  # type: ignore[no-any-return]

        started = start()
        return lambda: finish(started)

    def forces(self, position: np.ndarray) -> np.ndarray:
        """Within the fluid, by the very program that measures. `position` is `[3, atoms]`."""
        frames, held = np.tile(position.T, (self.length + 2, 1, 1)), None
        if self.field.constraints is not None:
            held = Held(0 * position, np.zeros((3, 3, self.field.constraints.live.shape[1])))
        return np.asarray(self.submit(Window(frames, 1, held), True)().internal, float)
