"""The command's store of compiled programs, beside JAX's own cache."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh

from jaxmop.run import programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Both caches, empty, with JAX's keeping even the smallest program."""
    options = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: jax.config.values[name] for name in options}
    monkeypatch.setattr(programs, "_folder", tmp_path)
    for name, value in options.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_a_program_that_jax_had_cached_still_runs_when_recalled(folder):
    """As after an upgrade, or on another number of cores: only our own key is new."""
    x, mesh = np.arange(5, dtype=np.float32), Mesh(jax.devices()[:1], "device")

    def build(function=jnp.sin):
        return jax.jit(lambda x: function(x) + 1).lower(x).compile()

    build()
    assert len(list(folder.glob("jit*-cache"))) == 1
    programs.recalled("new", mesh, build)
    program = programs.recalled("new", mesh, lambda: pytest.fail("It was not kept."))
    np.testing.assert_allclose(program(x), np.sin(x) + 1, rtol=1e-6)
    build(jnp.cos)
    assert len(list(folder.glob("jit*-cache"))) == 2  # JAX's cache is on again
