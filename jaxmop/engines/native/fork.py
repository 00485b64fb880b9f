"""Forking a prepared run into replicas.

They share out its measuring stage. If that is followed in time, each runs the whole of it.
"""

import math
import tomllib
import warnings
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmop.engines.native.run.progress import ForkPoint, Saved
from jaxmop.errors import JaxmopWarning
from jaxmop.settings.load import load_settings, to_toml
from jaxmop.settings.replicas import in_whole_periods, is_forked, of_replicas, share_of
from jaxmop.settings.run_rules import follows_time
from jaxmop.settings.schema import Settings
from jaxmop.settings.water import spelt_out

FEWEST_STEPS = 2000  # in which chaos makes the nudge as large as the velocities, and more
_NUDGE = 1e-3  # of each velocity
_RELAXATIONS = 3  # relaxation times that a replica runs unmeasured
_WASTEFUL = 4  # unmeasured steps for each measured one
_MOST_UNMEASURED = 0.25  # of the time that a replica measures


def run_settings(saved: Saved) -> Settings:
    """Return the settings that the user gave, from which those of any replicas follow."""
    text = saved.settings[0] if saved.fork is None else saved.fork.settings
    return load_settings(tomllib.loads(text))


def nudged(
    velocity: Float[np.ndarray, "3 atoms"], mass: Float[np.ndarray, " atoms"], seed: int
) -> Float[np.ndarray, "3 atoms"]:
    """Return velocities with a small random change that keeps momentum and kinetic energy."""
    flow = (mass * velocity).sum(1, keepdims=True) / mass.sum()
    thermal = velocity.astype(float) - flow
    moved = thermal * (1 + _NUDGE * np.random.default_rng(seed).standard_normal(thermal.shape))
    moved -= (mass * moved).sum(1, keepdims=True) / mass.sum()
    scale = math.sqrt((mass * thermal**2).sum() / ((mass * moved**2).sum() or 1))
    return np.asarray(flow + scale * moved, velocity.dtype)


def _unmeasured_steps(saved: Saved, settings: Settings) -> int:
    """Return how many steps each replica runs on its own before it measures.

    Heat may take far longer than this to relax. The errors allow for that.
    """
    if settings.fork_after is not None:
        return settings.steps(settings.fork_after)
    relaxation = 0.0
    if history := saved.progress.members[0].history:
        from jaxmop.analysis.steady import relaxation_steps  # slow to load

        relaxation = relaxation_steps(history[-1])
    return max(
        FEWEST_STEPS, round(min(_RELAXATIONS * relaxation, _MOST_UNMEASURED * share_of(settings)))
    )


def warn_if_wasteful(settings: Settings) -> None:
    """Warn, before anything is run, of replicas that would run far longer than they measure."""
    if not is_forked(settings) or follows_time(settings):  # those need replicas however short
        return
    unmeasured = (
        FEWEST_STEPS if settings.fork_after is None else settings.steps(settings.fork_after)
    )
    if unmeasured <= _WASTEFUL * share_of(settings):
        return
    replicas = settings.replicas or 1
    duration = settings.active_stages[-1].duration
    advice = "a longer duration or a shorter fork_after"
    if (enough := settings.steps(duration) // unmeasured) > 1:
        advice = f"at most {enough:,} replicas, {advice}"
    warnings.warn(
        f"replicas: each of the {replicas:,} first runs {unmeasured * settings.timestep:g} ps "
        f"unmeasured. So {replicas * unmeasured * settings.timestep / 1000:g} ns are run in order "
        f"to measure {duration / 1000:g} ns. Use {advice}.",
        JaxmopWarning,
        stacklevel=2,
    )


def forked(saved: Saved, settings: Settings) -> Saved:
    """Return the replicas of a run that stands before its measuring stage."""
    steps = in_whole_periods(settings, _unmeasured_steps(saved, settings))
    (trunk,) = saved.progress.members
    replicas = of_replicas(settings, steps)
    species = spelt_out(settings).species
    fluids = [s for s in saved.structure.species if s.fluid]
    mass = np.repeat([float(species[s.name].mass) for s in fluids], [s.atoms for s in fluids])
    velocities = (nudged(trunk.state.velocity, mass, replica.seed) for replica in replicas)
    members = tuple(
        replace(trunk, state=eqx.tree_at(lambda state: state.velocity, trunk.state, velocity))
        for velocity in velocities
    )
    return replace(
        saved,
        settings=tuple(map(to_toml, replicas)),
        progress=replace(saved.progress, members=members, rewind=None),
        fork=ForkPoint(steps, to_toml(settings)),
    )


def with_settings(saved: Saved, settings: Settings) -> tuple[Saved, list[Settings]]:
    """Return the run under these settings, which may extend it, and the settings of each member."""
    if saved.fork is None:
        return saved, [settings]
    fork = saved.fork._replace(settings=to_toml(settings))
    return replace(saved, fork=fork), of_replicas(settings, fork.steps)
