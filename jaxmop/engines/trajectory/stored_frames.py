"""The analysis of dumps and arrays with the forces that the settings give."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxmop.analysis.record import Record
from jaxmop.errors import JaxmopWarning
from jaxmop.formats.lammps.data import DataFile
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.settings.schema import Settings
from jaxmop.sources.frames import Frames, FrameSource, open_dumps
from jaxmop.sources.observation import measure
from jaxmop.sources.source import Subject
from jaxmop.topology.conditions import NO_THERMOSTAT, Conditions
from jaxmop.topology.from_files import arrange, load_data
from jaxmop.topology.from_settings import Potentials, topology_of

# The settings of an analysis say nothing of what acted on the fluid.
_UNSTATED = Conditions(
    dimensions=3,
    thermostat=NO_THERMOSTAT,
    is_dragged=False,
    drag_in_wall_force=False,
    has_uneven_force=False,
    is_changing=False,
    flow_axis=None,
    channel=None,
    atomless_walls=(),
    walls_in_stress=False,
)


def _warn_of_absent_species(settings: Settings, frames: Frames) -> None:
    for k, name in enumerate(settings.species):
        if (frames.species == k).any():
            continue
        lack = "its forces on the fluid are missing from the external force"
        if settings.is_fluid(name):
            lack = "its momentum and its forces on the other atoms are missing from the stress"
        warnings.warn(
            f'{frames.name} has no atoms of species "{name}". If any were left out, {lack}.',
            JaxmopWarning,
            stacklevel=2,
        )


def subject_of(
    frames: Frames,
    first: StoredFrame,
    settings: Settings,
    data: DataFile | None,
    potentials: Potentials | None,
) -> tuple[Subject, Int[np.ndarray, " atoms"]]:
    """Return what the first frame shows, and the order in which its structure takes the atoms."""
    data = data or (load_data(settings) if settings.data else None)
    structure, order = arrange(settings, frames.box, frames.ids, frames.species, data)
    _warn_of_absent_species(settings, frames)
    topology = topology_of(settings, structure, dict(potentials or {}))
    topology = replace(topology, strain=first.strain)
    return Subject.of(settings, structure, topology, _UNSTATED, first.position[:, order]), order


def of_frames(
    frames: Frames,
    settings: Settings,
    data: DataFile | None,
    potentials: Potentials | None,
    progress: bool,
) -> Record:
    first, frames = frames.peek()
    subject, order = subject_of(frames, first, settings, data, potentials)
    return measure(FrameSource(subject, frames, order, progress))


def of_dumps(
    paths: Sequence[Path], settings: Settings, potentials: Potentials | None, progress: bool
) -> Record:
    data = load_data(settings) if settings.data else None
    frames = open_dumps(paths, settings, data.labels["atom"] if data else {})
    return of_frames(frames, settings, data, potentials, progress)
