"""The systems that the benchmark times, and jaxmop's step taken apart."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxmop
from jaxmop.constants import BOLTZMANN
from jaxmop.forces import neighbours
from jaxmop.forces.configuration import Configuration
from jaxmop.jobs.start import prepare
from jaxmop.lammps.write import data_file
from jaxmop.md.thermostat import noise
from jaxmop.measure.follow import find_centre
from jaxmop.measure.probe import fluid_atoms
from jaxmop.mop import sharp
from jaxmop.run import engine
from jaxmop.run.driver import begin
from jaxmop.run.loop import Program, snapshot
from jaxmop.run.plan import grid_around

# The sheared channel after it has warmed and swollen.
COUETTE = {"walls.gap": "16.6 nm", "fluid.temperature": "125 K"}
SYSTEMS = {
    "couette": ("couette", COUETTE, 125.0),
    "couette x10": ("couette", COUETTE | {"fluid.count": 40000, "walls.cells": [50, 20]}, 125.0),
    "contact-line": ("contact-line", {}, 85.0),
}


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


class Workload:
    """A system melted at its temperature, with lists trimmed as in a long run."""

    def __init__(self, name: str, precision: str) -> None:
        preset, changes, temperature = SYSTEMS[name]
        self.settings = jaxmop.load_settings(preset, changes | {"precision": precision})
        self.structure, member, plan = prepare(self.settings, None)
        self.system, self.state, sampling = plan.stages[-1].system, member.state, plan.sampling
        self.probe = sampling.probe(grid_around(sampling, self.system.box, [self.state]))
        self.layout, self.frame = begin([plan], [member]).layout, None
        for _ in range(12):
            outcome = self.run(Program(self.layout), 60)
            if not outcome.health.ok:
                self.layout = self.layout.grown(outcome.health.need)
                continue
            velocity = outcome.state.velocity
            now = float(self.system.masses[0] * np.mean(velocity**2) / BOLTZMANN)
            self.state = eqx.tree_at(
                lambda s: s.velocity, outcome.state, velocity * (temperature / now) ** 0.5
            )
        self.layout = self.layout.fitted(outcome.health.need)
        if sampling.follow is not None:
            self.frame = find_centre(self.system, sampling.follow, self.state.position)

    def task(self, program: Program) -> engine.Task:
        return engine.Task(self.system, self.state, self.frame if program.probe else None)

    def run(self, program: Program, steps: int) -> Any:
        return engine.run(program, [self.task(program)], steps, 0)[0]

    def program(self, every: int | None = 20, planes: bool = False) -> Program:
        if every is None:
            return Program(self.layout)
        grid = self.probe.grid
        if planes:
            x = grid.axes[0]
            grid = grid.with_axis(
                0, replace(x, spacing=x.spacing * x.cells, cells=1, resolved=False)
            )
        return Program(self.layout, replace(self.probe, grid=grid, every=every))

    def timer(self, program: Program, steps: int) -> tuple[Callable[[], float], dict[str, float]]:
        """A timer of seconds a step, host transfers included; and facts about the work."""
        with engine.number_format(self.system.precision):
            arguments = (*self.task(program), np.int32(steps), np.int32(0))
            began = time.perf_counter()
            compiled = engine.jitted_chunk().lower(program, *arguments).compile()
            compiling = time.perf_counter() - began
            health = compiled(*arguments).health
        assert health.ok, "a list overflowed, so the timing would be of too few steps"
        memory = compiled.memory_analysis()
        sizes = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )

        def timer() -> float:
            with engine.number_format(self.system.precision):
                return seconds(lambda: jax.device_get(compiled(*arguments))) / steps

        return timer, {
            "compile_s": compiling,
            "working_MB": sizes / 1e6,
            "steps_per_build": steps / (int(health.checks) - 1),
        }

    def write_data(self, path: Path) -> Path:
        with engine.number_format(self.system.precision):
            position, velocity = np.asarray(snapshot(self.system, self.state, self.state))
        path.write_text(data_file(self.settings, self.structure, position, velocity))
        return path

    def parts(self) -> dict[str, float]:
        """Milliseconds a step, each part compiled and timed alone."""
        probe, grid = self.probe, self.probe.grid
        steps_per_build = 400 / (int(self.run(Program(self.layout), 400).health.checks) - 1)

        def build(system: Any, state: Any, *_: Any) -> Any:
            return neighbours.build(system, self.layout, system.coordinates(state))

        def pairs(system: Any, state: Any, lists: Any, *_: Any) -> Any:
            return Configuration.of(system, lists.trimmed(), system.coordinates(state)).forces()

        def walls(system: Any, state: Any, _: Any, forces: Any) -> Any:
            deviates = noise(
                system.key, state.step, 0, system.walls.bath.size, forces.on_walls.dtype
            )
            return system.walls.advance(
                state.walls,
                system.box,
                forces.on_walls,
                system.wall_mass,
                system.timestep,
                deviates,
            )

        def crossings(system: Any, state: Any, *_: Any) -> Any:
            ends = [
                grid.locate(state.position + k * system.timestep * state.velocity) for k in (0, 1)
            ]
            return sharp.add_crossings(
                probe.empty_crossings(system), grid, *ends, fluid_atoms(system, state.velocity)
            )

        def sampling(system: Any, state: Any, lists: Any, forces: Any) -> Any:
            configuration, atoms = (
                Configuration.of(system, lists, system.coordinates(state)),
                fluid_atoms(system, state.velocity),
            )
            return probe.sample(
                configuration,
                state.position,
                grid.locate(state.position),
                atoms,
                forces.from_walls,
                forces.internal,
            )

        def repeated(part: Callable[..., Any]) -> Callable[..., Any]:
            """Twenty times in one call, each on a slightly different state."""

            def run(system: Any, state: Any, *rest: Any) -> Any:
                def once(k: Any, _: Any) -> Any:
                    nudged = jax.tree.map(lambda x: x + (k * 1e-9).astype(x.dtype), state)
                    return part(system, nudged, *rest)

                shapes = jax.eval_shape(part, system, state, *rest)
                blank = jax.tree.map(lambda s: jax.numpy.zeros(s.shape, s.dtype), shapes)
                return jax.lax.fori_loop(0, 20, once, blank)

            return jax.jit(run, compiler_options=engine.compiler_options())

        with engine.number_format(self.system.precision):
            arguments = [*jax.device_put((self.system, self.state)), None, None]
            build, pairs = repeated(build), repeated(pairs)
            arguments[2] = build(*arguments)
            arguments[3] = pairs(*arguments)
            shares = {
                "pairs": (pairs, 1),
                "walls": (repeated(walls), 1),
                "list builds": (lambda *given: build(*given[:2], None, None), steps_per_build),
                "crossings": (repeated(crossings), 1),
                "pair sampling": (repeated(sampling), probe.every),
            }
            return {
                name: min(seconds(partial(part, *arguments)) for _ in range(5)) * 1e3 / 20 / every
                for name, (part, every) in shares.items()
            }
