"""Every choice that depends on the kind of device: one value, chosen once and passed down."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax

from jaxmop.host import cores


@dataclass(frozen=True)
class Device:
    """The plan by which a run uses its hardware. A CPU can follow either plan."""

    accelerator: bool = False

    @classmethod
    def default(cls) -> "Device":
        return cls(jax.default_backend() != "cpu")


@cache
def compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # XLA leaves half of each AVX-512 register unused unless it is asked. Other CPUs ignore it.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if cores() <= 2:  # sharing a kernel with one more thread costs more than it saves
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options are not a stable interface
        return {}
    return options
