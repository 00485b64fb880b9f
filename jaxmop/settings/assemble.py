"""From settings to the objects that are run: a starting configuration, systems and a plan."""

from dataclasses import fields
from typing import Any

import numpy as np

from jaxmop.constants import AXES
from jaxmop.md.system import State, System
from jaxmop.md.thermostat import Langevin
from jaxmop.md.walls import Walls
from jaxmop.measure.sampling import EVERYWHERE, Curvature, Sampling
from jaxmop.run.plan import Plan, Stage
from jaxmop.settings import rules, water
from jaxmop.settings import schema as config
from jaxmop.settings.force_field import Potentials, force_field
from jaxmop.settings.schema import Settings
from jaxmop.settings.water import spelt_out
from jaxmop.space.box import Box
from jaxmop.space.precision import force_dtype, state_dtype
from jaxmop.systems import build
from jaxmop.systems.structure import Structure
from jaxmop.systems.water import with_hydrogens

FLUID_FRICTION = 1.0  # 1/ps, unless set


def _sigma(settings: Settings, *species: str | None) -> float:
    """The size of a pair of atoms; guessed from the cutoff of a custom potential."""
    sizes = (p.sigma or p.cutoff / 3.5 for p in settings.pair if set(p.between) == set(species))
    return next(sizes, 0.0)


def wall_temperatures(walls: config.Walls) -> tuple[float, float]:
    top = walls.temperature if walls.top_temperature is None else walls.top_temperature
    return walls.temperature, top


def starting_temperature(settings: Settings) -> float:
    choices = [settings.fluid and settings.fluid.temperature, settings.active_stages[0].temperature]
    walls = sum(wall_temperatures(settings.walls)) / 2 if settings.walls else 0.0
    return next((float(t) for t in choices if isinstance(t, float)), walls)


def _fluid(settings: Settings, fluid: config.Fluid) -> build.Fluid:
    length = 0.0
    for bond in settings.bond:
        if bond.name == fluid.bond:  # a FENE bond rests near 0.65 of its greatest length
            length = bond.length * (0.68 if bond.potential == "fene" else 1)
    return build.Fluid(
        counts=dict(zip(fluid.species, fluid.count, strict=True)),
        masses={name: settings.species[name].mass for name in fluid.species},
        diameters={name: _sigma(settings, name) for name in fluid.species},
        temperature=starting_temperature(settings),
        width=fluid.width,
        chain_length=fluid.chain_length,
        bond_name=fluid.bond or "",
        bond_length=length,
        angle_name=fluid.angle,
        dihedral_name=fluid.dihedral,
    )


def _container(settings: Settings, fluid: config.Fluid) -> build.Channel | Box:
    walls = settings.walls
    if walls is None:
        assert settings.box is not None
        return Box((0.0, 0.0, 0.0), tuple(map(float, settings.box.size)), (True, True, True))
    assert walls.species and walls.cells and walls.gap
    return build.Channel(
        species=walls.species,
        mass=settings.species[walls.species].mass,
        cells=walls.cells,
        layers=walls.layers,
        bond_length=walls.bond_length,
        gap=walls.gap,
        temperatures=wall_temperatures(walls),
        clearance=0.6 * max(_sigma(settings, name, walls.species) for name in fluid.species),
    )


def build_start(settings: Settings) -> tuple[Structure, State]:
    """The lattice start that `[fluid]` and `[walls]` or `[box]` describe."""
    settings = spelt_out(settings)
    assert settings.fluid is not None
    container = _container(settings, settings.fluid)
    box = container if isinstance(container, Box) else container.box
    rules.check_box(settings, box)
    if grid := sampling(settings):  # refuses too many cells
        grid.grid(box, None if isinstance(container, Box) else np.array([0, container.gap]))
    start = build.build(_fluid(settings, settings.fluid), container, settings.seed)
    if settings.water is None:
        return start
    bond = next(entry for entry in settings.bond if entry.name == water.BOND)
    bend = next(entry for entry in settings.angle if entry.name == water.ANGLE)
    names = water.HYDROGEN, bond.name, bend.name
    return with_hydrogens(*start, names, bond.length, bend.angle or 0, settings.seed)


def _faces_of_run(settings: Settings) -> dict[str, Any]:
    """For what the engine builds: a profile, or a map that follows a bridge."""
    fluid = spelt_out(settings).fluid
    if fluid and fluid.width and settings.walls:
        return {"x": 0.2, "z": 0.1, "follow": "x"}
    layers = {"x": EVERYWHERE, "y": EVERYWHERE, "z": 0.1}
    return layers | {"follow": "z"} if fluid and fluid.width else layers


def sampling(settings: Settings) -> Sampling | None:
    grid = settings.grid
    if grid is None and not any(stage.measure for stage in settings.active_stages):
        return None
    if not (grid := grid or config.Grid()).is_chosen:
        grid = grid.model_copy(update=_faces_of_run(settings) | grid.model_dump(exclude_none=True))
    *divisions, r = (float(d) if isinstance(d, float) else d for d in (*grid.divisions, grid.r))
    follow, curvature = AXES.index(grid.follow) if grid.follow else None, None
    if r is not None and not isinstance(r, str):
        around = None if grid.around == "centre" else AXES.index(grid.around)
        curvature = Curvature(r, around, grid.centre and tuple(map(float, grid.centre)))
    return Sampling(tuple(divisions), grid.interaction_every, grid.energy, follow, curvature)


class Assembler:
    """Makes the `System` of each stage."""

    def __init__(
        self, settings: Settings, structure: Structure, potentials: Potentials | None
    ) -> None:
        settings = spelt_out(settings)
        self.settings, self.structure, self.functions = settings, structure, dict(potentials or {})
        rules.check_coverage(settings, [species.name for species in structure.species])
        rules.check_box(settings, structure.box)
        custom = [pair.name for pair in settings.pair if pair.potential == "custom"]
        for name in self.functions.keys() ^ set(custom):
            rules.require(name in custom, f'potentials: no pair "{name}" has potential = "custom"')
            rules.require(
                name in self.functions,
                f"pair.{name}: a custom potential needs its function, from Python: "
                f'potentials={{"{name}": f}}',
            )
        self.field = force_field(settings, structure, self.functions)
        crystal, dtype = structure.crystal, force_dtype(settings.precision)
        self.springs = crystal.spring_table(structure.box, dtype) if crystal else None

    def _number(self, value: Any) -> Any:
        return np.asarray(value, state_dtype(self.settings.precision))

    def _vector(self, value: Any) -> Any:
        return self._number(value if isinstance(value, tuple) else (value or 0, 0, 0))

    def _walls(self, stage: config.Stage) -> Walls | None:
        walls, crystal = self.settings.walls, self.structure.crystal
        if walls is None or crystal is None or self.springs is None:
            return None
        return Walls(
            site=self._number(crystal.site),
            top=crystal.top,
            mobile=crystal.mobile,
            bath=np.flatnonzero(crystal.bath).astype(np.int32),
            springs=self.springs,
            bond_length=self._number(walls.bond_length),
            bond_stiffness=self._number(walls.bond_stiffness),
            temperature=self._number(wall_temperatures(walls)),
            friction=self._number(walls.friction),
            speed=self._number(stage.wall_speed or 0),
            piston=np.asarray(stage.pressure is not None),
            pressure=self._number(stage.pressure or 0),
            damping=self._number(walls.piston_damping),
        )

    def _thermostat(self, stage: config.Stage) -> Langevin | None:
        if stage.temperature is not None:
            rate = FLUID_FRICTION if stage.friction is None else stage.friction
            return Langevin(self._number(stage.temperature), self._number(rate))
        others = (s.temperature is not None for s in self.settings.active_stages if not s.measure)
        if not stage.measure and any(others):  # an idle one, to share a compilation with those
            return Langevin(self._number(1), self._number(0))
        return None

    def system(self, stage: config.Stage | None = None) -> System:
        settings = self.settings
        electric = any(each.electric_field is not None for each in settings.active_stages)
        stage = stage or config.Stage.model_construct(name="", duration=0.0, measure=True)
        return System(
            timestep=self._number(settings.timestep),
            **{key.name: getattr(self.field, key.name) for key in fields(self.field)},
            walls=self._walls(stage),
            thermostat=self._thermostat(stage),
            body_force=self._vector(stage.body_force),
            body_acceleration=self._vector(stage.body_acceleration),
            key=np.array(divmod(settings.seed, 2**32), np.uint32),
            electric_field=self._vector(stage.electric_field) if electric else None,
        )

    def plan(self) -> Plan:
        settings = self.settings
        stages = tuple(
            Stage(
                stage.name,
                settings.steps(stage.duration),
                self.system(stage),
                stage.measure,
                settings.steps(stage.trajectory_every or 0),
            )
            for stage in settings.active_stages
        )
        return Plan(
            stages, sampling(settings), settings.skin, settings.steps(settings.checkpoint_every)
        )
