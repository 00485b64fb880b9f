"""Heat flux on faces: between a hot and a cold wall, and in Couette flow.

Strong wall attraction lowers the interface's thermal resistance, so both settle within 100 ps.
"""

from typing import Any

import common
import numpy as np

import jaxmop
from jaxmop.analysis.errors import jackknife
from jaxmop.analysis.history import signals
from jaxmop.mop.fields import derive
from jaxmop.report.style import BLUE, GREEN, INK, ORANGE, band, legend, panels, pick, style

INSIDE = 1.25  # nm from the walls: beyond their forces


def comparisons(result: jaxmop.Result) -> dict[str, Any]:
    """Each difference has its own error, since its two sides are correlated."""
    found = result._measured
    z = found.grid.axes[2].faces
    bulk = (z > INSIDE) & (z < found.gap - INSIDE)

    def numbers(sums: Any) -> dict[str, Any]:
        faces, walls = derive(sums, found.grid)["z_faces"], signals(sums, found.channel.area)
        heat = faces["heat_flux"][0, 0, bulk]
        rate = np.polyfit(z[bulk], faces["velocity"][0, 0, bulk, 0], 1)[0]
        divergence, heating = (
            np.polyfit(z[bulk], heat, 1)[0],
            faces["stress"][0, 0, bulk, 0].mean() * rate,
        )
        power = (walls["bottom_heat_input"] - walls["top_heat_input"]) / 2
        return {
            "heat_flux": heat.mean(),
            "thermostat_power": power,
            "flux_minus_power": heat.mean() - power,
            "divergence_per_nm": divergence,
            "viscous_heating_per_nm": heating,
            "divergence_minus_heating": divergence - heating,
        }

    values, errors = jackknife(numbers, found.blocks)
    return {
        name: {"value": values[name], "error": errors[name], "units": "MW m-2"} for name in values
    }


def main() -> None:
    parser = common.options(__doc__, "heat")
    parser.add_argument("--sample", default="400 ps")
    args = parser.parse_args()
    base = {
        "pair.wall.epsilon": "2e-21 J",
        "fluid.count": 600,
        "walls.gap": "4.7 nm",
        "walls.layers": 4,
        "grid.x": None,
        "grid.energy": True,
        "stage.equilibrate.temperature": "115 K",
        "stage.relax.duration": "120 ps",
        "stage.sample.duration": args.sample,
    }
    rest = {"stage.relax.wall_speed": "0 m/s", "stage.sample.wall_speed": "0 m/s"}
    cases = {
        "conduction": base | rest | {"walls.temperature": "140 K", "walls.top_temperature": "90 K"},
        "couette": base,
    }
    results = {
        name: jaxmop.simulate("couette-small", args.work / name, set=changes, progress=True)
        for name, changes in cases.items()
    }
    summary = {name: comparisons(result) for name, result in results.items()}
    with style():
        figure, axes = panels(2, 2, 5.5, sharex=True)
        for k, (name, result) in enumerate(results.items()):
            band(axes[k], pick(result.fields["cells"], "temperature"), None, ORANGE)
            axes[k].set(title=name, ylabel="$T$ (K)", xlabel="", ylim=(80, 150))
            band(axes[2 + k], pick(result.fields["z_faces"], "heat_flux"), "heat flux", BLUE)
            axes[2 + k].set_ylabel("flux (MW/m²)")
        axes[2].axhline(
            summary["conduction"]["thermostat_power"]["value"],
            color=INK,
            linestyle="--",
            label="thermostats",
        )
        value, error = pick(results["couette"].fields["z_faces"], "stress_work")
        band(axes[3], (-value, error), r"$\tau_{zl} u_l$", GREEN, dashed=True)
        legend(axes[2])
        legend(axes[3])
        common.store(args.results, {"sampled": args.sample} | summary, heat_flux=figure)
    print(summary)


if __name__ == "__main__":
    main()
