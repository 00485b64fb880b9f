"""Stress from the forces of every step, against the same trajectory with every step sampled."""

import numpy as np
import pytest
from helpers import CHANNEL

import jaxmop
from jaxmop.forces.pairs import Geometry

SPARSE = {"grid.interaction_every": 20}


def momentum_terms(result):
    found = result.budget(x=(0, 0.6), z=(0.2, 1.4))["momentum"]
    return {name: found.sel(momentum_term=name).values for name in found.momentum_term.values}


@pytest.fixture(scope="module")
def dense_and_sparse():
    return jaxmop.simulate(CHANNEL), jaxmop.simulate(CHANNEL, set=SPARSE)


def test_whole_planes_and_external_forces_are_those_of_every_step(dense_and_sparse):
    dense, sparse = (result.fields for result in dense_and_sparse)
    planes = [fields["z_faces"]["stress_interaction"].mean("x") for fields in (dense, sparse)]
    np.testing.assert_allclose(*planes, atol=1e-6 * abs(planes[0]).max())
    external = [fields["cells"]["external_force"] for fields in (dense, sparse)]
    np.testing.assert_allclose(*external, atol=1e-6 * abs(external[0]).max())


def test_the_residual_is_that_of_the_samples_and_the_fields_leave_none(dense_and_sparse):
    dense, sparse = map(momentum_terms, dense_and_sparse)
    largest = max(abs(value).max() for value in sparse.values())
    assert "sampling" not in dense
    assert abs(sparse["residual"]).min() > 1e-4 * largest
    np.testing.assert_allclose(sparse["residual"], sparse["sampling"], atol=1e-10 * largest)


@pytest.mark.slow
def test_a_fault_in_the_segments_is_not_corrected_away(monkeypatch):
    pairs = Geometry.pairs
    monkeypatch.setattr(Geometry, "pairs", lambda self, strength: pairs(self, 1.5 * strength))
    # A grid of its own keeps the faulty program from other tests.
    terms = momentum_terms(jaxmop.simulate(CHANNEL, set=SPARSE | {"grid.z": "0.1999 nm"}))
    largest = max(abs(value).max() for value in terms.values())
    assert abs(terms["residual"] - terms["sampling"]).max() > 0.01 * largest
