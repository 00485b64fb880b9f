"""Short stages compile less, and still give what a run that spares no effort gives."""

import jax
import numpy as np
import pytest
from helpers import ARGON, changed

import jaxmop
from jaxmop.arrays import running_sum
from jaxmop.engines.native.run import engine

LIQUID = changed(
    ARGON,
    fluid={"species": "argon", "count": 80, "temperature": "120 K"},
    box={"size": ["1.6 nm"] * 3},
    stage=[{"name": "rest", "duration": "0.2 ps"}],
)


@pytest.fixture
def programs(monkeypatch):
    """The program of each chunk that is run."""
    seen = []
    compiled = engine.compiled

    def noting(program, *others):
        seen.append(program)
        return compiled(program, *others)

    monkeypatch.setattr(engine, "compiled", noting)
    return seen


@pytest.mark.slow
@pytest.mark.optimised
def test_a_short_run_that_is_made_long_has_the_bits_of_a_long_one(programs, tmp_path):
    jaxmop.simulate(LIQUID, tmp_path)
    assert all(program.is_short for program in programs)
    programs.clear()
    extended = jaxmop.resume(tmp_path, extend="19.8 ps")
    assert not any(program.is_short for program in programs)
    whole = jaxmop.simulate(LIQUID, set={"stage.rest.duration": "20 ps"})
    np.testing.assert_array_equal(extended._member.state.position, whole._member.state.position)


def test_a_running_sum_is_one_kernel_on_a_cpu():
    """As a loop of kernels it would be a hundred times slower."""
    counts = np.random.default_rng(0).integers(0, 9, 5000, np.int32)
    with jax.default_device(jax.devices("cpu")[0]):
        program = running_sum.lower(counts).compile()
    assert "xla_cpu_small_call" in program.as_text()
    np.testing.assert_array_equal(program(counts), counts.cumsum())
