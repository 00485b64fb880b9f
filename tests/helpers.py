"""Small systems, and ways to put chosen atoms into them."""

import copy
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxmop
from jaxmop.engines.native.assemble import Assembler
from jaxmop.forces.configuration import Configuration
from jaxmop.space import neighbours
from jaxmop.space.box import Box
from jaxmop.space.layout import choose_layout
from jaxmop.space.points import Coordinates
from jaxmop.topology.structure import Structure, number_species

DATA = Path(__file__).parent / "data"
# Written out here, so that the tests do not take their units from the code under test.
KB = 0.008314462618  # kJ/mol/K
KG_M3 = 1.66053907  # per u/nm³; also MPa per kJ/mol/nm³
SIGMA, EPSILON, MASS = 0.34, 1.0, 39.95
# The environment in which a command compiles as it does for users, and not as `conftest.py` says.
AS_FOR_USERS = {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "False"}


def reference(name):
    path = Path(__file__).parents[2] / "shared" / "reference" / name
    if not path.exists():
        pytest.skip(f"the outside data set {name} is not beside the project")
    return path


def pair(name, a, b, sigma=SIGMA, epsilon=EPSILON, cutoff=0.75, potential="lj-smoothed"):
    sizes = {"sigma": f"{sigma} nm", "epsilon": f"{epsilon} kJ/mol", "cutoff": f"{cutoff} nm"}
    return {"name": name, "between": [a, b], "potential": potential, **sizes}


ARGON = {
    "timestep": "5 fs",
    "precision": "double",
    "species": {"argon": {"mass": f"{MASS} u"}},
    "pair": [pair("fluid", "argon", "argon")],
}
# 96 fluid atoms between walls of four layers, with a short cutoff.
CHANNEL = ARGON | {
    "species": {"argon": {"mass": f"{MASS} u"}, "platinum": {"mass": "195.1 u"}},
    "pair": [pair("fluid", "argon", "argon"), pair("wall", "argon", "platinum", 0.345, 0.5)],
    "fluid": {"species": "argon", "count": 96},
    "walls": {
        "species": "platinum",
        "cells": [4, 4],
        "layers": 4,
        "gap": "2.6 nm",
        "bond_length": "0.277 nm",
        "bond_stiffness": "46.8 N/m",
        "temperature": "100 K",
    },
    "stage": [{"name": "sample", "duration": "2 ps", "wall_speed": "100 m/s", "measure": True}],
    "grid": {"x": 5, "z": "0.2 nm", "interaction_every": 1},
}
FENE = {
    "name": "link",
    "potential": "fene",
    "stiffness": "260 kJ/mol/nm^2",
    "length": "0.51 nm",
    "sigma": "0.34 nm",
    "epsilon": "1 kJ/mol",
}


def changed(document, **tables):
    """A copy in which dictionaries are updated, other values replaced, and None removed."""
    result = copy.deepcopy(document)
    for key, value in tables.items():
        result[key] = result.get(key, {}) | value if isinstance(value, dict) else value
        if isinstance(result[key], dict):
            result[key] = {k: v for k, v in result[key].items() if v is not None}
    return {key: value for key, value in result.items() if value is not None}


def free_system(document, counts, size, periodic=(True, True, True), potentials=None):
    """A system of the given atoms with no walls to integrate."""
    settings = jaxmop.load_settings(document)
    species = number_species(counts, set(filter(settings.is_fluid, counts)))
    box = Box((0.0, 0.0, 0.0), tuple(map(float, size)), periodic)
    structure = Structure(box, species, np.arange(1, species[-1].stop + 1), {}, None)
    return Assembler(settings, structure, potentials).system()


def configuration(system, layout, position):
    where = Coordinates(position, 0 * position)
    return Configuration.of(system, neighbours.build(system, layout, where), where)


def layout_for(system, position, skin=0.1):
    reach = np.array([i.potential.cutoff for i in system.interactions], float) + skin
    layout = choose_layout(system, position, reach)
    return layout.enlarged(2)


def evaluate(system, position):
    """Forces `[3, fluid atoms]`, energy and virial of `position[3, atoms]`, by the real kernels."""
    layout = layout_for(system, position)

    def measure(system, position):
        found = configuration(system, layout, position)
        forces = found.forces()
        energy = found.internal_energies().sum() + found.adhesion_energy()
        return (
            forces.internal + forces.from_walls,
            energy,
            found.virial().sum(),
            found.neighbours.need,
        )

    with jax.enable_x64(True):
        *values, need = jax.device_get(jax.jit(measure)(system, position))
    assert (need <= layout.capacity).all()
    return values


def jostled_lattice(counts, size, seed=0, amplitude=0.03):
    """Points `[3, n]` that do not overlap, in random order."""
    rng = np.random.default_rng(seed)
    points = (np.indices(counts).reshape(3, -1) + 0.5) * (np.array(size) / counts)[:, None]
    return rng.permutation(points + rng.uniform(-amplitude, amplitude, points.shape), axis=1)


# These lack the noise in the mean velocity, which is found from the blocks of time.
BY_BLOCKS = ("advection", "stress_kinetic", "stress", "stress_work", "heat_flux", "temperature")


def carried(faces):
    """The momentum that atoms carry, however the time was cut into blocks."""
    return faces["advection"] - faces["stress_kinetic"]


def assert_same_fields(a, b, rtol=0.0, skip=()):
    """Exactly, or to `rtol` of each variable's largest value."""
    assert set(a.children) == set(b.children)
    for group in a.children:
        if not rtol:
            xr.testing.assert_equal(a[group].to_dataset(), b[group].to_dataset())
            continue
        for name, value in a[group].data_vars.items():
            if not name.endswith("_error") and name not in skip:
                scale = np.nan_to_num(np.abs(value)).max()
                np.testing.assert_allclose(
                    b[group][name], value, rtol=0, atol=rtol * scale, err_msg=f"{group}/{name}"
                )


def assert_within(value, expected, error, sigmas=4):
    assert np.all(np.abs(value - expected) <= sigmas * np.asarray(error)), (
        f"{value} is not {expected} ± {error}"
    )


def command(*arguments):
    return [sys.executable, "-m", "jaxmop", *map(str, arguments)]


def cli(*arguments, cwd=None, env=None, code=0):
    done = subprocess.run(
        command(*arguments),
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def distributed(arguments):
    """What each of two processes prints, joined on a free port of this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    shared |= dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address)
    processes = [
        subprocess.Popen(
            arguments,
            env=shared | {"JAXMOP_PROCESSES": "2", "JAXMOP_PROCESS": str(k)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for k in range(2)
    ]
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), printed
    return printed
