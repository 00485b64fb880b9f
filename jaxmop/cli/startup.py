"""Setting JAX up for a command."""

import os
import warnings
from pathlib import Path

from jaxmop.errors import InputError
from jaxmop.host import cores


def start_jax(members: int = 1, distributed: bool = False) -> None:
    """What an application may configure and a library may not."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmop"
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_compilation_cache_max_size", 1 << 29)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if members > 1 and not chosen:  # a member on each core is faster than all cores on each member
        jax.config.update("jax_num_cpu_devices", 1 if distributed else min(members, cores()))
    if distributed:
        # Slurm and Open MPI are detected. Elsewhere these variables say who is who.
        count, index = (os.environ.get(f"JAXMOP_{name}") for name in ("PROCESSES", "PROCESS"))
        jax.config.update("jax_enable_preemption_service", False)  # it would take over SIGTERM
        try:
            jax.distributed.initialize(
                num_processes=int(count) if count else None,
                process_id=int(index) if index else None,
            )
        except ValueError as error:
            raise InputError(
                f"--distributed: {error} Set JAX_COORDINATOR_ADDRESS, JAXMOP_PROCESSES and "
                "JAXMOP_PROCESS."
            ) from None
