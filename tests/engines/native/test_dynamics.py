"""The integrator, the walls, the piston and the growth of buffers."""

import re
from dataclasses import replace
from functools import partial

import brute
import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import ARGON, CHANNEL, KB, MASS, assert_within, changed, configuration

import jaxmop
from jaxmop.engines.native.md import verlet
from jaxmop.engines.native.md.thermostat import noise
from jaxmop.engines.native.run.driver import Driver, begin
from jaxmop.engines.native.run.lists import blank_lists
from jaxmop.engines.native.run.loop import run_chunk
from jaxmop.engines.native.run.plan import grid_around
from jaxmop.engines.native.run.program import Program
from jaxmop.engines.native.run.scan import Moment, scan_steps
from jaxmop.engines.native.start import prepare
from jaxmop.space.layout import Layout


def driver_for(document):
    _, member, plan = prepare(jaxmop.load_settings(document), None)
    return Driver([plan], begin([plan], [member]))


def test_energy_error_falls_as_the_square_of_the_time_step(x64):
    driver = driver_for(
        changed(CHANNEL, walls={"friction": "0 / ps"}, stage=[{"name": "free", "duration": "1 ps"}])
    )
    layout = driver.progress.layout.enlarged(1.5)

    @jax.jit
    def energies(dt):
        system = eqx.tree_at(lambda s: s.timestep, driver.stage.system, dt)

        def one(state, number):
            found = configuration(system, layout, sum(system.coordinates(state)))
            step = verlet.advance(system, state, found)
            kinetic = (MASS * step.velocity**2).sum() / 2 + (
                195.1 * step.walls.velocity**2
            ).sum() / 2
            potential = found.internal_energies().sum() + found.adhesion_energy()
            return step.after, kinetic + potential + system.walls.spring_energy(
                state.walls.displacement
            )

        return jax.lax.scan(one, driver.progress.members[0].state, length=400)[1]

    errors = [np.std(energies(dt)[: round(0.4 / dt)]) for dt in (0.004, 0.002, 0.001)]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.1)


@pytest.fixture(scope="module")
def walls_run():
    stages = [
        {"name": "warm", "duration": "30 ps", "pressure": "30 MPa", "temperature": "100 K"},
        {"name": "rest", "duration": "300 ps", "pressure": "30 MPa"},
        {"name": "held", "duration": "1 ps"},
    ]
    return jaxmop.simulate(changed(CHANNEL, stage=stages, walls={"gap": "2.3 nm"}))


def block_mean(history, name, stage, blocks=10):
    rows = history.where(history.stage == stage, drop=True)
    part = (
        ((rows.time - rows.time.min()) / np.ptp(rows.time.values) * (blocks - 1e-9))
        .astype(int)
        .values
    )
    means = np.bincount(part, rows[name] * rows.duration) / np.bincount(part, rows.duration)
    return means.mean(), means.std(ddof=1) / np.sqrt(blocks)


@pytest.mark.parametrize(
    ("name", "expected", "precision"),
    [
        ("bottom_wall_temperature", 100, 1),
        ("top_wall_temperature", 100, 1),
        ("wall_pressure", 30, 1.5),
    ],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_walls_at_rest_reach_their_temperature_and_the_piston_its_pressure(
    walls_run, name, expected, precision
):
    mean, error = block_mean(walls_run.history, name, "rest")
    assert error < precision
    assert_within(mean, expected, error)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_gap_is_held_at_the_mean_of_the_second_half_of_the_piston_stage(walls_run):
    history = walls_run.history
    late = history.where((history.stage == "rest") & (history.time > 0.18), drop=True)
    held = history.gap[history.stage == "held"]
    assert np.ptp(held.values) < 1e-12 < 1e-3 < np.ptp(late.gap.values)
    assert held[0] == pytest.approx(
        np.average(late.gap, weights=late.duration), abs=0.03 * np.ptp(late.gap.values)
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_sliding_walls_reach_their_own_temperatures_and_keep_their_shape():
    """The fluid is made transparent and cold, so that no shear heating reaches the walls."""
    stages = [
        {"name": "warm", "duration": "20 ps", "wall_speed": "100 m/s", "temperature": "0 K"},
        {"name": "slide", "duration": "100 ps", "wall_speed": "100 m/s"},
    ]
    document = changed(
        CHANNEL,
        stage=stages,
        walls={"gap": "2.3 nm", "top_temperature": "140 K"},
        fluid={"temperature": "0 K"},
    )
    result = jaxmop.simulate(
        document, set={"pair.wall.epsilon": "0 J", "pair.fluid.epsilon": "0 J"}
    )
    for name, expected in (("bottom_wall_temperature", 100), ("top_wall_temperature", 140)):
        mean, error = block_mean(result.history, name, "slide")
        assert error < 1.5
        assert_within(mean, expected, error)
    walls = result._member.state.walls
    # Friction against the laboratory would shear the crystal by 0.01 nm.
    assert abs(walls.displacement[0, 128:].mean() - walls.displacement[0, :128].mean()) < 0.005
    np.testing.assert_allclose(walls.origin[0], np.array([-12.0, 12.0]) % (4 * 2**0.5 * 0.277))


@pytest.mark.slow
def test_a_thermostat_gives_a_wall_the_heat_that_warms_it(tmp_path):
    """A harmonic crystal holds kT in each degree of freedom, and the fluid takes none."""
    document = changed(CHANNEL, stage=[{"name": "rest", "duration": "10 ps"}])
    transparent = {"pair.wall.epsilon": "0 J"}
    jaxmop.simulate(document, tmp_path, set=transparent)
    warmer = {"start_from": str(tmp_path), "walls.top_temperature": "400 K"}
    history = jaxmop.simulate(document, set=transparent | warmer).history

    area = (4 * 2**0.5 * 0.277e-9) ** 2  # m²
    freedoms = 3 * 3 * 32  # three of the four layers move
    kelvins_per_joule = 6.02214076e20 / (KB * freedoms)
    for wall, temperature in (("top", 400), ("bottom", 100)):
        heat = (history[f"{wall}_heat_input"] * 1e6 * area * history.duration * 1e-9).sum().item()
        error = np.hypot(100, temperature) / np.sqrt(freedoms)  # of two canonical energies
        assert_within(heat * kelvins_per_joule, temperature - 100, error, 3)
        assert 3 * error < 100  # so the top wall's 300 K excludes zero, a half and the double


@pytest.mark.slow
@pytest.mark.optimised
def test_a_dilute_start_condenses_while_forces_equal_all_pairs():
    document = changed(
        ARGON,
        fluid={"species": "argon", "count": 1000, "temperature": "60 K"},
        box={"size": ["6 nm"] * 3},
        stage=[
            {"name": "quench", "duration": "120 ps", "temperature": "60 K", "friction": "0.3 / ps"}
        ],
    )
    document["pair"][0] |= {"cutoff": "1.19 nm", "epsilon": "1.5 kJ/mol"}
    driver = driver_for(document)
    system, first = driver.stage.system, driver.progress.layout
    while not driver.finished:
        driver.advance()
        state = driver.progress.members[0].state
        with jax.enable_x64(True):
            kick = np.asarray(noise(system.key, state.step, 1, 1000, float))
        drag = 0.3 * 0.005 / 2
        impulse = (
            (1 + drag) * driver.peek().state.velocity
            - (1 - drag) * state.velocity
            - kick * np.sqrt(4 * drag * KB * 60 / MASS)
        )
        if driver.progress.step % 160 == 0:
            expected, _ = brute.all_pairs(
                state.position, [6] * 3, lambda r: brute.smoothed_lj(r, 0.34, 1.5, 1.19)
            )
            np.testing.assert_allclose(MASS * impulse / 0.005, expected, atol=1e-5)
    assert driver.progress.layout.rows[0] > 1.1 * first.rows[0]


@pytest.mark.slow
def test_no_pair_is_lost_between_list_builds_and_chunks_do_not_matter(x64):
    """200 steps against plain velocity Verlet on all pairs."""
    document = changed(
        ARGON,
        fluid={"species": "argon", "count": 108, "temperature": "200 K"},
        box={"size": ["1.9 nm"] * 3},
        stage=[
            {"name": "free", "duration": "1 ps", "body_force": ["0 pN", "1.66053906892 pN", "0 pN"]}
        ],
    )
    driver = driver_for(document)
    state = driver.progress.members[0].state
    x, v = state.position.copy(), state.velocity.copy()
    for _ in range(200):
        force = brute.all_pairs(x, [1.9] * 3, lambda r: brute.smoothed_lj(r, 0.34, 1.0, 0.75))[0]
        v += 0.005 * (force + np.array([[0], [1], [0]])) / MASS
        x += 0.005 * v
    whole = jax.jit(partial(run_chunk, Program(driver.progress.layout)))(
        driver.stage.system, state, None, 200, 0
    )
    while not driver.finished:
        driver.advance()
    assert whole.health.checks > 10
    for found in (whole.state, driver.progress.members[0].state):
        np.testing.assert_allclose(found.velocity, v, atol=1e-9)
        np.testing.assert_allclose(found.position, x % 1.9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_in_single_precision_a_slow_wall_keeps_its_speed_at_39_nm():
    stage = {"name": "slide", "duration": "2 ps", "wall_speed": "10 m/s"}
    driver = driver_for(
        changed(CHANNEL, precision="single", walls={"cells": [100, 4], "layers": 2}, stage=[stage])
    )
    while not driver.finished:
        driver.advance()
    walls = driver.progress.members[0].state.walls
    assert walls.origin.dtype == np.float32
    # The bottom wall has moved backwards through the boundary, to just under 39.17 nm.
    travelled = 100 * 2**0.5 * 0.277 - (float(walls.origin[0, 0]) + float(walls.remainder[0, 0]))
    assert travelled == pytest.approx(0.02, rel=1e-5)


def test_in_single_precision_slow_atoms_keep_their_speed_at_39_nm():
    document = changed(
        ARGON,
        precision="single",
        pair=None,
        fluid={"species": "argon", "count": 200, "temperature": "1 K"},
        box={"size": ["39.2 nm", "2 nm", "2 nm"]},
        stage=[{"name": "fly", "duration": "5 ps"}],
    )
    driver = driver_for(document)
    before = driver.progress.members[0].state
    while not driver.finished:
        driver.advance()
    after = driver.progress.members[0].state
    moved = (after.position.astype(float) + after.remainder - before.position - before.remainder)[0]
    np.testing.assert_allclose(
        (moved + 19.6) % 39.2 - 19.6, 5 * before.velocity[0], rtol=1e-5, atol=1e-9
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("precision", ["mixed", "single"])
def test_both_loops_export_with_no_host_callback(platform, precision, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    driver = driver_for(changed(CHANNEL, precision=precision, grid={"interaction_every": 5}))
    system, state, sampling = (
        driver.stage.system,
        driver.progress.members[0].state,
        driver.plan.sampling,
    )
    program = Program(
        driver.progress.layout, sampling.probe(grid_around(sampling, system.box, [state]))
    )

    smooth = Program(program.layout, replace(program.probe, width=0.5, longest=0.75))

    def both(leaves, steps):
        system, state = jax.tree.unflatten(structure, leaves)
        moment = Moment(state, None, blank_lists(program.layout, system, state))
        chunk = run_chunk(program, system, state, None, steps, steps)
        return jax.tree.leaves([chunk, scan_steps(smooth, system, moment, 100)])

    leaves, structure = jax.tree.flatten((system, state))
    with jax.enable_x64(precision != "single"):
        text = jax.export.export(jax.jit(both), platforms=[platform])(
            leaves, np.int32(7)
        ).mlir_module()
    text = re.sub(r"#loc.* = .*", "", text)  # source locations hold this test's own name
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send"))
    assert ("f64>" in text) == (precision == "mixed")
    products = [
        line for line in text.splitlines() if "dot_general" in line and " = stablehlo" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_a_full_list_is_flagged_and_not_used(x64):
    driver = driver_for(CHANNEL)
    layout = driver.progress.layout
    small = Layout(layout.columns, layout.reach, layout.tiles, (8, 8))
    state = driver.progress.members[0].state
    outcome = jax.jit(partial(run_chunk, Program(small)))(driver.stage.system, state, None, 10, 0)
    assert outcome.health.status == 1
    assert outcome.health.need[1, 0] > 8
    np.testing.assert_array_equal(outcome.state.position, state.position)
