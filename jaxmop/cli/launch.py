"""Starting a command's process: its place among those of its job, and the devices that it takes."""

import os
import sys

from jaxmop.activity import activity
from jaxmop.cli import watcher
from jaxmop.cli.startup import start_jax
from jaxmop.errors import InputError
from jaxmop.host import keep_freed_memory

_MPI_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_RANK_VARIABLES = (*_MPI_VARIABLES, "SLURM_PROCID")
_WRITERS = ("orbax.checkpoint.v1", "jaxmop.api.result", "jaxmop.report.run", "h5netcdf", "h5py")


def prepare_memory(arguments: list[str]) -> None:
    """Let the commands that call large programs again and again reuse their memory.

    This cannot wait until the arguments have been parsed, since the watcher's thread starts first.
    """
    command = arguments[0] if arguments else ""
    has_ranks = any(name in os.environ for name in _MPI_VARIABLES)
    if command == "analyze" or (command in ("attach", "resume") and has_ranks):
        keep_freed_memory()


def _load_jax(devices: int | None, distributed: bool) -> None:
    with activity("Joining the other processes" if distributed else "Loading JAX"):
        start_jax(devices, distributed)
    watcher.notice_compilations()


def _prepare_for_results() -> None:
    """Have what writes the results loaded while the first program compiles."""
    from jaxmop.runtime.programs import load_while_compiling

    load_while_compiling(*_WRITERS)


def start(devices: int | None = 1, distributed: bool = False) -> None:
    """Set JAX up. `devices` is the number of CPU devices to make; None makes one of each core."""
    _load_jax(devices, distributed)
    _prepare_for_results()
    if distributed:
        from jaxmop.runtime.processes import is_leader

        watcher.set_follower(not is_leader())


@activity("Loading LAMMPS")
def _lammps_rank() -> int:
    """Return this process's rank as LAMMPS sees it.

    A launcher's variables only tell that there may be others. Slurm also numbers the tasks of a
    step when each runs a simulation of its own.
    """
    if not any(name in os.environ for name in _RANK_VARIABLES):
        return 0
    from jaxmop.engines.lammps.instance.library import open_lammps

    with open_lammps() as lmp:
        return int(lmp.extract_setting("world_rank"))


def start_beside_lammps() -> bool:
    """Set JAX up on one of LAMMPS's ranks. Return whether it is the first; the rest are silenced.

    By default JAX reserves 75 % of a GPU's memory, which leaves too little for the next rank, and
    it computes on the first GPU. Here it takes memory as needed, and the ranks take GPUs in turn.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Until LAMMPS can be asked, a guess keeps every rank from saying what it is loading.
    watcher.set_follower(any(os.environ.get(name, "0") != "0" for name in _MPI_VARIABLES))
    _load_jax(devices=1, distributed=False)
    rank = _lammps_rank()
    watcher.set_follower(rank > 0)
    if rank == 0:
        _prepare_for_results()
        return True
    import jax

    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    devices = jax.local_devices()
    if len(devices) > 1:
        jax.config.update("jax_default_device", devices[rank % len(devices)])
    return False


def start_with_cpu_reference(devices: int | None) -> None:
    """Set JAX up with its CPU backend too, which `JAX_PLATFORMS=cuda` alone would hide."""
    start(devices)
    import jax

    platforms = jax.config.values["jax_platforms"]
    if not platforms or "cpu" in platforms.split(","):
        return
    jax.config.update("jax_platforms", f"{platforms},cpu")  # the first stays the default
    problem = f"JAX_PLATFORMS={platforms}, but JAX cannot use such a device here."
    try:
        backend = jax.default_backend()
    except RuntimeError as error:
        raise InputError(f"{problem} JAX says: {error}") from None
    if backend == "cpu":  # JAX passes over "cuda" without a word if it sees no GPU
        raise InputError(problem)
