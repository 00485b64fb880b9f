"""The one way from a source to a record: Source → observer → Recorder → Record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmop.analysis.record import Provenance, Record, StageHistory
from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.measure import regrid
from jaxmop.measure.blocks import ERROR_BLOCKS, Blocks
from jaxmop.measure.cadence import is_due
from jaxmop.measure.faces import sampling
from jaxmop.measure.follow import layered_species
from jaxmop.measure.memory import require_room_for_windows
from jaxmop.measure.probe import Probe
from jaxmop.measure.recorder import Recorder
from jaxmop.mop.grid import Grid
from jaxmop.runtime.programs import make_room
from jaxmop.settings.load import to_toml
from jaxmop.settings.rules import require
from jaxmop.settings.targets import target_of
from jaxmop.sources.source import PlayedSource, Source, Subject

_IMPRECISE = "The steps came to an end without reaching the errors that were asked for."


class Start(NamedTuple):
    """What a measurement begins with."""

    grid: Grid
    followed: int | None  # the species that the grid follows, if not the whole fluid
    blocks: Blocks  # which are empty, unless an earlier measurement goes on


def fresh_start(subject: Subject) -> Start:
    wanted = sampling(subject.settings)
    assert wanted is not None, "a subject's settings have faces"
    structure = subject.structure
    fluid = subject.position[:, : structure.fluid_atoms]
    followed = None
    if wanted.follow is not None:
        require(structure.box.periodic[wanted.follow], "grid.follow: the axis must be periodic")
        followed = layered_species(structure.box, wanted.follow, fluid, structure.sheet_species)
    grid = regrid.covering(subject.arrangement.grid(wanted), fluid)
    blocks = wanted.empty_blocks(1, ERROR_BLOCKS)
    if (windows := blocks.windows) is not None and windows.phases:
        cells = grid.size * len(subject.field.fluids)
        require_room_for_windows(windows, windows.steps * windows.phases * windows.limit, cells)
    return Start(grid, followed, blocks)


def probe_of(subject: Subject, start: Start) -> Probe:
    wanted = sampling(subject.settings)
    assert wanted is not None
    probe = wanted.probe(start.grid)
    follows_solid = probe.following is not None and probe.following.what == "solid"
    is_led = follows_solid or start.followed is not None
    return replace(probe, followed=start.followed, is_led=is_led)


class Observation:
    """A source that is being measured. All its processes make the same calls."""

    def __init__(self, source: Source, start: Start | None = None) -> None:
        make_room()
        subject = source.subject
        start = start or fresh_start(subject)
        self.source = source
        self.recorder = Recorder(
            probe_of(subject, start), subject.arrangement.walls, start.blocks, team=source.team
        )
        self.observer = source.connect(self.recorder)

    def record(self) -> Record:
        """Return the record of the blocks that are closed. Only the leader's has the sums."""
        subject = self.source.subject
        recorder = self.recorder
        position = self.source.last_position()
        shift = None
        if (follow := recorder.probe.following) is not None and follow.what != "solid":
            fluid = position[:, : subject.structure.fluid_atoms]
            shift = recorder.grid_shift(subject.field, fluid, np.zeros((3, 0)))
        record = Record(
            command=self.source.command,
            settings_text=to_toml(subject.settings),
            structure=subject.structure,
            conditions=subject.conditions,
            stated_shape=None,
            position=position,
            grid_shift=shift,
            grid=recorder.grid,
            sums=recorder.blocks,
            history=(StageHistory("sample", recorder.history),),
            sampled_time=recorder.blocks.steps * subject.settings.timestep,
            is_finished=True,
            failure=None,
            route="segments",
            diagnostics=(),
            checks={},
            provenance=Provenance.here(),
        )
        return self.source.describe(record)

    def is_precise(self, until: Mapping[str, str]) -> bool:
        """Return True if the summary has reached these errors, such as `{"viscosity": "2 %"}`."""
        from jaxmop.analysis.measured import measurement_of  # slow to load, and most never ask
        from jaxmop.analysis.targets import verdict

        targets = {name: target_of(name, str(text)) for name, text in until.items()}
        record = self.record()

        def judge() -> bool:
            measurement = measurement_of(record)
            return measurement is not None and verdict(measurement, targets).reached

        return self.source.team.on_leader(judge)


def measure(source: PlayedSource, until: Mapping[str, str] | None = None) -> Record:
    """Measure all that the source has, or as much as reaches the errors in `until`."""
    observation = Observation(source)
    steps_before = 0
    is_reached = False

    def is_enough(steps: int) -> bool:
        nonlocal steps_before, is_reached
        if until and is_due(steps_before, steps):
            is_reached = observation.is_precise(until)
        steps_before = steps
        return is_reached

    source.play(is_enough)
    observation.observer.close_block()
    record = observation.record()
    if until and not is_reached:
        unmet = Diagnostic(Code.NOT_PRECISE, _IMPRECISE)
        return replace(record, diagnostics=(*record.diagnostics, unmet))
    return record
