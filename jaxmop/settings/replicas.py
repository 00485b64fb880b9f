"""The settings of each replica of a forked run."""

import math

import numpy as np

from jaxmop.settings.checks import require
from jaxmop.settings.load import load_settings
from jaxmop.settings.schema import Settings


def is_forked(settings: Settings) -> bool:
    return (settings.replicas or 1) > 1


def refuse_fork(settings: Settings, advice: str) -> None:
    """For all that is not a single run."""
    for key in ("replicas", "fork_after"):
        require(getattr(settings, key) is None, f"{key}: this setting is for a run. {advice}")


def share_of(settings: Settings) -> int:
    """The steps that each replica measures."""
    return math.ceil(settings.steps(settings.active_stages[-1].duration) / (settings.replicas or 1))


def of_replicas(settings: Settings, unmeasured: int) -> list[Settings]:
    """Each has its own seed, a stage of `unmeasured` steps before the last, and its share of that.

    Seeds are hashed, so that runs whose seeds are neighbours have no noise in common.
    """
    document, last = settings.to_document(), settings.active_stages[-1]
    place, names = settings.stage.index(last), {stage.name for stage in settings.stage}
    measured = document["stage"][place]
    measuring = ("measure", "until", "derivatives", "trajectory_every")
    forgetting = {key: value for key, value in measured.items() if key not in measuring}
    forgetting["name"] = next(
        n for k in range(len(names) + 1) if (n := "fork" + "_" * k) not in names
    )
    document["stage"][place : place + 1] = [
        stage | {"duration": f"{steps * settings.timestep:.15g} ps"}
        for stage, steps in ((forgetting, unmeasured), (measured, share_of(settings)))
    ]
    count = document.pop("replicas")
    document.pop("fork_after", None)
    seeds = np.random.SeedSequence(settings.seed).generate_state(count, np.uint64) >> np.uint64(1)
    first = load_settings(document)
    return [first.model_copy(update={"seed": int(seed)}) for seed in seeds]
