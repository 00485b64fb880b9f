"""The paper's Couette flow at full size, with each of its claims put to the test."""

import shutil
from typing import Any

import common
import jax
import numpy as np
from builtin import keep

import jaxmop
from jaxmop.analysis.measurement import Measurement
from jaxmop.host import cores
from jaxmop.measure.blocks import total
from jaxmop.mop.fields import derive
from jaxmop.report.style import GREY, INK, legend, panels, style

# Starts near the sheared state, since heat settles with a time constant of a nanosecond or two.
WARM_START = {
    "walls.gap": "15.6 nm",
    "stage.equilibrate.temperature": "119 K",
    "stage.equilibrate.duration": "100 ps",
}
LIMITS = {"density": (10, "kg/m³"), "velocity": (0.5, "m/s")}


def differences(profile: Measurement, sums: Any) -> dict[str, np.ndarray]:
    """x faces minus volume averages, over the liquid beyond 1 nm from the walls."""
    fields, liquid = (
        derive(sums, profile.grid),
        np.abs(profile.centres(2) - profile.gap / 2) < profile.gap / 2 - 1,
    )
    found = {
        name: (fields["x_faces"][name] - fields["cells"][name])[0, 0, liquid] for name in LIMITS
    }
    return found | {"velocity": found["velocity"][:, 0]}


def claims(profile: Measurement) -> dict[str, Any]:
    """Means over the central half of the gap of differences that should vanish."""
    on_x, on_z = (
        np.abs(z - profile.gap / 2) < profile.gap / 4
        for z in (profile.centres(2), profile.grid.axes[2].faces)
    )

    def numbers(sums: Any) -> dict[str, Any]:
        fields = derive(sums, profile.grid)
        x, z, cells = (
            {k: v[0, 0] for k, v in fields[group].items()}
            for group in ("x_faces", "z_faces", "cells")
        )

        def rate(group: dict[str, Any], mask: np.ndarray) -> float:
            return np.polyfit(profile.centres(2)[mask], group["velocity"][mask, 0], 1)[0]

        return {
            "density: x faces - volume (kg/m3)": (x["density"] - cells["density"])[on_x].mean(),
            "density: x faces - z faces (kg/m3)": x["density"][on_x].mean()
            - z["density"][on_z].mean(),
            "shear rate: x faces - volume (1/ns)": rate(x, on_x) - rate(cells, on_x),
            "shear rate: x faces - z faces (1/ns)": rate(x, on_x) - rate(z, on_z),
            "stress: xx - zz (MPa)": x["stress"][on_x, 0].mean() - z["stress"][on_z, 2].mean(),
            "stress: zx - xz (MPa)": z["stress"][on_z, 0].mean() - x["stress"][on_x, 2].mean(),
            "advection removed from xx (MPa)": x["advection"][on_x, 0].mean(),
        }

    return common.estimates(profile, numbers)


def convergence(runs: list[Measurement]) -> tuple[np.ndarray, dict[str, list[float]]]:
    """The median size of the differences in windows of growing length; 1/|v| has a heavy tail."""
    count = len(runs[0].blocks) - 1  # the last block may be short
    sizes = [2**k for k in range(count.bit_length())]
    typical: dict[str, list[float]] = {name: [] for name in LIMITS}
    for size in sizes:
        found = [
            differences(run, total(run.blocks[k : k + size]))
            for run in runs
            for k in range(0, count - size + 1, size)
        ]
        for name in LIMITS:
            typical[name].append(float(np.median(np.abs([each[name] for each in found]))))
    return np.array(sizes) * float(runs[0].blocks[0]["time"]) / 1e3, typical


def sample(args: Any) -> list[jaxmop.Result]:
    """Relax once; then replicas part from that state at a fixed gap, one on each device."""
    relaxed, start = args.work / "relaxed", {} if args.paper else WARM_START
    relax, time = ("10 ns", "200 ns") if args.paper else (args.relax, args.sample)
    if not (relaxed / "summary.json").exists():
        stages = {"stage.relax.duration": relax, "stage.sample.duration": "0 ps"}
        jaxmop.simulate("couette", relaxed, set=start | stages, progress=True)
    args.results.mkdir(parents=True, exist_ok=True)
    shutil.copy(relaxed / "figures" / "history.png", args.results / "relaxation.png")
    whole = jaxmop.load_settings("couette", {"stage.sample.duration": time}).stage[-1].duration
    stages = {
        "start_from": str(relaxed),
        "stage.equilibrate.duration": "0 ps",
        "stage.relax.duration": "50 ps",
        "stage.relax.pressure": None,
        "stage.sample.duration": f"{whole / args.replicas} ps",
    }
    swept = jaxmop.sweep(
        "couette",
        out=args.work / "replicas",
        replicas=args.replicas,
        set=start | stages,
        progress=True,
    )
    return [swept.member(k) for k in range(args.replicas)]


def main() -> None:
    parser = common.options(__doc__, "couette")
    parser.add_argument("--relax", default="5 ns")
    parser.add_argument("--sample", default="5 ns", help="over all replicas")
    parser.add_argument("--replicas", type=int, default=2)
    parser.add_argument(
        "--paper", action="store_true", help="the paper's start and durations (220 ns)"
    )
    parser.add_argument("--small", action="store_true", help="couette-small instead")
    args = parser.parse_args()
    if args.small:
        members = [jaxmop.simulate("couette-small", args.work, progress=True)]
    else:
        jax.config.update("jax_num_cpu_devices", min(args.replicas, cores()))
        members = sample(args)

    result = common.pooled(members)
    profile = result._measured.keeping(2)
    time, typical = convergence([member._measured.keeping(2) for member in members])
    largest = {
        name: float(np.abs(values).max())
        for name, values in differences(profile, profile.total).items()
    }
    exponents = {
        name: np.polyfit(np.log(time), np.log(values), 1)[0] for name, values in typical.items()
    }
    with style():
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
            "claims": claims(profile),
            "largest_face_minus_volume": largest,
            "convergence_exponents": exponents,
        }
        keep(result, args.work, args.results, more, convergence=figure)


if __name__ == "__main__":
    main()
