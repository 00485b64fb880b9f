"""The analysis of a program's trajectory, with checkpoints from which it goes on."""

import itertools
import json
import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmop.activity import activity
from jaxmop.analysis.record import Record
from jaxmop.errors import InputError
from jaxmop.formats.trajectories import Snapshot, Trajectory
from jaxmop.measure.blocks import Blocks
from jaxmop.measure.frames.checks import Findings
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.measure.frames.observer import Bookmark
from jaxmop.measure.frames.programs import End
from jaxmop.runtime.stopping import Stopper
from jaxmop.settings.checks import require
from jaxmop.sources.frames import noting_warnings
from jaxmop.sources.observation import Observation, fresh_start
from jaxmop.sources.program import Program, ProgramSource, settings_of
from jaxmop.space.cell import Cell
from jaxmop.store.checkpoint import Checkpoints
from jaxmop.store.directory import Directory
from jaxmop.store.encoding import Node, StoredType, build
from jaxmop.store.files import write_atomically
from jaxmop.store.record_types import RECORD_TYPES

SECONDS_BETWEEN_CHECKPOINTS = 120.0
# Returns the program of a topology's file. It gets the time step that the frames show, if any.
Reader = Callable[[Path, float | None], Program]


class Request(NamedTuple):
    """What the user has asked for. The output directory keeps it in `analysis.json`."""

    trajectory: list[str]
    topology: str
    fluid: str | None
    begin: float  # ps
    end: float | None
    temperature: float | None
    changes: dict[str, Any]

    def text(self) -> str:
        """Return the request as JSON, with the files' whole paths and their sizes."""
        *trajectory, topology = (Path(name).resolve() for name in (*self.trajectory, self.topology))
        whole = self._replace(trajectory=list(map(str, trajectory)), topology=str(topology))
        sizes = [path.stat().st_size for path in (*trajectory, topology)]
        return json.dumps(whole._asdict() | {"bytes": sizes}, indent=2, sort_keys=True) + "\n"

    @classmethod
    def in_directory(cls, directory: Directory) -> "Request":
        stored = json.loads(directory.analysis.read_text())
        return cls(**{name: stored[name] for name in cls._fields})


class Progress(NamedTuple):
    """An analysis after some of its frames."""

    record: Record
    blocks: Blocks  # with all sums, of which the record has those that the frames can give
    bookmark: Bookmark


def _findings(followed: dict[int, int], sparse: dict[int, int], **others: Any) -> Findings:
    return Findings(followed=Counter(followed), sparse=Counter(sparse), **others)


class _Checkpoints(Checkpoints[Progress]):
    types = {  # noqa: RUF012
        **RECORD_TYPES,
        "Analysis": StoredType(Progress, "record blocks bookmark"),
        "Bookmark": StoredType(Bookmark, "findings next_sample closed_at fluid"),
        "End": StoredType(End, "position velocity potential"),
        "Findings": StoredType(
            Findings,
            "frames acceleration earlier_acceleration followed sparse why_sparse jumps first_jump "
            "force_misfit",
            from_fields=_findings,
        ),
    }

    def _open(self, step: int, root: Node) -> Progress:
        progress: Progress = build(root, self.types)
        return progress


def _source(request: Request, read: Reader, progress: bool) -> ProgramSource:
    with activity("Opening the trajectory"):
        paths = [Path(name) for name in request.trajectory]
        trajectory = Trajectory(
            paths, request.begin, math.inf if request.end is None else request.end
        )
    with activity(f"Reading {request.topology}"):
        program = read(Path(request.topology), trajectory.timestep)
    require(
        request.temperature is None or not (trajectory.has_velocities or program.is_driven),
        "temperature: it stands in for velocities at equilibrium, but these frames have their own "
        "or are of a driven fluid",
    )
    snapshots = trajectory.frames(program.timestep)
    first = next(snapshots)

    def frame_of(snapshot: Snapshot) -> StoredFrame:
        cell = Cell(np.zeros(3), snapshot.edges, np.array(program.periodic))
        return StoredFrame(snapshot.step, snapshot.position, snapshot.velocity, cell=cell)

    source = ProgramSource(
        program,
        frame_of(first),
        trajectory.name,
        map(frame_of, itertools.chain([first], snapshots)),
        rounding=first.rounding,
        temperature=request.temperature or program.temperature,
        fluid=request.fluid,
        changes={"grid.interaction_every": 1} | request.changes,
        progress=progress,
    )
    if request.end is None and (count := trajectory.count()) is not None:
        source.frames = source.frames._replace(length=count - trajectory.read + 1)
    return source


class _Analysis:
    """Measures the frames, and saves its progress now and then if it has `checkpoints`."""

    def __init__(
        self, source: ProgramSource, earlier: Progress | None, checkpoints: _Checkpoints | None
    ) -> None:
        start = fresh_start(source.subject)
        if earlier is not None:
            assert earlier.record.grid is not None
            start = start._replace(grid=earlier.record.grid, blocks=earlier.blocks)
            source.bookmark = earlier.bookmark
        self.source = source
        with activity("Proving the forces"):
            self.observation = Observation(source, start)
        self._checkpoints = checkpoints
        self._stopper = Stopper(float("inf"))
        self._saved_at = time.monotonic()

    def save(self, record: Record) -> None:
        if self._checkpoints is not None:
            bookmark = self.source.observer.bookmark()
            progress = Progress(record, self.observation.recorder.blocks, bookmark)
            self._checkpoints.save(bookmark.findings.frames + record.is_finished, progress)
        self._saved_at = time.monotonic()

    def _save_unfinished(self) -> None:
        self.source.observer.close_block()
        self.save(replace(self.observation.record(), is_finished=False))

    def _play_with_checkpoints(self, checkpoints: _Checkpoints) -> None:
        try:
            with self._stopper.catching_signals():
                self.source.play(self._after_frame)
        except InputError as error:
            if not (frames := self.source.observer.checks.frames):
                raise
            self._save_unfinished()
            raise InputError(
                f"{error}\nThe first {frames:,} frame(s) are kept. For their results, run jaxmop "
                f"report {checkpoints.folder.parent}"
            ) from None

    def _after_frame(self, steps: int) -> bool:
        waited = time.monotonic() - self._saved_at
        self._stopper.seconds_at_stake = waited
        if self._stopper.after_chunk(0.0, 0.0) or waited > SECONDS_BETWEEN_CHECKPOINTS:
            self._save_unfinished()
            self._stopper.raise_if_signalled()
        return False

    def run(self) -> Record:
        if self._checkpoints is None:
            self.source.play(lambda _: False)
        else:
            self._play_with_checkpoints(self._checkpoints)
        self.source.observer.close_block()
        with activity("Proving the forces in the last frame"):
            self.source.prove_last_frame()
        return self.observation.record()


def analyse(request: Request, read: Reader, progress: bool) -> Record:
    """Return the record of all frames, and store nothing."""
    settings_of(1.0, request.changes)
    return noting_warnings(lambda: _Analysis(_source(request, read, progress), None, None).run())


def analyse_in(directory: Directory, request: Request, read: Reader, progress: bool) -> Record:
    """Return the record of all frames. If the directory holds some of them, go on from there."""
    settings_of(1.0, request.changes)
    for name in (*request.trajectory, request.topology):
        require(Path(name).is_file(), f"Cannot read {name}: there is no such file")
    checkpoints = _Checkpoints(directory.checkpoints)
    is_begun = directory.analysis.exists() and bool(checkpoints.steps())
    if is_begun:
        require(
            directory.analysis.read_text() == request.text(),
            f"{directory.path} holds an analysis of other files, or with other options. Choose "
            "another --out.",
        )
    elif not directory.analysis.exists():
        directory.require_free(None)
    analysis: _Analysis | None = None
    with ExitStack() as lock:

        def measure() -> Record:
            nonlocal analysis
            source = _source(request, read, progress)
            analysis = _Analysis(source, earlier, checkpoints)
            if not is_begun:  # only now, so that bad input leaves no directory
                lock.enter_context(directory.running())
                require(not checkpoints.steps(), f"{directory.path} has been taken meanwhile")
                write_atomically(directory.analysis, request.text())
                directory.bind(source.subject.settings)
            return analysis.run()

        earlier = None
        if is_begun:
            lock.enter_context(directory.running())
            earlier = checkpoints.latest()
        if earlier is not None and earlier.record.is_finished:
            return earlier.record
        record = noting_warnings(measure)
        assert analysis is not None
        analysis.save(record)
    return record
