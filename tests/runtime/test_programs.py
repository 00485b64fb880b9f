"""Compiled programs: the command's store beside JAX's own cache, and those held in memory."""

import gc
import os
import pickle
import platform
import subprocess
import sys
import zlib
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ARGON, changed
from jax.experimental.compilation_cache import compilation_cache

import jaxmop
from jaxmop import host
from jaxmop.runtime import programs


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
    x, devices = np.arange(5, dtype=np.float32), jax.devices()[:1]

    def lower(function=jnp.sin):
        return jax.jit(lambda x: function(x) + 1).lower(x)

    lower().compile()
    assert len(list(folder.glob("jit*-cache"))) == 1
    with programs.compiling() as compiler:
        compiler.order("new", devices, lower)
    with programs.compiling() as compiler:
        recalled = compiler.order("new", devices, lambda: pytest.fail("It was not kept."))
    assert recalled.outputs.shape == x.shape
    np.testing.assert_allclose(recalled.wait()(x), np.sin(x) + 1, rtol=1e-6)
    lower(jnp.cos).compile()
    assert len(list(folder.glob("jit*-cache"))) == 2  # JAX's cache is on again


def test_a_stored_program_that_xla_refuses_is_compiled_again(folder):
    x, devices = np.arange(5, dtype=np.float32), jax.devices()[:1]
    lower = partial(jax.jit(jnp.sin).lower, x)
    with programs.compiling() as compiler:
        compiler.order("key", devices, lower)
    (entry,) = folder.glob("jaxmop-*-cache")
    (_, *trees), outputs = pickle.loads(zlib.decompress(entry.read_bytes()))
    entry.write_bytes(zlib.compress(pickle.dumps(((b"no program", *trees), outputs))))
    with programs.compiling() as compiler:
        ordered = compiler.order("key", devices, lower)
    np.testing.assert_allclose(ordered.wait()(x), np.sin(x), rtol=1e-6)
    assert not entry.exists()


def test_the_command_removes_nothing_of_others_from_a_users_cache(tmp_path):
    """Their entry is over the command's own limit, but takes no room on the disk."""
    theirs, scratch = tmp_path / "jit_other-0-cache", tmp_path / f".{'0' * 64}.1"
    with theirs.open("wb") as file:
        file.truncate(1 << 30)
    scratch.touch()
    os.utime(scratch, (0, 0))
    code = (
        "from jaxmop.cli.startup import start_jax; start_jax(); import jax, numpy as np;"
        "from jaxmop.runtime.programs import compiling; x = np.ones(3);"
        "lower = lambda f: jax.jit(f).lower(x); lower(jax.numpy.cos).compile()\n"
        "with compiling() as c: c.order(1, jax.devices(), lambda: lower(jax.numpy.sin))"
    )
    options = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    options["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    subprocess.run([sys.executable, "-c", code], env=os.environ | options, check=True)
    assert theirs.exists() and not scratch.exists()
    assert len(list(tmp_path.glob("*-cache"))) == 3


def _run(number):
    stages = [{"name": "rest", "duration": "0.05 ps"}]
    fluid, box = (
        {"species": "argon", "count": 81 + number, "temperature": "90 K"},
        {"size": ["2 nm"] * 3},
    )
    jaxmop.simulate(changed(ARGON, stage=stages, fluid=fluid, box=box))


def _attach(number):
    pytest.importorskip("lammps")
    from scripts import LIQUID, started

    lmp = started(LIQUID)
    with jaxmop.attach(lmp, "all", set={"grid.z": 3 + number}):
        lmp.command("run 10")


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="The limit is Linux's.")
@pytest.mark.parametrize("job", [_run, _attach])
def test_a_process_that_is_short_of_memory_mappings_drops_its_programs(job, tmp_path, monkeypatch):
    """The mappings are real. The limit is lowered to a little more than two systems take."""

    def mappings_after(number):
        job(number)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    with monkeypatch.context() as patch:
        patch.setattr(programs, "is_short_of_mappings", lambda: True)
        programs.make_room()
    first, second = mappings_after(0), mappings_after(1)
    assert second > first + 100
    limit = second + (second - first) // 4
    (tmp_path / "proc/sys/vm").mkdir(parents=True)
    (tmp_path / "proc/sys/vm/max_map_count").write_text(f"{limit}\n")
    (tmp_path / "proc/self").symlink_to("/proc/self")
    is_short = partial(host.is_short_of_mappings, tmp_path)
    monkeypatch.setattr(programs, "is_short_of_mappings", is_short)
    assert mappings_after(2) < limit


FRESH_PAGES = """
import resource, sys
from concurrent.futures import ThreadPoolExecutor
from jaxmop.cli import launch

def fresh_pages():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 200_000_000
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

launch.prepare_memory(sys.argv[1:])
with ThreadPoolExecutor(1) as thread:
    print(*(thread.submit(fresh_pages).result() for _ in range(2)))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs the GNU C library")
@pytest.mark.parametrize(("command", "is_reused"), [("analyze", True), ("run", False)])
def test_an_analysis_reuses_the_memory_of_a_large_call(command, is_reused):
    environment = os.environ | {"LD_PRELOAD": ""}  # which may name another allocator
    printed = subprocess.check_output([sys.executable, "-c", FRESH_PAGES, command], env=environment)
    first, second = map(int, printed.split())
    assert (second < first / 10) == is_reused
