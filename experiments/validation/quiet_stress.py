"""Water's stress from the forces of every step: its noise, its bias, and its errors.

`water-couette` gets planes 0.1 nm apart. One run of 30 ps gives the scatter among the central
planes. Then 32 independent runs give the true scatter of each value, to set beside its error.
"""

from typing import Any

import jax
import numpy as np

import jaxmop
from experiments.shared import common
from experiments.validation.errors import profiles, score, summaries

RUNS = 32
TARGET = (0.6, 1.4)
PREPARATION = {
    "grid.z": "0.1 nm",
    "stage.equilibrate.duration": "8 ps",
    "stage.relax.duration": "16 ps",
}


def central(data: Any, gap: float) -> Any:
    return data.sel(z=slice(0.25 * gap, 0.75 * gap))


def among_planes(result: jaxmop.Result) -> dict[str, list[float]]:
    """Return τzx, τzy and τzz's scatter among the central planes, and their errors, in MPa."""
    planes = central(result.profile("z")["z_faces"].to_dataset(), result.summary["gap"].value)
    return {
        "scatter": planes["stress"].std("z", ddof=1).values.tolist(),
        "error of one plane": planes["stress_error"].mean("z").values.tolist(),
    }


def of_finite_faces(runs: list[jaxmop.Result]) -> dict[str, Any]:
    """Return the scatter over the error of the stress on the central faces of each family."""
    gap = runs[0].summary["gap"].value
    found = {}
    for group in ("x_faces", "z_faces"):
        faces = [central(run.fields[group].to_dataset(), gap) for run in runs]
        for component in "xyz":
            values, errors = (
                [each[name].sel(component=component).values for each in faces]
                for name in ("stress", "stress_error")
            )
            found[f"{group} stress {component}"] = score(values, errors, [False])
    return found


def corrections(runs: list[jaxmop.Result]) -> dict[str, list[float]]:
    """Return the mean of what every step's forces have changed in the lower half's budget, in N."""
    half = runs[0].summary["gap"].value / 2
    budgets = [run.budget(z=(-1, half))["momentum"] for run in runs]
    noise = np.array([budget.sel(momentum_term="sampling") for budget in budgets])
    return {
        "mean": noise.mean(0).tolist(),
        "error": (noise.std(0, ddof=1) / len(runs) ** 0.5).tolist(),
    }


def main() -> None:
    parser = common.options(__doc__, "quiet-stress")
    parser.add_argument("--ps", type=float, default=15.0, help="that each run samples")
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", common.cores())
    single = jaxmop.simulate(
        "water-couette", args.work / "single", set=PREPARATION | {"stage.sample.duration": "30 ps"}
    )
    changes = PREPARATION | {"stage.sample.duration": f"{args.ps} ps"}
    swept = jaxmop.sweep(
        "water-couette", out=args.work / "runs", set=changes, replicas=RUNS, progress=True
    )
    runs = [swept.member(k) for k in range(RUNS)]
    scores = {
        "summary": {label: score(*row) for label, *row in summaries(runs)},
        "profiles": {label: score(*row) for label, *row in profiles(runs, "z")},
        "finite faces": of_finite_faces(runs),
    }
    for entry in (entry for kind in scores.values() for entry in kind.values()):
        entry["meets_target"] = TARGET[0] <= entry["scatter_over_error"] <= TARGET[1]
    found = {"30 ps": among_planes(single), "correction": corrections(runs)}
    common.store(args.results, found | scores)


if __name__ == "__main__":
    main()
