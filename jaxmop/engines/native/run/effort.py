"""Sparing a stage the compilation that would take longer than it saves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmop.engines.native.md.system import System
from jaxmop.engines.native.run.plan import Plan
from jaxmop.engines.native.run.progress import Progress

# An idle thermostat takes about 30 ns for each atom and step, and a compilation several seconds.
_MOST_IDLE_ATOM_STEPS = 100_000_000


def is_short(plans: Sequence[Plan], progress: Progress) -> bool:
    """Return True if the present stage has so little to do that optimising would not pay.

    That is decided as the stage begins. A short one keeps that beginning as its `rewind`.
    """
    start = progress if progress.step == 0 else progress.rewind
    if start is None or start.step > 0:
        return False
    stage = plans[0].stages[progress.stage]
    if stage.branch_steps or any(each.listing == "edges" for each in stage.system.interactions):
        return False  # the lists do not tell their cost
    steps = stage.steps * len(plans)
    return start.layout.is_little_work(steps, stage.system.atoms * steps)


def like_earlier_stage(plan: Plan, number: int, system: System) -> System:
    """Return a stage's system with an idle thermostat, if it then shares an earlier program."""
    stage = plan.stages[number]
    is_cheap = stage.steps * system.fluid_atoms <= _MOST_IDLE_ATOM_STEPS
    if system.thermostat is not None or stage.measure or not is_cheap:
        return system
    for earlier in plan.stages[:number]:
        if (thermostat := earlier.system.thermostat) is not None:
            return replace(
                system, thermostat=replace(thermostat, rate=np.zeros_like(thermostat.rate))
            )
    return system
