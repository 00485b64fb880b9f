"""What the experiments share: their options, and how they store results."""

import argparse
import json
import os
import platform
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxmop

BLUE, ORANGE, GREEN, INK, GREY = "#0072B2", "#D55E00", "#009E73", "#222222", "#999999"
ROOT = Path(__file__).parents[2]  # of the repository
RESULTS = ROOT / "experiments" / "results"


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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def has_avx512() -> bool:
    cpuinfo = Path("/proc/cpuinfo")
    return cpuinfo.exists() and "avx512f" in cpuinfo.read_text()


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{jax.devices()[0].device_kind}; {cores()} core(s) of {processor}"


def numbers(result: jaxmop.Result) -> dict[str, Any]:
    """Return the summary as `summary.json` has it."""
    return {
        name: estimate._asdict()
        | ({"needs_ns": result.needs[name]} if name in result.needs else {})
        for name, estimate in result.summary.items()
    }


def estimates(
    result: jaxmop.Result, function: Callable[[jaxmop.Result], Mapping[str, Any]]
) -> dict[str, Any]:
    """Return what `Result.estimate` gives, ready for JSON."""
    found = result.estimate(function)
    return {
        name: {"value": found[name].values.tolist(), "error": error.values.tolist()}
        | {key: value for key, value in error.attrs.items() if key == "needs_ns"}
        for name in found.data_vars
        if (error := found.get(f"{name}_error")) is not None
    }


def slope(profile: xr.DataArray) -> float:
    return float(np.polyfit(profile[profile.dims[0]], profile, 1)[0])


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.5, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=[BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", "#E69F00"])
    return figure, axes


def band(ax: Axes, data: Any, name: str, sign: int = 1, **line: Any) -> None:
    """Plot a profile along z, with one standard error on each side."""
    value, error = sign * data[name], data[f"{name}_error"]
    (drawn,) = ax.plot(value.z, value, **line)
    ax.fill_between(
        value.z, value - error, value + error, color=drawn.get_color(), alpha=0.25, lw=0
    )
    ax.set_xlabel("$z$ (nm)")


def legend(ax: Axes, columns: int = 2) -> None:
    """Put the legend above the plot, where it hides nothing."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, fontsize=9)


def store(folder: Path, summary: dict[str, Any], **figures: Figure) -> None:
    """Write `summary.json`, with the command that made it, and the figures."""
    folder.mkdir(parents=True, exist_ok=True)
    words = iter(sys.argv[1:])
    kept = [word for word in words if word not in ("--work", "--results") or not next(words)]
    if "--baseline" in kept:  # its path means nothing on another machine
        kept[kept.index("--baseline") + 1] = "PYTHON"
    script = Path(sys.argv[0])
    module = f"experiments.{script.parent.name}.{script.stem}"
    about = {
        "command": shlex.join(["python", "-m", module, *kept]),
        "hardware": hardware(),
        "jax": jax.__version__,
    }
    (folder / "summary.json").write_text(
        json.dumps(about | summary, indent=1, default=float) + "\n"
    )
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", bbox_inches="tight", dpi=150)
