"""Measuring a live `Simulation`, as one of its reporters.

The frames are measured in another thread, so OpenMM goes on while they are. Nothing is ever written
to the simulation's context.
"""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from queue import Full, Queue
from typing import Any

from jaxmop.analysis.record import Record
from jaxmop.engines.openmm.program import LiveOpenMM, frame_of
from jaxmop.engines.openmm.terms import plain
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.settings.checks import require
from jaxmop.sources.observation import Observation
from jaxmop.sources.program import ProgramSource, Selection

EVERY = 200  # steps between frames, unless `grid.interaction_every` is set
_WAITING_FRAMES = 2  # at most, before OpenMM must wait
_OF_BATHS = ("MonteCarlo", "Andersen", "MembraneMonteCarlo")  # parameters that exert no force


class Reporter:
    """Proves the forces when it is made, and again in `finish`."""

    def __init__(self, simulation: Any, fluid: Selection, changes: Mapping[str, object]) -> None:
        self._simulation = simulation
        self._program = program = LiveOpenMM(simulation)
        self._frames: Queue[StoredFrame | None] = Queue(_WAITING_FRAMES)
        self._source = ProgramSource(
            program,
            program.present(),
            "The simulation",
            self._arriving(),
            rounding=0.0,
            temperature=None,
            fluid=fluid,
            changes={"grid.interaction_every": EVERY, **changes},
            progress=False,
        )
        if program.has_barostat:
            self._source.expect_changing_box()
        self._observation = Observation(self._source)
        self._every = self._observation.recorder.probe.every
        self._start = self._latest = simulation.currentStep
        self._thread = ThreadPoolExecutor(1, "jaxmop reporter")
        self._measuring = self._thread.submit(self._source.play, lambda _: False)

    def _arriving(self) -> Iterator[StoredFrame]:
        while (frame := self._frames.get()) is not None:
            yield frame

    def _hand_over(self, frame: StoredFrame | None) -> None:
        """Wait until there is room for a frame, unless the measuring has failed."""
        while not self._measuring.done():
            with suppress(Full):
                self._frames.put(frame, timeout=0.1)
                return

    def describeNextReport(self, simulation: Any) -> dict[str, object]:
        steps = self._every - (simulation.currentStep - self._start) % self._every
        return {"steps": steps, "periodic": False, "include": ["positions", "velocities"]}

    def _require_unchanged(self) -> None:
        simulation = self._simulation
        now = dict(simulation.context.getParameters())
        before = self._program.parameters
        changed = [name for name in now if now[name] != before.get(name)]
        changed = [name for name in changed if not name.startswith(_OF_BATHS)]
        if plain(simulation.integrator.getStepSize()) != self._program.timestep:
            changed.append("the time step")
        if simulation.currentStep <= self._latest:
            changed.append("the count of steps")
        require(
            not changed,
            f"attach: {', '.join(changed)} changed within the with block. Make each change between "
            "two blocks.",
        )

    def report(self, simulation: Any, state: Any) -> None:
        self._require_unchanged()
        self._latest = simulation.currentStep
        self._hand_over(frame_of(state))
        if self._measuring.done():
            self._measuring.result()  # which raises its error

    def stop(self) -> None:
        """Let the frames that are waiting be measured, and end the thread."""
        self._hand_over(None)
        self._thread.shutdown()

    def unfinished(self) -> Record | None:
        """Return the record of the frames so far, once an error has ended the steps."""
        if self._measuring.exception() is not None or not self._source.observer.checks.frames:
            return None
        self._source.observer.close_block()
        return replace(self._observation.record(), is_finished=False)

    def finish(self) -> Record:
        """Return the record, once the reporter has been stopped."""
        require(
            self._latest > self._start,
            f"attach: nothing was measured. Within the with block, take at least {self._every} "
            "steps with simulation.step, or set a smaller grid.interaction_every. The integrator's "
            "own step calls no reporter.",
        )
        self._measuring.result()
        self._source.observer.close_block()
        present = self._program.present()
        self._source.prove(present, self._program.forces(present))
        return self._observation.record()
