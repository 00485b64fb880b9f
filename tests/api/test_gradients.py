"""Derivatives through the public rollout."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CHANNEL, changed

import jaxmop
from jaxmop.engines.native.run.program import Program
from jaxmop.engines.native.run.scan import scan_steps
from jaxmop.forces.conservative import conservative

SYSTEM = changed(
    CHANNEL,
    fluid={"count": 64, "temperature": "200 K"},
    walls={"gap": "2.1 nm", "layers": 3},
    grid={"x": 3, "z": "0.4 nm", "interaction_every": 20},
)
KEYS = [
    "pair.fluid.sigma",
    "pair.fluid.epsilon",
    "pair.wall.epsilon",
    "wall_speed",
    "walls.temperature",
    "body_force",
    "position",
    "velocity",
]
pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("mode", ["reverse", "forward"])
def test_gradients_match_central_differences_across_list_builds(mode):
    model, rng = jaxmop.model(SYSTEM), np.random.default_rng(0)
    start = {key: jnp.asarray(model.parameters[key]) for key in KEYS}
    # One direction for each parameter, of a size that matters.
    sizes = dict(zip(KEYS, [0.01, 0.1, 0.1, 0.1, 30, 1, 0.003, 0.01], strict=True))
    directions = {key: sizes[key] * rng.normal(size=start[key].shape) for key in KEYS}

    def observed(amounts):
        parameters = {
            key: start[key] + amount * directions[key]
            for key, amount in zip(KEYS, amounts, strict=True)
        }
        fields = jaxmop.rollout(model.replace(parameters), 200, face_width=0.5).fields
        return jnp.stack(
            [
                fields["x_faces"]["stress"][1, 5, 0] + fields["z_faces"]["stress"][2, 5, 0],
                fields["z_faces"]["velocity"][0, 5, 0],
            ]
        )

    zero, steps = jnp.zeros(len(KEYS)), np.eye(len(KEYS))
    value = jax.jit(observed)
    differences = np.array([(value(4e-6 * e) - value(-4e-6 * e)) / 8e-6 for e in steps])
    if mode == "forward":
        along = jax.jit(lambda tangent: jax.jvp(observed, (zero,), (tangent,))[1])
        found = np.array([along(e) for e in steps])
    else:
        backward = jax.jit(lambda weights: jax.grad(lambda at: observed(at) @ weights)(zero))
        found = np.array([backward(weights) for weights in np.eye(2)]).T
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(found, differences, rtol=1e-5)

    dynamics = jax.jit(
        lambda m: scan_steps(Program(m._layout), m._system, m._moment, 200)[0].health.checks
    )
    assert dynamics(model) > 10


@pytest.mark.slow
def test_a_sharp_rollout_gives_the_fields_of_a_run():
    model = jaxmop.model(SYSTEM)
    run = jaxmop.simulate(SYSTEM, set={"stage.sample.duration": "0.485 ps"}).fields["z_faces"]
    found = jaxmop.rollout(model, 97).fields["z_faces"]["stress"]
    rows = np.isin(model.coordinates("z_faces")["z"].round(9), run.z.round(9))
    np.testing.assert_allclose(found[:, rows], run["stress"], atol=1e-7)


def test_sharp_sums_refuse_to_be_differentiated():
    model = jaxmop.model(SYSTEM)

    def stress(speed):
        return (
            jaxmop.rollout(model.replace({"wall_speed": speed}), 97)
            .fields["z_faces"]["stress"]
            .sum()
        )

    for differentiate in (jax.grad(stress), jax.jacfwd(stress), jax.jit(jax.grad(stress))):
        with pytest.raises(TypeError, match="face_width"):
            differentiate(0.1)


@pytest.mark.slow
def test_reverse_mode_memory_grows_as_the_square_root_of_the_steps():
    model = jaxmop.model(SYSTEM)

    def stored(steps):
        def loss(velocity):
            return (
                jaxmop.rollout(model.replace({"velocity": velocity}), steps, measure=False)
                .model.parameters["position"]
                .sum()
            )

        return (
            jax.jit(jax.grad(loss))
            .lower(model.parameters["velocity"])
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert 1 < stored(6400) / stored(400) <= 4


@pytest.mark.slow
def test_an_overflow_is_replayed_but_under_jit_spoils_the_result():
    roomy = jaxmop.model(SYSTEM)
    tight = roomy._with_layout(replace(roomy._layout, rows=(8, 8)))

    def final(model):
        result = jaxmop.rollout(model, 4, measure=False)
        return result.ok, result.model.parameters["velocity"]

    ok, velocity = jax.jit(final)(tight)
    assert not ok
    assert np.isnan(velocity).all()
    seeded = jax.vmap(lambda seed: final(roomy.with_seed(seed))[1])(jnp.array([1, 2]))
    np.testing.assert_allclose(final(tight)[1], seeded[0], atol=1e-12)
    assert not np.array_equal(seeded[0], seeded[1])


def test_the_fast_derivatives_of_forces_survive_vmap_and_a_second_derivative():
    def force(stiffness, x):
        return -stiffness * jnp.sin(x - jnp.roll(x, 1)) + stiffness * jnp.sin(jnp.roll(x, -1) - x)

    def second(force):
        def loss(k, x):
            return (force(k, x) ** 3).sum()

        return jax.vmap(jax.hessian(loss, (0, 1)))(jnp.array([1.0, 2.0]), points)

    points = np.random.default_rng(1).normal(size=(2, 5))
    for fast, plain in zip(
        *(
            jax.tree.leaves(second(f))
            for f in (partial(conservative(lambda _, *given: force(*given)), None), force)
        ),
        strict=True,
    ):
        np.testing.assert_allclose(fast, plain, atol=1e-12)


def test_mistakes_are_named():
    model = jaxmop.model(SYSTEM)
    with pytest.raises(jaxmop.InputError, match=r'Did you mean "pair\.wall\.epsilon"'):
        model.replace({"pair.wall.eps": 1.0})
    with pytest.raises(jaxmop.InputError, match="shape"):
        model.replace({"position": np.zeros((64, 3))})
    with jax.enable_x64(False), pytest.raises(jaxmop.InputError, match="jax_enable_x64"):
        jaxmop.rollout(model, 10)
