"""How stages are cut into chunks, and how much effort their programs are worth.

Both depend only on the settings and the step, so a run that goes on repeats an undisturbed one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmop.device import Device
from jaxmop.engines.native.run.plan import Plan, Stage
from jaxmop.engines.native.run.progress import Progress
from jaxmop.measure.blocks import ERROR_BLOCKS

_ATOM_STEPS_PER_CHUNK = 10_000_000  # a second or two on a CPU
_RECORDED_ATOMS_PER_CHUNK = 1_000_000


def _doubled_up_to(length: int, limit: int) -> int:
    return length << max((limit // length).bit_length() - 1, 0)


@dataclass(frozen=True)
class Chunks:
    """The chunks of members that advance together. `plans` has one entry for each."""

    plans: Sequence[Plan]
    device: Device

    def longest(self, stage: Stage) -> int:
        """Return the most steps that a chunk of this stage has."""
        plan = self.plans[0]
        atoms = stage.system.species[-1].stop
        fast = 30 if self.device.accelerator else 1
        # The replicas of one run are meant to have a device each, so their chunks stay long.
        limit = fast * _ATOM_STEPS_PER_CHUNK // (atoms * len(self.plans) // plan.forks)
        limit = int(np.clip(limit, 80, 2560))
        limit = min(limit, plan.checkpoint_every)
        if stage.record_every:
            limit = min(limit, stage.record_every * (_RECORDED_ATOMS_PER_CHUNK // atoms))
        return _doubled_up_to(plan.shortest_block, limit)

    def length(self, stage: Stage, step: int) -> int:
        """Return the steps of the chunk that begins at this step.

        Chunks start short and double with the error blocks, so that a short run has errors. None
        reaches into the next window of time.
        """
        plan = self.plans[0]
        block = _doubled_up_to(plan.shortest_block, 2 * step // ERROR_BLOCKS)
        length = min(block, self.longest(stage))
        if (window := plan.window_steps(stage)) is None:
            return length
        # Longer chunks end at multiples of their length, where the lists are reviewed.
        return min(length - step % length, window - step % window)

    def is_short(self, progress: Progress) -> bool:
        """Return True if the present stage has so little to do that optimising would not pay.

        That is decided as the stage begins. A short one keeps that beginning as its `rewind`.
        """
        start = progress if progress.step == 0 else progress.rewind
        if start is None or start.step > 0:
            return False
        stage = self.plans[0].stages[progress.stage]
        if stage.branch_steps or start.layout.live:  # the lists do not tell the cost of those
            return False
        if stage.may_end_early:  # repeated, it could end before the checkpoints that it has
            return False
        steps = stage.steps * len(self.plans)
        return start.layout.is_little_work(steps, stage.system.atoms * steps)

    def resumed(self, progress: Progress) -> Progress:
        """Return what a saved run goes on from: itself, or its `rewind` if it has been extended."""
        stage = self.plans[0].stages[progress.stage]
        if progress.rewind is None or progress.step >= progress.length(progress.stage, stage.steps):
            return progress
        step = 0
        while step < progress.step:
            step += self.length(stage, step)
        return progress if step == progress.step and self.is_short(progress) else progress.rewind
