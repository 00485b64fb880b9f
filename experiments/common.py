"""What the experiments share: their options, and how they store results."""

import argparse
import json
import platform
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmop
from jaxmop.analysis.errors import deviations, inflation
from jaxmop.analysis.measurement import Measurement, pool
from jaxmop.host import cores

RESULTS = Path(__file__).parent / "results"


def options(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--work",
        type=Path,
        default=Path("runs") / name,
        help="for checkpoints; repeat the command to go on",
    )
    parser.add_argument("--results", type=Path, default=RESULTS / name)
    return parser


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{jax.devices()[0].device_kind}; {cores()} core(s) of {processor}"


def numbers(summary: dict[str, jaxmop.Estimate]) -> dict[str, Any]:
    return {name: estimate._asdict() for name, estimate in summary.items()}


def estimates(measurement: Measurement, function: Callable[..., Any]) -> dict[str, Any]:
    """Each number that `function` makes of the sums, with its error widened as in a summary."""
    values, errors = measurement.estimate(function)
    rows = list(deviations(function, measurement.blocks))
    return {
        name: {"value": value, "error": errors[name] * inflation(np.array([r[name] for r in rows]))}
        for name, value in values.items()
    }


def pooled(members: list[jaxmop.Result]) -> jaxmop.Result:
    """The first member, but with the sums and the warnings of all."""
    if len(members) == 1:
        return members[0]
    doubts = [f"Replica {k}: {text}" for k, m in enumerate(members) for text in m.warnings]

    class Pooled(jaxmop.Result):
        _measurement = pool([member._measured for member in members])
        sampled_time = sum(member.sampled_time for member in members)
        warnings = doubts

    return Pooled(members[0]._saved)


def store(folder: Path, summary: dict[str, Any], **figures: Figure) -> None:
    """Write `summary.json`, with the command that made it, and the figures."""
    folder.mkdir(parents=True, exist_ok=True)
    words = iter(sys.argv[1:])
    kept = [word for word in words if word not in ("--work", "--results") or not next(words)]
    about = {
        "command": shlex.join(["python", f"experiments/{Path(sys.argv[0]).name}", *kept]),
        "hardware": hardware(),
        "jax": jax.__version__,
    }
    (folder / "summary.json").write_text(
        json.dumps(about | summary, indent=1, default=float) + "\n"
    )
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", bbox_inches="tight", dpi=150)
