"""Sparing a short stage the optimisation that would take longer than it saves."""

from collections.abc import Sequence

from jaxmop.engines.native.run.plan import Plan
from jaxmop.engines.native.run.progress import Progress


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
