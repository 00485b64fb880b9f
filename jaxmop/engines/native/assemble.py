"""From settings to the objects that are run: a starting configuration, systems and a plan."""

from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxmop.arrays import AnyArray
from jaxmop.constants import AXES
from jaxmop.engines.native.drives import atoms_of, changes_in, external_forces
from jaxmop.engines.native.md import ensemble, slopes
from jaxmop.engines.native.md.springs import Springs
from jaxmop.engines.native.md.system import State, System
from jaxmop.engines.native.md.thermostat import Langevin
from jaxmop.engines.native.md.walls import Walls
from jaxmop.engines.native.run import branches
from jaxmop.engines.native.run.plan import Plan, Stage
from jaxmop.engines.native.solids import check_terms, solids_of
from jaxmop.engines.native.systems import build
from jaxmop.engines.native.systems.crystal import Bands
from jaxmop.engines.native.systems.water import with_hydrogens
from jaxmop.measure.faces import sampling
from jaxmop.settings import rules, water
from jaxmop.settings import schema as config
from jaxmop.settings.courses import first_level, first_number
from jaxmop.settings.kinds import VectorDrive
from jaxmop.settings.regions import region_of
from jaxmop.settings.schema import Settings
from jaxmop.settings.units import as_vector
from jaxmop.settings.water import spelt_out
from jaxmop.space.box import Box
from jaxmop.space.precision import force_dtype, state_dtype
from jaxmop.space.region import Region
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces
from jaxmop.topology import many_body
from jaxmop.topology.from_settings import Potentials, force_field
from jaxmop.topology.structure import Crystal, Structure

FLUID_FRICTION = 1.0  # 1/ps, unless set


def diameter_of(settings: Settings, *species: str | None) -> float:
    """Return the σ of a pair of species. Without one, it is guessed from the pair's cutoff."""
    names = {settings.known_as(name or "") for name in species}
    sizes = (p.sigma or p.cutoff / 3.5 for p in settings.pair if set(p.between) == names)
    return next(sizes, 0.0)


def wall_temperatures(walls: config.Walls) -> tuple[float, float]:
    """Return the temperatures of the bottom and the top wall."""
    top = walls.temperature if walls.top_temperature is None else walls.top_temperature
    return walls.temperature, top


def starting_temperature(settings: Settings) -> float:
    """Return the first temperature that is set: the fluid's, the first stage's or a solid's."""
    baths = [settings.active_stages[0].temperature]
    baths += [solid.temperature for solid in settings.first_solids]
    choices = [settings.fluid and settings.fluid.temperature, *map(first_number, baths)]
    walls = sum(wall_temperatures(settings.walls)) / 2 if settings.walls else 0.0
    return next((float(t) for t in choices if isinstance(t, float)), walls)


def _fluid(settings: Settings, fluid: config.Fluid, box: Box) -> build.FluidRecipe:
    length = 0.0
    for bond in settings.bond:
        if bond.name == fluid.bond:  # a FENE bond rests near 0.65 of its greatest length
            length = bond.length * (0.68 if bond.potential == "fene" else 1)
    return build.FluidRecipe(
        counts=dict(zip(fluid.species, fluid.count, strict=True)),
        masses={name: settings.species[name].mass for name in fluid.species},
        diameters={
            name: diameter_of(settings, name) or many_body.diameter(settings, name)
            for name in fluid.species
        },
        temperature=starting_temperature(settings),
        width=fluid.width,
        chain_length=fluid.chain_length,
        bond_name=fluid.bond or "",
        bond_length=length,
        angle_name=fluid.angle,
        dihedral_name=fluid.dihedral,
        region=region_of(fluid.region, box),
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
        clearance=0.6 * max(diameter_of(settings, name, walls.species) for name in fluid.species),
        grooves=(_bands(walls.grooves), walls.grooves.layers) if walls.grooves else None,
        stripes=(_bands(walls.stripes), walls.stripes.species) if walls.stripes else None,
    )


def _bands(pattern: config.Pattern) -> Bands:
    return Bands(AXES.index(pattern.axis), pattern.count, pattern.share)


def build_start(settings: Settings) -> tuple[Structure, State]:
    """Return the start on a lattice that `[fluid]` and `[walls]` or `[box]` describe."""
    settings = spelt_out(settings)
    assert settings.fluid is not None
    container = _container(settings, settings.fluid)
    box = container if isinstance(container, Box) else container.box
    rules.check_box(settings, box)
    if grid := sampling(settings):  # refuses too many cells
        grid.grid(box, None if isinstance(container, Box) else np.array([0, container.gap]))
    fluid = _fluid(settings, settings.fluid, box)
    structure, state = build.build(fluid, container, settings.seed)
    return with_water_hydrogens(settings, structure, state)


def with_water_hydrogens(
    settings: Settings, structure: Structure, state: State
) -> tuple[Structure, State]:
    """Return the start with two hydrogens on each oxygen of `[water]`, if there is any."""
    if settings.water is None:
        return structure, state
    bond = next(entry for entry in settings.bond if entry.name == water.BOND)
    bend = next(entry for entry in settings.angle if entry.name == water.ANGLE)
    names = water.HYDROGEN, bond.name, bend.name
    return with_hydrogens(structure, state, names, bond.length, bend.angle or 0, settings.seed)


def _springs(crystal: Crystal, box: Box, dtype: np.dtype) -> Springs:
    i, j = crystal.springs
    vectors = box.minimum_images(crystal.site[:, j] - crystal.site[:, i])
    return Springs.of(crystal.springs, vectors.astype(dtype), crystal.top.size)


class Assembler:
    """Makes the `System` of each stage, and the `Plan` of the run, from the settings."""

    def __init__(
        self, settings: Settings, structure: Structure, potentials: Potentials | None
    ) -> None:
        check_terms(settings, structure.bodies)
        settings = spelt_out(settings)
        self.settings = settings
        self.structure = structure
        self.functions = dict(potentials or {})
        self.field = force_field(settings, structure, self.functions)
        self.dtype = state_dtype(settings.precision)
        self.externals = tuple(external_forces(settings, structure, self.functions, self.dtype))
        self.springs: Springs | None = None
        if structure.crystal is not None:
            dtype = force_dtype(settings.precision)
            self.springs = _springs(structure.crystal, structure.box, dtype)

    def _number(self, value: ArrayLike) -> AnyArray:
        """Return a parameter as a NumPy array, which JAX moves to the device with its system."""
        return np.asarray(value, self.dtype)

    def _vector(self, value: VectorDrive | None) -> AnyArray:
        return self._number(as_vector(first_level(value)))

    def _region(self, region: config.Region | None) -> Region | None:
        return region_of(region, self.structure.box, self.dtype)

    def _walls(self, stage: config.Stage) -> Walls | None:
        walls = self.settings.walls
        crystal = self.structure.crystal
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
            speed=self._number(first_number(stage.wall_speed) or 0),
            piston=np.asarray(stage.pressure is not None),
            pressure=self._number(first_number(stage.pressure) or 0),
            damping=self._number(walls.piston_damping),
        )

    def _thermostat(self, stage: config.Stage) -> Langevin | None:
        if stage.temperature is not None:
            friction = FLUID_FRICTION if stage.friction is None else stage.friction
            components = None
            if stage.thermostat_components:
                components = self._number([[name in stage.thermostat_components] for name in AXES])
            region = self._region(stage.thermostat_region)
            temperature = self._number(first_number(stage.temperature) or 0)
            return Langevin(temperature, self._number(friction), components, region)
        unmeasured = [other for other in self.settings.active_stages if not other.measure]
        if not stage.measure and any(other.temperature is not None for other in unmeasured):
            # An idle thermostat lets this stage share a compilation with those that have one.
            return Langevin(self._number(1), self._number(0))
        return None

    def system(self, stage: config.Stage | None = None) -> System:
        """Return the system of a stage. Without one, it has no drive and no thermostat."""
        settings = self.settings
        has_field = any(each.electric_field is not None for each in settings.active_stages)
        stage = stage or config.Stage.model_construct(name="", duration=0.0, measure=True)
        body_atoms = None
        if stage.body_species:
            setting = f"stage.{stage.name}.body_species"
            body_atoms = atoms_of(settings, self.structure, setting, stage.body_species)
        return System(
            timestep=self._number(settings.timestep),
            **{key.name: getattr(self.field, key.name) for key in fields(self.field)},
            walls=self._walls(stage),
            thermostat=self._thermostat(stage),
            body_force=self._vector(stage.body_force),
            body_acceleration=self._vector(stage.body_acceleration),
            key=np.array(divmod(settings.seed, 2**32), np.uint32),
            electric_field=self._vector(stage.electric_field) if has_field else None,
            solids=solids_of(settings, stage, self.structure, self.dtype),
            body_region=self._region(stage.body_region),
            body_atoms=body_atoms,
            externals=self.externals,
            changes=tuple(changes_in(settings, stage, self.dtype)),
        )

    def _shows_friction(self, stage: config.Stage) -> bool:
        """Return whether the liquid fills a channel or a tube, and no thermostat drags on it."""
        bodies = self.structure.bodies
        surfaces = bodies.surfaces if bodies else None
        fluid = self.settings.fluid
        if isinstance(surfaces, Surfaces):
            is_filled = all(layer.size for layer in surfaces.layers)
        elif isinstance(surfaces, RoundWall):
            is_filled = surfaces.around is not None
        else:
            is_filled = self.settings.walls is not None and not (fluid and fluid.width)
        return is_filled and (stage.temperature is None or stage.friction == 0)

    def _with_responses(self, planned: Stage, stage: config.Stage, keys: tuple[str, ...]) -> Stage:
        """Return the stage with the responses to these parameters, if it has an ensemble."""
        system = planned.system
        temperature = ensemble.temperature(system, np)
        can_respond = bool(keys and temperature > 0 and ensemble.pistons_balance(system, np))
        rules.require(
            not stage.friction_window or (can_respond and system.has_walls),
            f"stage.{stage.name}.friction_window: it needs walls, a thermostat, an equilibrium, "
            "and among the derivatives a parameter that is one number",
        )
        if not can_respond:
            return planned
        if planned.has_piston or system.solids is not None:
            system = ensemble.with_thermal_pistons(system, temperature)
        steps = 0
        if stage.friction_window is not None or self._shows_friction(stage):
            steps = branches.steps_for(stage.friction_window, float(self.settings.timestep))
        return replace(planned, system=system, responses=keys, branch_steps=steps)

    def _planned(self, stage: config.Stage) -> Stage:
        settings = self.settings
        system = self.system(stage)
        keys = tuple(dict.fromkeys(stage.derivatives))
        steps = settings.steps(stage.duration)
        record_every = settings.steps(stage.trajectory_every or 0)
        planned = Stage(stage.name, steps, system, stage.measure, record_every, keys)
        planned = replace(planned, may_end_early=stage.until is not None)
        if not keys:
            return planned
        parameters = slopes.in_energy(system, None)
        for key in keys:
            rules.require(
                key in parameters,
                f'stage.{stage.name}.derivatives: the energy has no parameter "{key}". '
                f"{rules.nearest(key, parameters)}",
            )
        numbers = tuple(key for key in keys if slopes.is_one_number(parameters[key]))
        return self._with_responses(planned, stage, numbers)

    def plan(self) -> Plan:
        settings = self.settings
        bodies = self.structure.bodies
        return Plan(
            tuple(map(self._planned, settings.active_stages)),
            sampling(settings, self.structure),
            settings.skin,
            settings.steps(settings.checkpoint_every),
            bodies.surfaces if bodies else None,
        )
