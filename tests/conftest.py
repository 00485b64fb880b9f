"""What every test shares, and the fixed costs that it is spared.

Compiling and rasterising would take most of the suite's time. So programs are compiled without
optimisation unless a test is marked `optimised`, and figures are built but not rasterised unless
it is marked `drawn`. A command that gets `helpers.AS_FOR_USERS` compiles as it does for users.
"""

import gc
import os

import jax
import pytest
from matplotlib.figure import Figure

from jaxmop.cli.startup import with_patience
from jaxmop.engines.native.run import engine
from jaxmop.runtime import programs

# The two passes over loops take up to two fifths of a compilation, and make no step faster.
SKIPPED_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,cpu-parallel-task-assigner"
QUICK_FLAGS = (
    f"--xla_backend_optimization_level=1 --xla_disable_hlo_passes={SKIPPED_PASSES} "
    "--xla_cpu_parallel_codegen_split_count=1"  # XLA 0.10 splits some unoptimised code wrongly
)
if jax.__version_info__ < (0, 11):  # later versions lack this flag, and an unknown flag is fatal
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"

# The flags are part of the cache's key. With the command's own, it shares the tests' programs.
if QUICK_FLAGS not in (given := os.environ.get("XLA_FLAGS", "")):  # pytest's workers inherit them
    os.environ["XLA_FLAGS"] = with_patience(f"{QUICK_FLAGS} {given}")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
# Some tests need eight devices or sums in a fixed order, so a GPU is used only if it is asked for.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
jax.config.update("jax_num_cpu_devices", 8)
gc.set_threshold(100_000)  # as the command does

# These are kept apart, since they round differently and some tests compare runs bit for bit.
_optimised_programs = programs.held(most=8)(engine.compiled.__wrapped__)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """This wraps a test's fixtures too, even those that a whole module shares."""
    programs.make_room()  # tests that call `jax.jit` themselves pass no other place that does this
    is_optimised = item.get_closest_marker("optimised") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not is_optimised))
        if is_optimised:
            patch.setattr(engine, "compiled", _optimised_programs)
        if not item.get_closest_marker("drawn"):
            patch.setattr(Figure, "savefig", lambda self, file, **options: None)
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(request, tmp_path_factory):
    """Workers and command-line subprocesses share compiled programs, outside the user's cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if hasattr(request.config, "workerinput") else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
