"""What a compiled chunk is made from, what it carries along, and what it hands back."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from jaxmop.arrays import AnyArray
from jaxmop.engines.native.md.health import Health
from jaxmop.engines.native.md.system import State
from jaxmop.engines.native.run import gauges, responses
from jaxmop.measure import every_step
from jaxmop.measure.follow import GridFrame
from jaxmop.measure.probe import Probe, Tally
from jaxmop.space.layout import Layout

Counter = Int[Array, ""]


@dataclass(frozen=True)
class Program:
    """All that is fixed at compilation, besides the structure of the system."""

    layout: Layout
    probe: Probe | None = None
    record_every: int = 0  # steps between trajectory frames
    record_slots: int = 0
    momentum_every: int = 0  # steps between records of the fluid's whole momentum
    momentum_slots: int = 0
    slopes: tuple[str, ...] = ()  # parameters in which the energy's slope is sampled
    responses: tuple[str, ...] = ()  # those of them to which the sums' response is sampled too
    branch_steps: int = 0  # of the short trajectories that give the response of friction
    follower: Probe | None = None  # in place of `probe`: it only keeps its moving grid centred
    is_short: bool = False  # whether it has so little to do that optimising it would not pay


class Outcome(NamedTuple):
    """What a chunk hands to the host."""

    state: State
    frame: GridFrame | None  # of a grid that moves
    health: Health
    signals: dict[str, Float[AnyArray, "..."]]  # of the whole system, from `gauges`
    sums: dict[str, Float[AnyArray, "..."]]  # the arrays of `mop.sums.Sums`, if it measured
    recording: Float[AnyArray, "slots 2 3 atoms"] | None  # a `snapshot` in each slot
    momenta: Float[AnyArray, "slots 3"] | None = None  # of the whole fluid
    solids: dict[str, Float[AnyArray, "..."]] | None = None  # as in `solid_sums`


class Carry(NamedTuple):
    """What one step hands to the next: the state, and what each observer has gathered."""

    state: State
    done: Counter  # the steps taken in this chunk
    readings: gauges.Readings
    solids: dict[str, Array]  # as in `solid_sums`
    slopes: dict[str, Float[Array, " numbers"]]
    tally: Tally | None  # the sums of the Method of Planes
    cell_forces: every_step.CellForces | None
    recording: Float[Array, "slots 2 3 atoms"] | None
    momenta: Float[Array, "slots 3"] | None
    frame: GridFrame | None  # of the `follower`
    responses: "responses.Responses | None"
