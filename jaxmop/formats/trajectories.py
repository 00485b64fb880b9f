"""The binary trajectories of GROMACS and OpenMM, read a frame at a time through MDAnalysis."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmop.errors import InputError, JaxmopWarning
from jaxmop.settings.checks import require

SUFFIXES = (".trr", ".xtc", ".dcd")
_LOOKED_AT = 25  # frames, to learn whether some have velocities


class Snapshot(NamedTuple):
    """One frame, in nm and ps."""

    step: int
    time: float
    edges: Float[np.ndarray, "3 3"]  # of the box, a column for each
    position: Float[np.ndarray, "3 atoms"]
    velocity: Float[np.ndarray, "3 atoms"] | None
    rounding: float  # the step to which the positions are rounded, or zero


def require_mdanalysis(extra: str) -> None:
    try:
        import MDAnalysis  # noqa: F401
    except ImportError:
        raise InputError(f'This needs MDAnalysis: pip install "jaxmop[{extra}]"') from None


def _columns(rows: np.ndarray) -> np.ndarray:
    return np.array(rows.T, float, order="C")


def _open(path: Path) -> Any:
    from MDAnalysis.lib.formats import libdcd, libmdaxdr

    kinds = {".trr": libmdaxdr.TRRFile, ".xtc": libmdaxdr.XTCFile, ".dcd": libdcd.DCDFile}
    return kinds[path.suffix.lower()](str(path))


def _of_xdr(path: Path) -> Iterator[Snapshot]:
    """Yield the frames of a .trr or an .xtc. MDAnalysis's readers would leave files beside it."""
    with _open(path) as file:
        for frame in file:
            if not getattr(frame, "hasx", True):
                continue
            velocity = _columns(frame.v) if getattr(frame, "hasv", False) else None
            precision = getattr(frame, "prec", 0)
            rounding = 1 / precision if precision > 0 and len(frame.x) > 9 else 0.0
            box = _columns(frame.box)
            yield Snapshot(frame.step, frame.time, box, _columns(frame.x), velocity, rounding)


def _of_dcd(path: Path) -> Iterator[Snapshot]:
    from MDAnalysis.coordinates.DCD import DCDReader

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        reader = DCDReader(str(path))
    with reader:
        for frame in reader:
            require(frame.dimensions is not None, f"{path} has no periodic box")
            step = round(frame.time / frame.dt * reader.skip_timestep)
            edges = _columns(frame.triclinic_dimensions) / 10
            edges[abs(edges) < 1e-6] = 0
            yield Snapshot(step, frame.time, edges, _columns(frame.positions) / 10, None, 0.0)
        with _open(path) as file:
            spare = path.stat().st_size - file._header_size - file._firstframesize
            if spare % file._framesize:
                raise EOFError


def _whole_frames(path: Path) -> Iterator[Snapshot]:
    """Yield the frames up to any that cannot be read, and warn of that one."""
    frames = _of_dcd(path) if path.suffix.lower() == ".dcd" else _of_xdr(path)
    count = 0
    try:
        for frame in frames:
            count += 1
            yield frame
    except (OSError, EOFError):
        require(count, f"{path} has no whole frame. It is empty, cut off, or of another format.")
        warnings.warn(
            f"{path}: frame {count + 1:,} is cut off or damaged, so only the {count:,} before it "
            "are used.",
            JaxmopWarning,
            stacklevel=2,
        )
    require(count, f"{path} has no frame with positions")


def _first_frames(path: Path, count: int) -> Iterator[Snapshot]:
    with warnings.catch_warnings(), closing(_whole_frames(path)) as frames:  # type: ignore[type-var]
        warnings.simplefilter("ignore", JaxmopWarning)
        yield from itertools.islice(frames, count)


class Trajectory:
    """Files of one format that follow one another, from the time `begin` to the `end`.

    If each file counts its time from the same start, as OpenMM's do, they keep the given order.
    """

    def __init__(self, paths: Sequence[Path], begin: float, end: float = math.inf) -> None:
        for path in paths:
            require(path.is_file(), f"Cannot read {path}: there is no such file")
            require(
                path.suffix.lower() in SUFFIXES,
                f"{path}: with a topology, expected one of {', '.join(SUFFIXES)}",
            )
        require(len({path.suffix for path in paths}) == 1, "The files must be of one format")
        require(len({path.resolve() for path in paths}) == len(paths), "A file is given twice")
        firsts = {path: frame for path in paths for frame in _first_frames(path, 1)}
        roundings = {frame.rounding for frame in firsts.values()}
        require(len(roundings) == 1, "The files must have one precision")
        self._has_one_clock = len({frame.time for frame in firsts.values()}) == len(paths)
        self.paths = list(paths)
        if self._has_one_clock:
            self.paths.sort(key=lambda path: firsts[path].time)
        self.name = str(self.paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
        self.begin = begin
        self.end = end
        times = []
        steps = []
        self.has_velocities = False
        for frame in _first_frames(self.paths[0], _LOOKED_AT):
            times.append(frame.time)
            steps.append(frame.step)
            self.has_velocities |= frame.velocity is not None
        # The time step in ps, if the frames tell it.
        self.timestep = (times[-1] - times[0]) / (steps[-1] - steps[0]) if np.ptp(steps) else None
        self.read = 0  # frames so far, used or not

    def count(self) -> int | None:
        """Return how many frames the files have, if that can be told."""
        total = 0
        for path in self.paths:
            with suppress(OSError), _open(path) as file:
                total += len(file)
        return total or None

    def _in_sequence(self, timestep: float) -> Iterator[Snapshot]:
        """Yield the frames in rising steps. Where a file overlaps the one before, it gives way."""
        last = None  # as its file has it
        numbered = None  # the same, with the step and the time that it has among all
        steps = 1
        for path in self.paths:
            is_new_file = last is not None
            for frame in _whole_frames(path):
                self.read += 1
                if last is None or numbered is None:
                    yield (numbered := (last := frame))
                    continue
                if self._has_one_clock or not is_new_file:
                    steps = _steps_between(last, frame, timestep)
                if steps == 0 or (steps < 0 and is_new_file):
                    continue
                require(steps > 0, f"{path}: its time goes back at {frame.time:g} ps")
                is_new_file = False
                last = frame
                time = frame.time if self._has_one_clock else numbered.time + steps * timestep
                yield (numbered := frame._replace(step=numbered.step + steps, time=time))
            require(not is_new_file, f"{path} has only times that the files before it have too")

    def frames(self, timestep: float) -> Iterator[Snapshot]:
        """Yield the frames that are wanted. If some have velocities, only those are."""
        self.read = 0
        used = 0
        without_velocities = 0
        for frame in self._in_sequence(timestep):
            if frame.time > self.end + timestep / 2:
                break
            if frame.time < self.begin - timestep / 2:
                continue
            if self.has_velocities and frame.velocity is None:
                without_velocities += 1
                continue
            used += 1
            yield frame
        require(used, f"{self.name} has no frame from {self.begin:g} ps to {self.end:g} ps")
        if without_velocities:
            warnings.warn(
                f"{self.name}: {without_velocities:,} frames without velocities are left out.",
                JaxmopWarning,
                stacklevel=2,
            )


def _steps_between(first: Snapshot, second: Snapshot, timestep: float) -> int:
    """Return the steps between two frames. Tools that join files keep only the times in order."""
    steps = second.step - first.step
    elapsed = second.time - first.time
    round_off = 3e-7 * abs(second.time) + timestep / 2
    return steps if abs(steps * timestep - elapsed) < round_off else round(elapsed / timestep)
