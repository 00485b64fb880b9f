"""Measuring trajectories that another program has made."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxmop.activity import activity, before_exit
from jaxmop.analysis.record import Record
from jaxmop.api.result import Result
from jaxmop.api.simulate import PathLike
from jaxmop.engines.trajectory.stored_frames import of_dumps, of_frames
from jaxmop.errors import InputError
from jaxmop.formats import trajectories
from jaxmop.formats.lammps.dump import find_dumps
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.settings import rules, units
from jaxmop.settings.given_atoms import box_of
from jaxmop.settings.load import Source, differences, load_settings
from jaxmop.settings.schema import Settings
from jaxmop.sources import stored_run
from jaxmop.sources.frames import Frames, noting_warnings
from jaxmop.store.checkpoint import RecordCheckpoints
from jaxmop.store.directory import Directory
from jaxmop.topology.from_settings import Potentials


def analyze(
    trajectory: PathLike | Sequence[PathLike],
    config: Source | None = None,
    out: PathLike | None = None,
    *,
    script: PathLike | None = None,
    topology: PathLike | None = None,
    begin: str | None = None,
    end: str | None = None,
    temperature: str | None = None,
    fluid: str | None = None,
    variables: Mapping[str, Any] | None = None,
    set: Mapping[str, Any] | None = None,
    potentials: Potentials | None = None,
    progress: bool = False,
) -> Result:
    r"""Measure the fields of a trajectory of LAMMPS, GROMACS or OpenMM, a frame at a time.

    Args:
        trajectory: A LAMMPS text dump, which may be compressed; a pattern such as `"dump.*.gz"`;
            or several. With a `topology`, one or more `.trr`, `.xtc` or `.dcd` files. They are
            read in the order of their steps.
        config: Settings with `timestep`, `lammps_units`, the species with their `lammps_type`,
            the pairs and the grid.
        out: A directory for the results. Without it nothing is written.
        script: In place of `config`, the LAMMPS script that wrote the dumps. Its runs are skipped.
        topology: In place of `config`, the `.tpr` of a GROMACS run, or the `.xml` of a serialised
            OpenMM `System`. If `out` holds a part of this analysis, it goes on from there.
        begin: With `topology`, the time of the first frame to use, such as `"10 ns"`.
        end: Likewise, that of the last.
        temperature: With `topology` and frames without velocities, that of the equilibrium, such
            as `"300 K"`. By default it is the thermostat's, if the topology tells it.
        fluid: The atoms whose inner forces are the stress. With `script`, groups or types. With
            `topology`, a selection of MDAnalysis; by default the molecules that are neither frozen
            nor restrained.
        variables: With `script`, values as for LAMMPS's `-var`.
        set: New values for dotted keys of `config`. Without that, for `grid.*` and `precision`.
        potentials: With `config`, custom potentials, as in `simulate`.
        progress: Whether to show progress on standard error.

    Returns:
        The fields and the summary.

    Example:
        >>> with open("two.lammpstrj", "w") as dump:  # two argon atoms that fly side by side
        ...     for step in range(10):
        ...         x = 4.4 + 0.01 * step
        ...         print("ITEM: TIMESTEP", step, "ITEM: NUMBER OF ATOMS", 2, sep="\n", file=dump)
        ...         print("ITEM: BOX BOUNDS pp pp pp", *["0 35.6"] * 3, sep="\n", file=dump)
        ...         print("ITEM: ATOMS id type x y z", file=dump)
        ...         print(f"1 1 {x} 10 10", f"2 1 {x} 10 25", sep="\n", file=dump)
        >>> metal = {"lammps_units": "metal", "species.argon.lammps_type": 1}
        >>> result = jaxmop.analyze("two.lammpstrj", "bulk", set=metal)
        >>> print(f"{result.fields['cells']['density'].mean():.2f} kg/m³")
        2.94 kg/m³
    """
    if isinstance(trajectory, str | os.PathLike):
        trajectory = [trajectory]
    if topology is not None:
        rules.require(
            not (config or script or variables or potentials),
            "topology: it has the forces, so give no config, script, variables or potentials",
        )
        request = stored_run.Request(
            trajectory=[str(Path(path).expanduser()) for path in trajectory],
            topology=str(Path(topology).expanduser()),
            fluid=fluid,
            begin=_quantity("begin", begin, units.TIME) or 0.0,
            end=_quantity("end", end, units.TIME),
            temperature=_quantity("temperature", temperature, units.TEMPERATURE),
            changes=dict(set or {}),
        )
        return analyze_run(request, None if out is None else Directory(Path(out)), progress)
    rules.require(not (begin or end or temperature), "begin, end and temperature need a topology")
    for path in trajectory:
        rules.require(
            Path(path).suffix not in trajectories.SUFFIXES,
            f"{path}: give its topology, which is GROMACS's .tpr or OpenMM's serialised System",
        )
    paths = find_dumps(trajectory)
    rules.require((config is None) != (script is None), "Give either config or script")
    if script is not None:
        from jaxmop.engines.lammps.dumps_by_script import of_script

        if fluid is None or potentials:
            raise InputError("script: it needs fluid, the name of a group, and no potentials")
        measure = partial(
            of_script, paths, Path(script), fluid, set or {}, variables or {}, progress
        )
        return _measure_and_store(None, out, measure)
    rules.require(not (fluid or variables), "fluid and variables are only for a script")
    assert config is not None
    settings = analysis_settings(config, set)
    rules.check_lammps(settings)
    measure = partial(of_dumps, paths, settings, potentials, progress)
    return _measure_and_store(settings, out, measure)


def _quantity(name: str, text: str | None, kind: units.Kind) -> float | None:
    if text is None:
        return None
    try:
        value = float(units.parse(text, kind))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    rules.require(value > 0 or (value == 0 and kind is units.TIME), f"{name}: must be above zero")
    return value


def _reader(topology: Path) -> stored_run.Reader:
    """Return what reads this kind of topology. Each needs packages that are optional."""
    rules.require(
        topology.suffix in (".tpr", ".xml"),
        f"{topology}: expected the .tpr of GROMACS, or the .xml of a serialised OpenMM System",
    )
    trajectories.require_mdanalysis("gromacs" if topology.suffix == ".tpr" else "openmm")
    if topology.suffix == ".tpr":
        from jaxmop.engines.gromacs.program import read
    else:
        rules.require(find_spec("openmm"), 'This needs OpenMM: pip install "jaxmop[openmm]"')
        from jaxmop.engines.openmm.program import read  # type: ignore[assignment]
    return read


def analyze_run(request: stored_run.Request, directory: Directory | None, progress: bool) -> Result:
    """Measure a trajectory of GROMACS or OpenMM, or go on with it."""
    rules.require(request.trajectory, "trajectory: give at least one file")
    read = _reader(Path(request.topology))
    if directory is None:
        return Result(stored_run.analyse(request, read, progress))
    result = Result(stored_run.analyse_in(directory, request, read, progress))
    with directory.reporting():
        result.save(directory.path)
    return result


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
        frames: Arrays `[atoms, 3]` in nm, or tuples of those and velocities in nm/ps.
        config: Settings with `timestep`, the species, the pairs and the grid.
        out: A directory for the results. Without it nothing is written.
        box: Three lengths from the origin, or three (low, high) pairs, in nm.
        periodic: Whether each axis is periodic.
        species: Each atom's species by name. It is not needed if there is only one.
        every: The number of time steps between frames.
        set: New values for dotted keys of `config`.
        potentials: Custom potentials, as in `simulate`.
        progress: Whether to show progress on standard error.

    Returns:
        The fields and the summary.

    Example:
        >>> start = np.array([[0.44, 1.0, 1.0], [0.44, 1.0, 2.5]])  # two argon atoms
        >>> frames = [start + [0.001 * step, 0, 0] for step in range(10)]  # 5 fs apart
        >>> result = jaxmop.analyze_frames(frames, "bulk", box=[3.56, 3.56, 3.56])
        >>> print(f"{result.fields['x_faces']['velocity'].sel(component='x').max():.0f} m/s")
        200 m/s
    """
    settings = analysis_settings(config, set)
    container = box_of(box, periodic)
    rules.require(
        isinstance(every, int) and every > 0,
        f"every: expected a whole number of steps, got {every!r}",
    )
    kinds = species_indices(species, list(settings.species))
    snapshots = _snapshots(frames, every, None if kinds is None else len(kinds))
    first = next(snapshots, None)
    if first is None:
        raise InputError("frames: there are none")
    atoms = first.position.shape[1]
    if kinds is None:
        kinds = np.zeros(atoms, int)
    ids = np.arange(1, atoms + 1)
    source = Frames("frames", container, ids, kinds, itertools.chain([first], snapshots))
    measure = partial(of_frames, source, settings, None, potentials, progress)
    return _measure_and_store(settings, out, measure)


def _measure_and_store(
    settings: Settings | None, out: PathLike | None, measure: Callable[[], Record]
) -> Result:
    """Call `measure` once the directory is known to be free, and store the record there."""
    directory = None if out is None else Directory(Path(out))
    if directory is not None:
        # The directory's config.toml may be the very file that the user gave.
        if (
            settings
            and directory.config.exists()
            and not differences(analysis_settings(directory.config), settings)
        ):
            settings = directory.settings()
        directory.require_free(settings)
    with (
        activity("Reading the system"),
        before_exit(lambda: "An analysis is stored only at its end, so nothing is kept."),
    ):
        record = noting_warnings(measure)
    result = Result(record)
    if directory is not None:
        with directory.running():
            directory.claim(settings or result.settings)
            RecordCheckpoints(directory.checkpoints).save(0, record)
            with directory.reporting():
                result.save(directory.path)
    return result


def analysis_settings(config: Source, changes: Mapping[str, Any] | None = None) -> Settings:
    """Load settings that sample every frame, unless they state an interval themselves."""
    settings = load_settings(config, changes)
    rules.check_for_analysis(settings)
    grid = config.grid if isinstance(config, Settings) else settings.grid
    states_interval = grid is not None and "interaction_every" in grid.model_fields_set
    if states_interval or "grid.interaction_every" in (changes or {}):
        return settings
    return load_settings(settings, {"grid.interaction_every": 1})


def species_indices(
    species: Sequence[str] | None, names: list[str]
) -> Int[np.ndarray, " atoms"] | None:
    """Return the place of each atom's species among `names`, or None if all are of the only one."""
    if species is None:
        rules.require(len(names) == 1, "species: give each atom's, as there are several")
        return None
    for name in dict.fromkeys(species):
        rules.require(
            name in names,
            f'species: the settings have no "{name}". {rules.nearest(str(name), names)}',
        )
    return np.array([names.index(name) for name in species])


def _snapshots(
    frames: Iterable[ArrayLike | tuple[ArrayLike, ArrayLike]], every: int, atoms: int | None
) -> Iterator[StoredFrame]:
    """Check each frame, and yield it as `[3, atoms]`. The first may set the number of atoms."""
    for number, frame in enumerate(frames):
        parts = frame if isinstance(frame, tuple) else (frame,)
        arrays = [np.array(part, float).T for part in parts]
        position = arrays[0]
        if not atoms:
            atoms = position.shape[-1] if position.ndim else 0
        is_valid = len(arrays) <= 2 and all(
            array.shape == (3, atoms) and np.isfinite(array).all() for array in arrays
        )
        rules.require(
            is_valid,
            f"Frame {number + 1}: expected finite positions of shape ({atoms}, 3), or a tuple of "
            f"those and velocities; got {position.shape[::-1]}",
        )
        velocity = arrays[1] if len(arrays) > 1 else None
        yield StoredFrame(number * every, position, velocity)
