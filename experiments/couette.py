"""The paper's Couette flow at full size, with each of its claims put to the test."""

import shutil
from functools import partial
from typing import Any

import common
import jax
import numpy as np
import xarray as xr
from builtin import keep
from common import GREY, INK, cores, legend, panels, slope

import jaxmop

# Starts near the sheared state, since heat settles with a time constant of a nanosecond or two.
WARM_START = {
    "walls.gap": "15.6 nm",
    "stage.equilibrate.temperature": "119 K",
    "stage.equilibrate.duration": "100 ps",
}
LIMITS = {"density": (10, "kg/m³"), "velocity": (0.5, "m/s")}


def differences(result: jaxmop.Result, gap: float, margin: float = 1) -> dict[str, xr.DataArray]:
    """x faces minus volume averages, in the rows with fluid beyond `margin` nm from the walls."""
    profile = result.profile("z").sel(component="x", z=slice(margin, gap - margin))
    faces, cells = profile["x_faces"], profile["cells"]
    return {name: (faces[name] - cells[name])[cells["density"] > 0] for name in LIMITS}


def against_bounds(result: jaxmop.Result, gap: float) -> dict[str, Any]:
    """Every row that holds fluid, as in the paper's figure 1(c)."""
    return {
        name: {
            "rows": values.size,
            "rms": float(np.sqrt((values**2).mean())),
            "largest": float(abs(values).max()),
            "beyond the bound, by z (nm)": {
                f"{float(row.z):.2f}": float(row) for row in values[abs(values) > LIMITS[name][0]]
            },
        }
        for name, values in differences(result, gap, margin=0).items()
    }


def claims(result: jaxmop.Result, gap: float) -> dict[str, Any]:
    """Means over the central half of the gap of differences that should vanish."""
    profile = result.profile("z")
    x, z, cells = (
        profile[group].sel(z=slice(gap / 4, 3 * gap / 4))
        for group in ("x_faces", "z_faces", "cells")
    )

    def mean(group: Any, name: str, **component: str) -> float:
        return float(group[name].sel(component).mean())

    def rate(group: Any) -> float:
        return slope(group["velocity"].sel(component="x"))

    return {
        "density: x faces - volume (kg/m3)": mean(x, "density") - mean(cells, "density"),
        "density: x faces - z faces (kg/m3)": mean(x, "density") - mean(z, "density"),
        "shear rate: x faces - volume (1/ns)": rate(x) - rate(cells),
        "shear rate: x faces - z faces (1/ns)": rate(x) - rate(z),
        "stress: xx - zz (MPa)": mean(x, "stress", component="x")
        - mean(z, "stress", component="z"),
        "stress: zx - xz (MPa)": mean(z, "stress", component="x")
        - mean(x, "stress", component="z"),
        "advection removed from xx (MPa)": mean(x, "advection", component="x"),
    }


def convergence(runs: list[jaxmop.Result], gap: float) -> tuple[np.ndarray, dict[str, list[float]]]:
    """The median size of the differences in windows of growing length; 1/|v| has a heavy tail."""
    times, typical = [], {name: [] for name in LIMITS}
    for parts in (16, 8, 4, 2, 1):
        windows = [window for run in runs for window in run.split(parts)]
        found = [differences(window, gap) for window in windows]
        times.append(np.mean([window.sampled_time for window in windows]))
        for name in LIMITS:
            typical[name].append(float(np.median(np.abs([each[name] for each in found]))))
    return np.array(times), typical


def sample(args: Any) -> None:
    """Relax once; then replicas part from that state at a fixed gap, one on each device."""
    relaxed, start = args.work / "relaxed", {} if args.paper else WARM_START
    relax, time = ("10 ns", "200 ns") if args.paper else (args.relax, args.sample)
    if not (relaxed / "summary.json").exists():
        stages = {"stage.relax.duration": relax, "stage.sample.duration": "0 ps"}
        jaxmop.simulate("couette", relaxed, set=start | stages, progress=True)
    whole = jaxmop.load_settings("couette", {"stage.sample.duration": time}).stage[-1].duration
    stages = {
        "start_from": str(relaxed),
        "stage.equilibrate.duration": "0 ps",
        "stage.relax.duration": "50 ps",
        "stage.relax.pressure": None,
        "grid.interaction_every": 50,
        "stage.sample.duration": f"{whole / args.replicas} ps",
    }
    jaxmop.sweep(
        "couette",
        out=args.work / "replicas",
        replicas=args.replicas,
        set=start | stages,
        progress=True,
    )


def main() -> None:
    parser = common.options(__doc__, "couette")
    parser.add_argument("--relax", default="3 ns")
    parser.add_argument("--sample", default="40 ns", help="over all replicas")
    parser.add_argument("--replicas", type=int, default=2)
    parser.add_argument(
        "--paper", action="store_true", help="the paper's start and durations (220 ns)"
    )
    parser.add_argument("--small", action="store_true", help="couette-small instead")
    parser.add_argument("--no-run", action="store_true", help="keep what has been sampled so far")
    args = parser.parse_args()
    if args.small:
        run = (
            jaxmop.load if args.no_run else partial(jaxmop.simulate, "couette-small", progress=True)
        )
        members = [run(args.work)]
    else:
        if not args.no_run:
            jax.config.update("jax_num_cpu_devices", min(args.replicas, cores()))
            sample(args)
        swept = jaxmop.load(args.work / "replicas")
        members = [swept.member(k) for k in range(swept.failed.size)]
        args.results.mkdir(parents=True, exist_ok=True)
        shutil.copy(args.work / "relaxed/figures/history.png", args.results / "relaxation.png")

    result = members[0].pooled_with(*members[1:])
    if not result.sampled_time:
        raise SystemExit(f"Nothing has been sampled in {args.work} yet.")
    gap = result.summary["gap"].value
    time, typical = convergence(members, gap)
    exponents = {
        name: np.polyfit(np.log(time), np.log(values), 1)[0] for name, values in typical.items()
    }
    figure, axes = panels(1, 2, 3.3)
    for ax, (name, (limit, units)) in zip(axes, LIMITS.items(), strict=True):
        ax.loglog(time, typical[name], "o", label="median")
        ends = np.array([time[0], 200])
        ax.loglog(
            ends, typical[name][0] * np.sqrt(time[0] / ends), color=GREY, label=r"$1/\sqrt{t}$"
        )
        ax.plot(200, limit, "v", color=INK, label="the paper's bound")
        ax.set(xlabel="time sampled (ns)", ylabel=f"|face − volume| {name} ({units})")
        legend(ax, 3)
    more = {
        "claims": common.estimates(result, partial(claims, gap=gap)),
        "face_minus_volume": against_bounds(result, gap),
        "convergence_exponents": exponents,
    }
    keep(result, args.results, more, convergence=figure)


if __name__ == "__main__":
    main()
