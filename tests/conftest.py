import gc
import os

import jax
import pytest

from jaxmop.run.engine import make_room

jax.config.update("jax_num_cpu_devices", 8)
gc.set_threshold(100_000)  # as the command does


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(request, tmp_path_factory):
    """Workers and command-line subprocesses share compiled programs, outside the user's cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if hasattr(request.config, "workerinput") else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Tests that call `jax.jit` themselves pass none of the places where jaxmop sees to this."""
    make_room()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
