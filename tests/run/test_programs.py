"""Compiled programs: the command's store beside JAX's own cache, and those held in memory."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CHANNEL, changed
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import Mesh

import jaxmop
from jaxmop import host
from jaxmop.run import engine, programs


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


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="The limit is Linux's.")
def test_many_systems_in_one_process_stay_within_its_memory_mappings(tmp_path, monkeypatch):
    """The mappings are real. The limit is lowered to what five more systems would take."""

    def mappings_after(count):
        stage = CHANNEL["stage"][0] | {"duration": "0.05 ps"}
        jaxmop.simulate(changed(CHANNEL, stage=[stage], fluid={"count": count}))
        return len(Path("/proc/self/maps").read_text().splitlines())

    engine.compiled.cache_clear()
    jax.clear_caches()
    first, second = mappings_after(81), mappings_after(82)
    limit = second + 5 * (second - first)
    (tmp_path / "proc/sys/vm").mkdir(parents=True)
    (tmp_path / "proc/sys/vm/max_map_count").write_text(f"{limit}\n")
    (tmp_path / "proc/self").symlink_to("/proc/self")
    monkeypatch.setattr(
        engine, "is_short_of_mappings", partial(host.is_short_of_mappings, tmp_path)
    )
    assert max(mappings_after(count) for count in range(83, 90)) < limit
