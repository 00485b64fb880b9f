"""LAMMPS and JAX MD, set up to do the same work as jaxmop."""

import importlib.util
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

BIN = Path(sys.executable).parent
EV = 1.602176634e-19

# For a snapshot.data of argon between platinum. Its types are 1 fluid, 2 free wall,
# 3 thermostat, 4 and 5 the rigid bottom and top layers. Metal units: Å, ps, eV.
CHANNEL = """
units metal
atom_style molecular
boundary p p f
processors {processors}
read_data {data}
bond_style harmonic
bond_coeff 1 {spring} 2.77
special_bonds lj 1 1 1
group fluid type 1
group wall type 2:5
group moving type 1:3
group bath type 3
group floor type 4
group lid type 5
region upper block INF INF INF INF 20 INF
group upper region upper
group upper_bath intersect bath upper
group lower_bath subtract bath upper_bath
neighbor 1.2 bin
neigh_modify exclude group wall wall every 1 delay 0 check yes
timestep 0.005
fix verlet moving nve
fix langevin bath langevin {temperature} {temperature} {damp} {seed}
# These forces make the friction relative to the sliding walls.
fix upper_drag upper_bath addforce {drag} 0 0
fix lower_drag lower_bath addforce -{drag} 0 0
fix floor floor move linear -{speed} 0 0
fix lid lid move linear {speed} 0 0
"""
PLAIN_LJ = f"""
pair_style lj/cut 11.9
pair_coeff 1 1 {1.67e-21 / EV} 3.4
pair_coeff 1 2*5 {0.646e-21 / EV} 3.45 12.075
pair_coeff 2*5 2*5 0 1 0.1
"""
PLANES_EVERY_STEP = """
compute planes fluid stress/mop/profile z 0.0 1.5 kin conf
fix planes fluid ave/time 1 1 1 c_planes[*] mode vector ave running
"""


def channel_input(
    data: Path, temperature: float, speed: float, processors: str = "1 1 *", seed: int = 1
) -> str:
    """All but the pair style. `speed` is in m/s."""
    damp, speed = 1 / 16.45, speed / 100
    drag = 195.1 * speed / damp * 1.66053906892e-23 / EV
    return CHANNEL.format(
        data=data,
        processors=processors,
        spring=46.8e-20 / 2 / EV,
        temperature=temperature,
        damp=damp,
        drag=drag,
        speed=speed,
        seed=10 + seed,
    )


def has_lammps() -> bool:
    return (BIN / "lmp").exists() and (BIN / "mpiexec").exists()


def run_lammps(script: str, folder: Path, ranks: int = 2) -> str:
    """Its screen output."""
    (folder / "in.lammps").write_text(script)
    libraries = os.pathsep.join([str(BIN.parent / "lib"), os.environ.get("LD_LIBRARY_PATH", "")])
    launcher = [BIN / "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, BIN / "lmp", "-sf", "opt", "-log", "none", "-in", "in.lammps"]
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"LD_LIBRARY_PATH": libraries},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stdout[-2000:] + done.stderr[-2000:])
    return done.stdout


def lammps_step(script: str, steps: int, folder: Path) -> float:
    """Seconds a step, from LAMMPS's own loop time, which leaves its start-up out."""
    output = run_lammps(f"{script}\nrun {steps}\n", folder)
    return float(re.findall(r"Loop time of (\S+)", output)[-1]) / steps


def jax_md_timer(
    position: np.ndarray, velocity: np.ndarray, box: list[float]
) -> Callable[[], float] | None:
    """Seconds a step for the fluid alone in float32, with no stress. None if not installed."""
    if importlib.util.find_spec("jax_md") is None:
        return None
    from jax_md import energy, partition, simulate, space

    steps, side = 40, np.array(box, np.float32)
    displacement, shift = space.periodic(side)
    lists, potential = energy.lennard_jones_neighbor_list(
        displacement,
        side,
        sigma=0.34,
        epsilon=1.0057,
        r_onset=3.4,
        r_cutoff=3.5,
        dr_threshold=0.12 / 0.34,
        format=partition.OrderedSparse,
    )
    begin, advance = simulate.nve(potential, shift, 0.005)
    points = jax.numpy.asarray(position.T % side, np.float32)
    first = lists.allocate(points)
    state = begin(jax.random.key(0), points, kT=1.0, mass=39.95, neighbor=first)
    state = state.set(momentum=jax.numpy.asarray(39.95 * velocity.T, np.float32))

    def step(_: int, carry: tuple) -> tuple:
        state = advance(carry[0], neighbor=carry[1])
        return state, carry[1].update(state.position)

    run = jax.jit(lambda carry: jax.lax.fori_loop(0, steps, step, carry))
    jax.block_until_ready(run((state, first)))

    def timer() -> float:
        began = time.perf_counter()
        jax.block_until_ready(run((state, first)))
        return (time.perf_counter() - began) / steps

    return timer
