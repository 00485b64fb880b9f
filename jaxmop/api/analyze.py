"""Fields from trajectories that something else has made."""

import itertools
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmop.api.result import Result
from jaxmop.api.simulate import PathLike
from jaxmop.errors import InputError, JaxmopWarning
from jaxmop.forces.box import Box
from jaxmop.jobs.start import provenance
from jaxmop.lammps.data import read_data
from jaxmop.lammps.dump import read_dump
from jaxmop.lammps.importing import arrange, species_of
from jaxmop.md.system import State
from jaxmop.measure.frames import FrameAnalyser, Snapshot
from jaxmop.run.display import Display
from jaxmop.run.progress import Member, Progress, Saved
from jaxmop.settings import rules
from jaxmop.settings.assemble import Assembler, Potentials, sampling
from jaxmop.settings.load import Source, load_settings, to_toml
from jaxmop.settings.schema import Settings
from jaxmop.store.checkpoint import Checkpoints
from jaxmop.store.directory import Directory


def _measure(
    settings: Settings,
    source: str,
    box: Box,
    ids: np.ndarray,
    species: np.ndarray,
    frames: Iterable[Snapshot],
    potentials: Potentials | None,
    progress: bool,
) -> Saved:
    data = read_data(Path(settings.data.file), settings) if settings.data else None
    structure, order = arrange(settings, box, ids, species, data)
    system, grid = Assembler(settings, structure, potentials).system(), sampling(settings)
    assert grid is not None
    analyser = FrameAnalyser(system, float(system.timestep), grid.probe(grid.grid(box)), source)
    dtype, display = system.masses.dtype, Display(progress)
    steps: list[int] = []  # the first and the last

    def arranged() -> Iterator[Snapshot]:
        printed, corner = time.monotonic(), np.array(box.lower)[:, None]
        for step, position, velocity in frames:
            steps[1:] = [step]
            if time.monotonic() - printed > 10:
                display.say(f"frame {analyser.frames:,}, step {step:,}")
                printed = time.monotonic()
            outside = np.floor((position - corner) / np.array(box.length)[:, None]) * box.period
            yield Snapshot(
                step,
                (position - outside)[:, order].astype(dtype),
                None if velocity is None else velocity[:, order].astype(dtype),
            )

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxmopWarning)
        analyser.consume(arranged())
    assert analyser.last is not None and analyser.layout is not None
    blocks, doubts = analyser.finish()
    doubts = [str(w.message) for w in caught if w.category is JaxmopWarning] + doubts
    for doubt in doubts:
        warnings.warn(doubt, JaxmopWarning, stacklevel=4)
    state = State(analyser.last.position, np.zeros((3, 0)), None, None, np.zeros((), np.int32))
    notes = {
        "kind": "analysis",
        "span": (steps[-1] - steps[0]) * settings.timestep,
        "warnings": doubts,
    }
    found = Progress((Member(state, sums=blocks),), analyser.layout, grid=analyser.probe.grid)
    return Saved((to_toml(settings),), structure, found, notes | provenance())


def _analyse(settings: Settings, out: PathLike | None, *source: Any) -> Result:
    rules.check_for_analysis(settings)
    directory = None if out is None else Directory(Path(out))
    if directory is not None:
        directory.require_free(settings)
    saved = _measure(settings, *source)
    result = Result(saved)
    if directory is not None:
        with directory.running():
            directory.claim(settings)
            Checkpoints(directory.checkpoints).save(0, saved)
            result.save(directory.path)
    return result


def analyze(
    trajectory: PathLike,
    config: Source,
    out: PathLike | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    potentials: Potentials | None = None,
    progress: bool = False,
) -> Result:
    """Measure the fields of a LAMMPS text dump, which may be gzipped, a frame at a time.

    `config` gives `timestep`, `lammps_units`, the species with their `lammps_type`, the pairs
    and the grid. The other arguments are those of `simulate`.
    """
    settings = load_settings(config, set)
    rules.check_lammps(settings)
    dump = read_dump(Path(trajectory), settings)
    first = next(dump)
    frames = (Snapshot(f.step, f.position, f.velocity) for f in itertools.chain([first], dump))
    return _analyse(
        settings,
        out,
        str(trajectory),
        first.box,
        first.ids,
        species_of(settings, first.types),
        frames,
        potentials,
        progress,
    )


def _snapshots(frames: Iterable[Any], every: int, atoms: int | None) -> Iterator[Snapshot]:
    for number, frame in enumerate(frames):
        parts = [
            np.array(part, float).T for part in (frame if isinstance(frame, tuple) else (frame,))
        ]
        atoms = atoms or (parts[0].shape[-1] if parts[0].ndim else 0)
        sound = len(parts) <= 2 and all(
            part.shape == (3, atoms) and np.isfinite(part).all() for part in parts
        )
        rules.require(
            sound,
            f"Frame {number + 1}: expected finite positions of shape ({atoms}, 3), or a tuple of "
            f"those and velocities; got {parts[0].shape[::-1]}",
        )
        yield Snapshot(number * every, parts[0], parts[1] if len(parts) > 1 else None)


def analyze_frames(
    frames: Iterable[ArrayLike | tuple[ArrayLike, ArrayLike]],
    config: Source,
    out: PathLike | None = None,
    *,
    box: ArrayLike,
    periodic: Sequence[bool] = (True, True, True),
    species: Sequence[str] | None = None,
    every: int = 1,
    set: Mapping[str, Any] | None = None,
    potentials: Potentials | None = None,
    progress: bool = False,
) -> Result:
    """Measure the fields of any sequence of positions.

    Args:
        frames: arrays `[atoms, 3]` in nm, or tuples of those and velocities in nm/ps.
        config: `timestep`, the species, the pairs and the grid.
        box: three lengths from the origin, or three (low, high) pairs, in nm.
        periodic: for each axis.
        species: each atom's species by name; not needed if there is only one.
        every: the number of time steps between frames.
    """
    settings, bounds = load_settings(config, set), np.asarray(box, float)
    bounds = np.stack([0 * bounds, bounds], axis=1) if bounds.shape == (3,) else bounds
    sound = bounds.shape == (3, 2) and np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()
    rules.require(
        sound and len(periodic) == 3,
        "box: expected three lengths or three (low, high) pairs in nm, and three periodic flags",
    )
    rules.require(
        isinstance(every, int) and every > 0,
        f"every: expected a whole number of steps, got {every!r}",
    )
    names = list(settings.species)
    rules.require(
        species is not None or len(names) == 1, "species: give each atom's, as there are several"
    )
    for name in dict.fromkeys(() if species is None else species):
        rules.require(
            name in names,
            f'species: the settings have no "{name}". {rules.nearest(str(name), names)}',
        )
    snapshots = _snapshots(frames, every, None if species is None else len(species))
    first = next(snapshots, None)
    if first is None:
        raise InputError("frames: there are none")
    atoms = first.position.shape[1]
    kinds = (
        np.zeros(atoms, int)
        if species is None
        else np.array([names.index(name) for name in species])
    )
    container = Box(
        tuple(bounds[:, 0].tolist()),
        tuple(np.diff(bounds)[:, 0].tolist()),
        tuple(map(bool, periodic)),
    )
    return _analyse(
        settings,
        out,
        "frames",
        container,
        np.arange(1, atoms + 1),
        kinds,
        itertools.chain([first], snapshots),
        potentials,
        progress,
    )
