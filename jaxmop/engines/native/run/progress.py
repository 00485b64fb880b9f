"""All that the future of a run depends on. It lives on the host and is never changed in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmop.analysis.record import Provenance
from jaxmop.engines.native.md.system import State
from jaxmop.measure.blocks import Blocks
from jaxmop.measure.follow import GridFrame
from jaxmop.mop.grid import Grid
from jaxmop.space.layout import Layout
from jaxmop.topology.structure import Structure


@dataclass(frozen=True)
class Member:
    """One simulation. A plain run has one member; a sweep advances many in step."""

    state: State
    history: tuple[Blocks, ...] = ()  # gauge signals, for each stage begun
    sums: Blocks | None = None  # of the measured stage
    frame: GridFrame | None = None
    settled_gap: float | None = None  # from the piston stage just ended
    failure: str | None = None
    momenta: np.ndarray | None = None  # the latest records of the fluid's whole momentum


class Trajectory(NamedTuple):
    """How much of the trajectory file belongs to the steps done, and the z range in its frames."""

    size: int
    bounds: tuple[float, float]


@dataclass(frozen=True)
class Progress:
    members: tuple[Member, ...]
    layout: Layout
    stage: int = 0
    step: int = 0  # within the stage
    peak: np.ndarray | None = None  # list sizes needed since the layout was last reviewed
    grid: Grid | None = None
    trajectory: Trajectory | None = None
    # A run that ends inside a chunk keeps its last whole chunk too. An extension goes on from
    # there, and so is identical to a run that was that long from the start. A stage that is too
    # short to be optimised keeps its beginning instead, since optimised code rounds differently.
    rewind: "Progress | None" = None
    spared: tuple[tuple[int, int], ...] = ()  # stages that `until` ended early, and by how much
    steady: tuple[int, ...] = ()  # the members found steady in this stage

    @property
    def alive(self) -> list[int]:
        return [k for k, member in enumerate(self.members) if member.failure is None]

    def length(self, stage: int, planned: int) -> int:
        """Return a stage's steps. An extension of one that ended early adds to where it ended."""
        return planned - dict(self.spared).get(stage, 0)


class ForkPoint(NamedTuple):
    """How a run has become several replicas."""

    steps: int  # for which each runs on its own before it measures
    settings: str  # as TOML: those that the user gave, from which the replicas' follow


@dataclass(frozen=True)
class Saved:
    """What a checkpoint of a run holds."""

    settings: tuple[str, ...]  # as TOML, for each member
    structure: Structure
    progress: Progress
    first_settings: str  # of the first member, before any extension
    fingerprints: Mapping[str, Sequence[float]]  # by which a user's potentials are recognised
    trees: Mapping[str, Any]  # the arrays in the pytrees among their parameters
    provenance: Provenance
    fork: ForkPoint | None = None
    parts: tuple[int, ...] = ()  # the members whose sums are stored apart
    changing_forces: tuple[str, ...] = ()  # the user's external forces that depend on the time
