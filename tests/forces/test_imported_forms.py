"""The forms that GROMACS and OpenMM bring, against pencil and paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmop.errors import InputError
from jaxmop.forces.cmap import Maps
from jaxmop.forces.constraint_chains import ConstraintChains
from jaxmop.forces.formula import Formula
from jaxmop.forces.typed_pairs import TypedLennardJones


def test_a_formula_has_the_precedence_and_the_definitions_of_openmm():
    formula = Formula("-lambda^2*2^-1 + step(d)*1e-1; d = r - 2^3^0;")
    assert formula.free_names() == {"lambda", "r"}
    assert formula({"lambda": 3.0, "r": 2.5}) == pytest.approx(-4.4)
    for text in ("r.real", "[r]", "r +", "r if r else 1"):
        with pytest.raises(InputError, match="cannot read"):
            Formula(text).free_names()


@pytest.mark.parametrize("ending", ["shift", "force-switch", "potential-switch"])
def test_a_switched_force_is_the_slope_of_an_energy_that_ends_at_zero(ending, x64):
    one = np.ones((1, 1))
    law = TypedLennardJones(2e-3 * one, 3e-6 * one, None, 1.2, 0.9, ending).between(0, 0, None)
    r = jnp.array([0.4, 0.95, 1.1, 1.2 - 1e-9])
    energy, slope = jax.jvp(lambda r: law.energy(r**2), (r,), (0 * r + 1,))
    force = r * law.force_over_r(r**2)
    np.testing.assert_allclose(force, -slope, atol=1e-14)
    assert force[0] == pytest.approx(12 * 3e-6 / 0.4**13 - 6 * 2e-3 / 0.4**7)
    assert abs(energy[-1]) < 1e-10 and (abs(force[-1]) < 1e-10) == (ending != "shift")


def test_a_map_interpolates_a_smooth_function_and_its_slopes(x64):
    nodes = -np.pi + np.arange(24) * np.pi / 12
    maps = Maps.of(
        np.array([np.zeros((24, 24)), np.outer(np.sin(nodes), np.cos(2 * nodes))]), -np.pi
    )
    a, b = np.random.default_rng(1).uniform(-np.pi, np.pi, (2, 50))
    expected = np.sin(a) * np.cos(2 * b), np.cos(a) * np.cos(2 * b), -2 * np.sin(a) * np.sin(2 * b)
    found = jax.jit(Maps.evaluate)(maps, np.ones(50, np.int32), a, b)
    np.testing.assert_allclose(found, expected, atol=4e-3)


def test_a_chain_of_a_hundred_constraints_keeps_its_lengths(x64):
    generator = np.random.default_rng(1)
    lines = generator.normal(size=(3, 1, 100))
    lines *= 0.15 / np.linalg.norm(lines, axis=0)
    chain = ConstraintChains.of(np.arange(100) + np.array([[0], [1]]), np.full(100, 0.15))
    mass = generator.uniform(10, 15, 101)
    move = generator.normal(0, 0.002, (3, 101))

    @jax.jit
    def pushed():
        multipliers = chain.holding(lines, lines + np.diff(move)[:, None], jnp.array(mass), 0.002)
        return move + 0.002**2 * chain.forces(multipliers, lines, 101) / mass

    np.testing.assert_allclose(np.linalg.norm(lines[:, 0] + np.diff(pushed()), axis=0), 0.15, 1e-9)
