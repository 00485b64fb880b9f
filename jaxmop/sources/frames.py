"""Stored frames as a source, whoever supplies their forces."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.activity import activity, describe, seconds_of_silence
from jaxmop.analysis.record import Record
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.errors import JaxmopWarning
from jaxmop.formats.lammps.dump import read_dumps
from jaxmop.formats.lammps.matching import Known
from jaxmop.measure.frames.box_flow import in_reference_box
from jaxmop.measure.frames.checks import FrameChecks
from jaxmop.measure.frames.flights import StoredFrame, visits
from jaxmop.measure.frames.observer import AllForces, Bookmark, FrameObserver
from jaxmop.measure.frames.velocities import AS_DUMPED, Storage
from jaxmop.measure.recorder import Recorder
from jaxmop.runtime.display import Display
from jaxmop.settings.schema import Settings
from jaxmop.settings.unit_styles import STYLES, scale_of
from jaxmop.sources.source import PlayedSource, Subject
from jaxmop.space.box import Box
from jaxmop.space.cell import Cell

_QUIET_SECONDS = 10


class Frames(NamedTuple):
    """Frames as a file or a user gives them."""

    name: str
    box: Box  # orthogonal, with the sides of the first frame
    ids: Int[np.ndarray, " atoms"]
    species: Int[np.ndarray, " atoms"]  # positions in the settings
    snapshots: Iterable[StoredFrame]  # in the order of `ids`, with positions in `box`
    storage: Storage = AS_DUMPED
    length: int | None = None  # the number of snapshots, if it is known beforehand

    def peek(self) -> "tuple[StoredFrame, Frames]":
        """Return the first frame, and all frames again."""
        snapshots = iter(self.snapshots)
        first = next(snapshots)
        return first, self._replace(snapshots=itertools.chain([first], snapshots))


def open_dumps(
    paths: Sequence[Path], settings: Settings, labels: dict[int, str], known: Known | None = None
) -> Frames:
    dump = read_dumps(paths, settings, labels, known)
    with activity(f"Reading {paths[0]}"):
        first = next(dump)
    name = str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    as_written = (
        StoredFrame(
            frame.step,
            frame.position,
            frame.velocity,
            frame.force,
            frame.repeat,
            cell=frame.cell,
            is_unwrapped=frame.is_unwrapped,
        )
        for frame in itertools.chain([first], dump)
    )
    snapshots = in_reference_box(as_written, Cell.of_box(first.box), settings.timestep, name)
    return Frames(name, first.box, first.ids, first.species, snapshots)


def noting_warnings(analyse: Callable[[], Record]) -> Record:
    """Keep the warnings of the files' readers with the record, and pass all warnings on."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxmopWarning)
            record = analyse()
    finally:
        for each in caught:
            warnings.warn(each.message, stacklevel=4)
    kept = {diagnostic.text for diagnostic in record.diagnostics}
    texts = [str(each.message) for each in caught if each.category is JaxmopWarning]
    of_input = [Diagnostic(Code.INPUT, text) for text in texts if text not in kept]
    return replace(record, diagnostics=(*of_input, *record.diagnostics))


def _remedy(settings: Settings, ratio: float) -> str:
    """Return the settings that would fit frames `ratio` times as far apart in time."""
    fits = [f'timestep = "{settings.timestep * ratio * 1e3:.3g} fs"']
    for name, scale in STYLES.items() if settings.lammps_units else ():
        if abs(scale.time * ratio / scale_of(settings).time - 1) < 0.05:
            fits.insert(0, f'lammps_units = "{name}"')
    return f"What would fit: {' or '.join(fits)}."


class FrameSource(PlayedSource):
    """Hands stored frames to their observer, one at a time.

    `order` takes the frames' atoms to those of the subject's structure.
    """

    all_forces: AllForces | None = None  # for a field that lacks the walls
    bookmark: Bookmark | None = None  # of an earlier measurement, which this one continues
    largest_force = math.inf  # on an atom, in kJ/mol/nm, that a true frame could have

    def __init__(
        self, subject: Subject, frames: Frames, order: Int[np.ndarray, " atoms"], progress: bool
    ) -> None:
        self.subject = subject
        self.frames = frames
        self._order = order
        self._display = Display(progress)
        self._position = subject.position
        self._steps: list[int] = []  # of the first frame, and of the latest

    def remedy(self, ratio: float) -> str:
        """Return what would fit frames that are `ratio` times as far apart in time."""
        return _remedy(self.subject.settings, ratio)

    def connect(self, recorder: Recorder) -> FrameObserver:
        subject = self.subject
        timestep = float(subject.settings.timestep)
        checks = FrameChecks(
            subject.field, timestep, self.frames.name, self.remedy, self.largest_force
        )
        self.observer = FrameObserver(
            recorder,
            subject.field,
            subject.tiled,
            checks,
            self.frames.storage,
            self.all_forces,
            self.complete,
        )
        return self.observer

    def arranged(self, frame: StoredFrame) -> StoredFrame:
        """Return a frame within the box, in the structure's order and number format."""
        box = self.frames.box
        dtype = self.subject.field.masses.dtype

        def in_order(vectors: np.ndarray | None) -> np.ndarray | None:
            return None if vectors is None else vectors.take(self._order, 1).astype(dtype)

        corner = np.array(box.lower)[:, None]
        turns = np.floor((frame.position - corner) / np.array(box.length)[:, None])
        return frame._replace(
            position=(frame.position - turns * box.period).take(self._order, 1).astype(dtype),
            velocity=in_order(frame.velocity),
            force=in_order(frame.force),
            external=in_order(frame.external),
        )

    def _show_progress(self, frame: StoredFrame, seconds: float) -> None:
        """Tell the user that a frame has been measured, which took this long."""
        done = self.observer.checks.frames
        label = f"Measuring {self.frames.name}"
        if self.frames.length is not None:
            self._display.count(label, done, self.frames.length, 1 / seconds, "frames")
            return
        line = f"{label}, frame {done:,}, step {frame.step:,}"
        describe(line)
        if seconds_of_silence() > _QUIET_SECONDS:
            self._display.say(line)

    @activity("Measuring the frames")
    def play(self, is_enough: Callable[[int], bool]) -> None:
        field = self.subject.field
        timestep = float(self.subject.settings.timestep)
        frames = map(self.arranged, self.frames.snapshots)
        measured = self.bookmark.findings.frames if self.bookmark else 0
        with self._display if self.frames.length else nullcontext():
            for number, visit in enumerate(visits(frames, field.box, timestep, field.fluid_atoms)):
                self._position = visit.frame.position
                if not visit.frame.repeat:
                    self._steps[1:] = [visit.frame.step]
                if self.bookmark and number < measured:
                    self.observer.pass_over(visit.frame, self.bookmark)
                    continue
                began = time.perf_counter()
                self.observer.add(visit)
                self._show_progress(visit.frame, time.perf_counter() - began)
                if is_enough(self._steps[-1] - self._steps[0]):
                    break
        for diagnostic in self.diagnostics():
            warnings.warn(diagnostic.text, JaxmopWarning, stacklevel=2)

    def diagnostics(self) -> list[Diagnostic]:
        """Return the reasons for doubt that the frames so far have given."""
        return self.observer.checks.diagnostics(self.frames.storage, self.observer.has_velocities)

    def last_position(self) -> Float[np.ndarray, "3 atoms"]:
        return self._position

    def describe(self, record: Record) -> Record:
        blocks = self.observer.recorder.blocks
        timestep = self.subject.settings.timestep
        span = (self._steps[-1] - self._steps[0]) * timestep
        interval = span / (blocks.steps - 1) if blocks.steps > 1 else timestep
        return replace(
            record,
            sums=blocks.map(lambda block: self.observer.known_part(block, interval)),
            history=(),
            sampled_time=span,
            diagnostics=tuple(self.diagnostics()),
        )
