"""The systems that the benchmark times."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from experiments.shared import peers
from jaxmop.constants import BOLTZMANN
from jaxmop.device import Device
from jaxmop.engines.native.md.health import Health, Status
from jaxmop.engines.native.run import cadence, engine
from jaxmop.engines.native.run.driver import begin
from jaxmop.engines.native.run.plan import grid_around
from jaxmop.engines.native.run.program import Program
from jaxmop.engines.native.run.step import snapshot
from jaxmop.engines.native.start import prepare
from jaxmop.engines.native.writing import data_file
from jaxmop.measure.follow import Follow, find_centre
from jaxmop.settings.given_atoms import with_atoms
from jaxmop.settings.water import spelt_out
from jaxmop.space.layout import Layout
from jaxmop.space.precision import number_format

# The sheared channel after it has warmed and swollen.
COUETTE = {"walls.gap": "16.6 nm", "fluid.temperature": "125 K"}
WATER = {
    "timestep": "2 fs",
    "water": {"model": "SPC/E", "molecules": 2048, "temperature": "298 K"},
    "box": {"size": ["3.945 nm"] * 3},
    "stage": [{"name": "sample", "duration": "1 ps", "measure": True}],
    "grid": {"x": "0.15 nm", "z": "0.15 nm"},
}


def _bulk(mass: float, side: float, timestep: str, **term: str) -> dict[str, Any]:
    return {key: WATER[key] for key in ("stage", "grid")} | {
        "timestep": timestep,
        "species": {"atom": {"mass": f"{mass} u"}},
        "many_body": [{"name": "all", **term}],
        "fluid": {"species": "atom", "count": 8000, "temperature": "1000 K"},
        "box": {"size": [f"{side} nm"] * 3},
    }


def _rough() -> tuple[dict[str, Any], dict[str, Any]]:
    """The Couette system's argon, between tethered walls with pits up to four layers deep."""
    half, gap = 0.277 / 2**0.5, 15.9
    index = np.indices((20, 20, 8)).reshape(3, -1)
    x, y, depth = index[:, index.sum(0) % 2 == 0]
    pits = np.random.default_rng(0).integers(0, 5, (2, 5, 5))[:, x // 4, y // 4]
    sides = [np.c_[x, y, -depth] * half, np.c_[x, y, depth] * half + [0, 0, gap]]
    position = np.vstack([side[depth >= pit] for side, pit in zip(sides, pits, strict=True)])
    box = [(0, 20 * half), (0, 20 * half), (-1.5, gap + 1.5)]
    walls = {"name": "walls", "species": "platinum", "motion": "tethered", "stiffness": "46.8 N/m"}
    changes = {
        "walls": None,
        "solid": [walls | {"temperature": "100 K"}],
        "fluid.region": {"z": ["0 nm", f"{gap} nm"]},
        "stage": WATER["stage"],
    }
    return changes, {"position": position, "species": "platinum", "box": box, "periodic": (1, 1, 0)}


SYSTEMS = {
    "mW": (_bulk(18.015, 6.21, "5 fs", potential="mW"), {}, 300.0),
    "copper": (_bulk(63.546, 4.76, "3 fs", potential="eam"), {}, 1600.0),
    "rough": ("couette", _rough()[0], 125.0),
    "water": (WATER, {}, 298.0),
    "couette": ("couette", COUETTE, 125.0),
    "couette x10": ("couette", COUETTE | {"fluid.count": 40000, "walls.cells": [50, 20]}, 125.0),
    "contact-line": ("contact-line", {}, 85.0),
}


def seconds(function: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    jax.block_until_ready(function())
    return clock() - began


def mended(layout: Layout, health: Health, every: int | None) -> Layout:
    """Return the layout with which a run would replay a chunk whose lists failed."""
    if health.status == Status.OVERFLOW:
        return layout.grown(health.need)
    assert health.status == Status.STALE, Status(int(health.status)).name
    shorter = cadence.shortened(layout, every, layout.cadence, float(health.strain))
    return replace(layout, cadence=shorter)


class Workload:
    """A system melted at its temperature, with lists trimmed as in a long run."""

    def __init__(
        self, name: str, precision: str, device: Device | None = None, melt: bool = True
    ) -> None:
        preset, changes, temperature = SYSTEMS[name]
        if name == "copper":
            changes = {"many_body.all.file": str(peers.potential_file("Cu_u3.eam"))}
        given = _rough()[1] if name == "rough" else None
        self.settings, atoms = with_atoms(preset, changes | {"precision": precision}, given)
        self.structure, member, plan = prepare(self.settings, None, atoms)
        self.system, self.state, sampling = plan.stages[-1].system, member.state, plan.sampling
        self.probe = sampling.probe(grid_around(sampling, self.system.box, [self.state]))
        device = device or Device.choose(self.system.fluid_atoms)
        self.layout, self.frame = begin([plan], [member], device).layout, None
        if device.accelerator:
            self.layout = cadence.bounded(self.layout, self.probe.grid)
        if melt:
            self._melt(temperature)
        if sampling.follow is not None:
            self.frame = find_centre(self.system, Follow((sampling.follow,)), self.state.position)

    def _melt(self, temperature: float) -> None:
        for _ in range(12):
            outcome = self.run(Program(self.layout), 60)
            if not outcome.health.ok:
                self.layout = mended(self.layout, outcome.health, None)
                continue
            velocity, held = outcome.state.velocity, self.system.constraints
            freedoms = velocity.size - (0 if held is None else held.live.sum())
            mass = self.system.masses[self.system.atom_species[: velocity.shape[1]]]
            now = float((mass * velocity**2).sum() / (freedoms * BOLTZMANN))
            self.state = eqx.tree_at(
                lambda s: s.velocity, outcome.state, velocity * (temperature / now) ** 0.5
            )
        self.layout = self.layout.fitted(outcome.health.need)
        self.layout = cadence.relaxed(self.layout, None, float(outcome.health.strain))

    def task(self, program: Program) -> engine.Task:
        return engine.Task(self.system, self.state, self.frame if program.probe else None)

    def run(self, program: Program, steps: int) -> Any:
        return engine.run(program, [self.task(program)], steps, 0)[0]

    def program(
        self, every: int | None = 20, planes: bool = False, shards: int | None = None
    ) -> Program:
        device = self.layout.device
        layout = self.layout.on(replace(device, shards=shards or device.shards))
        if every is None:
            return Program(layout)
        grid = self.probe.grid
        if planes:
            x = grid.axes[0]
            grid = grid.with_axis(
                0, replace(x, spacing=x.spacing * x.cells, cells=1, resolved=False)
            )
        return Program(layout, replace(self.probe, grid=grid, every=every))

    def settled(self, program: Program, steps: int, members: int = 1) -> tuple[Program, Health]:
        """Return the program with lists that last for all steps, so that all of them are timed."""
        while True:
            outcomes = engine.run(program, [self.task(program)] * members, steps, 0)
            troubled = [each.health for each in outcomes if not each.health.ok]
            if not troubled:
                return program, outcomes[0].health
            every = program.probe.every if program.probe else None
            program = replace(program, layout=mended(program.layout, troubled[0], every))

    def timer(
        self, program: Program, steps: int, clock: Callable[[], float] = time.perf_counter
    ) -> tuple[Callable[[], float], dict[str, float]]:
        """A timer of seconds a step, host transfers included; and facts about the work."""
        began = time.perf_counter()
        program, health = self.settled(program, steps)
        facts = {
            "first_call_s": time.perf_counter() - began,
            "steps_per_build": steps / (int(health.checks) - 1),
        }
        return lambda: seconds(lambda: self.run(program, steps), clock) / steps, facts

    def replicas_timer(self, count: int, steps: int) -> Callable[[], float]:
        """Of the seconds that each step of their pooled sample takes."""
        program, _ = self.settled(self.program(shards=1), steps, count)
        tasks = [self.task(program)] * count
        return lambda: seconds(lambda: engine.run(program, tasks, steps, 0)) / (count * steps)

    def write_data(self, path: Path) -> Path:
        with number_format(self.system.precision):
            position, velocity = np.asarray(snapshot(self.system, self.state, self.state))
        path.write_text(data_file(spelt_out(self.settings), self.structure, position, velocity))
        return path
