"""What a user's function of the graph is spared: edges beyond its cutoff, and its twin's calls."""

import jax
import numpy as np
import pytest
from graphs import CUTOFF, custom, lennard_jones
from helpers import ARGON, changed, pair

import jaxmop

pytestmark = pytest.mark.slow
SIDE = 1.56
WALL = {"species": "wall", "lattice": "sc", "spacing": "0.39 nm", "motion": "fixed"}
SLIT = changed(
    ARGON,
    boundary="p p f",
    box={"size": [f"{SIDE} nm", f"{SIDE} nm", "3.6 nm"]},
    species={"wall": {"mass": "60 u"}},
    pair=[*ARGON["pair"], pair("wall", "argon", "wall")],
    solid=[
        WALL | {"name": "floor", "region": {"z": ["0 nm", "0.5 nm"]}},
        WALL | {"name": "lid", "region": {"z": ["3.1 nm", "3.6 nm"]}},
    ],
    fluid={"species": "argon", "count": 100, "temperature": "120 K"}
    | {"region": {"z": ["0.5 nm", "3.1 nm"]}},
    stage=[{"name": "sample", "duration": "0.5 ps", "measure": True}],
    grid={"x": 3, "z": 8, "interaction_every": 1},
)


def test_a_network_of_fluid_and_wall_gets_few_spare_edges_and_few_second_calls():
    calls = []

    def counted(graph):
        sizes = graph.species.size, graph.live.size
        jax.debug.callback(lambda live: calls.append((*sizes, int(live))), graph.live.sum())
        return lennard_jones(graph)

    idle = [entry | {"epsilon": "0 J"} for entry in SLIT["pair"]]
    network = custom(changed(SLIT, pair=idle), species=["argon", "wall"])
    sparse = {"grid.interaction_every": 20}
    with jax.enable_x64(True):
        model = jaxmop.model(network, set=sparse, potentials={"net": counted})
        jaxmop.rollout(model, 20)  # in which lists may grow
        calls.clear()
        run = jax.device_get(jaxmop.rollout(model, 20))
        one_step = jax.device_get(jaxmop.rollout(jaxmop.model(SLIT), 1))
    atoms, edges, live = np.transpose(calls)
    assert np.count_nonzero(atoms > 100) == 20 and np.count_nonzero(atoms == 100) == 1
    assert (edges < 1.15 * live).all()
    # The one sample is of the first step, and the same law as pairs has no need to wait for it.
    for group, name in (("z_faces", "stress_interaction"), ("cells", "external_force")):
        expected = one_step.fields[group][name]
        np.testing.assert_allclose(
            run.fields[group][name], expected, atol=1e-9 * abs(expected).max()
        )
    loads = [each.sums._named.wall_load for each in (run, one_step)]
    np.testing.assert_allclose(*loads, atol=1e-9 * abs(loads[1]).max())


def test_edges_that_come_within_the_cutoff_between_two_builds_get_room():
    """A lattice's second shell begins just beyond the cutoff, and is soon half within it."""
    spacing = 1.003 * CUTOFF / 2**0.5
    position = spacing * np.indices((4, 4, 4)).reshape(3, -1).T
    velocity = np.random.default_rng(0).normal(0, 0.2, position.shape)
    atoms = {
        "position": position,
        "velocity": velocity,
        "species": "argon",
        "box": [4 * spacing] * 3,
    }
    document = changed(ARGON, stage=[{"name": "rest", "duration": "0.1 ps"}])
    graph = changed(custom(document), pair=None)
    ours = jaxmop.simulate(graph, atoms=atoms, potentials={"net": lennard_jones})
    theirs = jaxmop.simulate(document, atoms=atoms)
    np.testing.assert_allclose(
        ours._member.state.velocity, theirs._member.state.velocity, atol=1e-12
    )
