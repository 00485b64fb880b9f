"""Running the programs of a window on the host's arrays."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmop.forces.field import ForceField
from jaxmop.measure.follow import GridFrame, drift, find_centre
from jaxmop.measure.lists import Lists, reach_of
from jaxmop.measure.probe import Probe
from jaxmop.measure.programs import Runner, run_chain
from jaxmop.measure.recorder import Recorder
from jaxmop.measure.steps.window_program import (
    Window,
    WindowOutcome,
    follow_steps,
    list_pairs,
    take_sample,
)
from jaxmop.measure.supercell import Supercell
from jaxmop.mop.sums import Sums
from jaxmop.space.layout import Layout
from jaxmop.space.precision import number_format

LONGEST = 40  # steps in a window
_SPARE_SKIN = 2.6  # times the farthest move, where two would just do
# So many evaluations of the forces of all pairs take as long as a build, or as a sample.
_EVALUATIONS_PER_BUILD = 5
_EVALUATIONS_PER_SAMPLE = 10


class Outlook(NamedTuple):
    """What a source expects of its steps. A good guess spares compilations, and changes no sum."""

    steps: float = math.inf  # if they are few, the programs are not optimised until more have come
    top_speed: float = 0.0  # of an atom, in nm/ps


class Shortness(NamedTuple):
    """Says of each program of a window whether it is left without optimisation."""

    lists: bool
    sample: bool
    steps: bool


class _Inputs(NamedTuple):
    """What the programs get of one window."""

    window: Window
    flights: Float[Array, "2 3 atoms"] | None  # to any sample, and from it
    grid_frames: tuple[GridFrame | None, GridFrame | None]  # at the start, and at the sample
    timestep: Array


class WindowAnalyser:
    """Runs the compiled programs of each window, with lists that are long enough.

    With a `supercell`, the field is that of all its copies. All else is of the box itself.
    """

    def __init__(
        self,
        field: ForceField,
        recorder: Recorder,
        timestep: float,
        position: Float[np.ndarray, "3 atoms"],
        supercell: Supercell | None = None,
        outlook: Outlook = Outlook(),  # noqa: B008
    ) -> None:
        self.field = field
        self.timestep = timestep
        self.supercell = supercell
        self.dtype = field.masses.dtype
        self.length = min(recorder.probe.every, LONGEST)
        self._recorder = recorder
        self._expected_steps = outlook.steps
        self._steps = 0  # that have been submitted
        self._skin = 0.0
        if recorder.probe.energy:  # which is needed in every step, from the lists of the middle one
            reach = reach_of(field, None).max(initial=0)
            farthest = outlook.top_speed * timestep * (self.length / 2 + 1)
            self._skin = float(np.clip(_SPARE_SKIN * farthest, 0.1 * reach, 0.5 * reach))
        if supercell is not None:
            position = supercell.frames(position.T[None])[0].T
        self.lists = Lists(field, position, self._skin)

    @property
    def probe(self) -> Probe:
        return self._recorder.probe

    @property
    def shortness(self) -> Shortness:
        """Which programs have so little to do that optimising them would not pay."""
        steps = max(self._expected_steps, self._steps)
        samples = steps / self.probe.every
        is_little = self.lists.layout.is_little_work
        return Shortness(
            lists=is_little(samples * _EVALUATIONS_PER_BUILD + steps * self.probe.energy, 0),
            sample=is_little(samples * _EVALUATIONS_PER_SAMPLE, 0),
            steps=is_little(0, self.field.atoms * steps),
        )

    def _widen_lists(self, window: Window) -> None:
        anchor = window.anchor(self.probe.energy)
        if self.probe.energy:
            moves = (window.frames[: window.length + 2] - anchor).reshape(-1, 3).T
            farthest = np.linalg.norm(self.field.box.minimum_images(moves), axis=0).max()
            if 2.01 * farthest > self._skin:
                self._skin = _SPARE_SKIN * farthest
        self.lists.widen(anchor.T, window.strain, self._skin)

    def frame(self, window: Window, step: int | None) -> GridFrame | None:
        """Return the frame of a moving grid at this step of the window."""
        if (follow := self.probe.following) is None or step is None:
            return None
        if self.probe.is_led:
            shift, velocity = window.centre or GridFrame.at_rest(float)
            shift = shift + step * self.timestep * velocity
            return GridFrame(shift.astype(self.dtype), velocity.astype(self.dtype))
        box = self.field.box
        before, now = (position.T for position in window.frames[step : step + 2])
        shift = find_centre(self.field, follow, now).shift
        if follow.what == "void":
            mass = np.asarray(self.field.masses)[self.field.atom_species]
            moved = drift(follow, box.minimum_images(now - before), mass)
        else:
            moved = box.minimum_images(shift - find_centre(self.field, follow, before).shift)
        return GridFrame(shift.astype(self.dtype), (moved / self.timestep).astype(self.dtype))

    def flights_at_sample(self, window: Window) -> Float[np.ndarray, "2 3 atoms"]:
        """Return the real velocities with which the atoms fly to the sample, and from it."""
        at = window.sample
        if window.flights is not None:
            flights = window.flights[at + 1 : at + 3].transpose(0, 2, 1)
        else:
            box = self.supercell.cell if self.supercell else self.field.box
            moves = np.diff(window.frames[at : at + 3], axis=0).transpose(0, 2, 1)
            flights = box.minimum_images(moves) / self.timestep
        return np.asarray(flights if window.strain is None else window.strain @ flights)

    def submit(self, window: Window) -> Callable[[], WindowOutcome]:
        """Start the work on a window, and return a function that waits for it."""
        is_sampled = window.sample is not None
        flights = self.flights_at_sample(window) if is_sampled else None
        probe = self.probe
        grid = probe.grid
        if (cell := self.supercell) is not None:
            probe = replace(probe, grid=cell.grid(grid))
            window = _tiled(window, cell)
            flights = cell.repeated(flights)
        if self.field.interactions:
            self._widen_lists(window)
        self._steps += window.length
        frames = self.frame(window, 0), self.frame(window, window.sample)
        arguments = jax.tree.map(
            lambda x: np.asarray(x, np.int32 if isinstance(x, int) else self.dtype),
            (window._replace(centre=None), flights, frames, float(self.timestep)),
        )
        with number_format(self.field.precision):
            inputs = _Inputs(*jax.device_put(arguments))
        field = self.lists.field_on_device
        short = self.shortness
        wait = self.lists.submit(
            lambda layout: run_chain(partial(_measure, probe, layout, field, inputs, short))
        )

        def outcome_in_own_box() -> WindowOutcome:
            outcome: WindowOutcome = wait()
            sums = Sums(outcome.sums)
            if cell is not None:
                sums = cell.folded(sums, grid)
                outcome = cell.first_copy(outcome._replace(sums={}, need=None))
            counters = Sums(steps=np.float64(window.length), samples=np.float64(is_sampled))
            return outcome._replace(sums=sums | counters)

        return outcome_in_own_box


def _measure(
    probe: Probe, layout: Layout, field: ForceField, inputs: _Inputs, short: Shortness, run: Runner
) -> WindowOutcome:
    """Chain the programs of a window."""
    window, flights, (first_frame, frame_at_sample), timestep = inputs
    given = field, window, timestep
    potentials = need = sample = None
    if flights is not None or probe.energy:
        listed = run(list_pairs, (probe, layout), *given, is_short=short.lists)
        potentials = listed.potentials
        need = listed.lists.need
        if flights is not None:
            sample = run(
                take_sample,
                (probe,),
                *given,
                listed,
                flights,
                frame_at_sample,
                is_short=short.sample,
            )
    sampled = None if sample is None else sample.sums
    whole: WindowOutcome = run(
        follow_steps, (probe,), *given, potentials, sampled, first_frame, is_short=short.steps
    )
    return (sample or whole)._replace(sums=whole.sums, kicks=whole.kicks, need=need)


def _tiled(window: Window, cell: Supercell) -> Window:
    """Return the window of all copies of a thin box."""
    return window._replace(
        frames=cell.frames(window.frames),
        held=cell.repeated(window.held),
        velocity=cell.repeated(window.velocity),
        flights=cell.repeated(window.flights, axis=1),
        forces=cell.repeated(window.forces, axis=1),
    )
