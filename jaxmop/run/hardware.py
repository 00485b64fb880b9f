"""Telling the user what a run is using, and what it is wasting."""

import os
import warnings
from pathlib import Path

import jax

from jaxmop.device import Device
from jaxmop.errors import JaxmopWarning
from jaxmop.space.precision import Precision

_GPU_FILES = {"/dev/nvidia0": "cuda"}


def describe(device: Device, teams: int) -> str:
    first, used = jax.devices()[0], device.shards * teams
    kind = "CPU core" if first.platform == "cpu" else first.device_kind
    processes = f" in {jax.process_count()} processes" * (jax.process_count() > 1)
    division = f", {device.shards} to each member" * (teams > 1 and device.shards > 1)
    return f"Running on {used} × {kind}{processes}{division}."


def _cpu_was_chosen() -> bool:
    return bool(jax.config.values["jax_platforms"]) or os.environ.get("CUDA_VISIBLE_DEVICES") == ""


def warn_of_waste(precision: Precision) -> None:
    platform = jax.default_backend()
    for path, extra in _GPU_FILES.items():
        if platform == "cpu" and not _cpu_was_chosen() and Path(path).exists():
            warnings.warn(
                "This machine has a GPU, but JAX is using the CPU. Install jaxmop's "
                f'"{extra}" extra, or set JAX_PLATFORMS=cpu to stay on the CPU.',
                JaxmopWarning,
                stacklevel=2,
            )
    if platform == "tpu" and precision != "single":
        warnings.warn(
            f'A TPU only emulates the float64 of precision = "{precision}", which is slow. '
            'Use precision = "single".',
            JaxmopWarning,
            stacklevel=2,
        )
