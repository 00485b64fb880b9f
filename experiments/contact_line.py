"""The paper's liquid bridge at full size: at rest for its angle, then sheared for figure 4."""

from dataclasses import replace
from typing import Any

import common
import numpy as np
from builtin import keep

import jaxmop
from jaxmop.analysis.interface import Bridge, core_of
from jaxmop.measure.blocks import total
from jaxmop.mop.fields import derive
from jaxmop.report.maps import control_volumes

GRID = {"grid.symmetric": True, "grid.interaction_every": 40}
NAMES = ("contact-line-static", "contact-line")
FACES = ("x_faces", "z_faces")


def angles(bridge: Bridge) -> dict[str, Any]:
    """How the angles depend on the time sampled and on the height at which they are read."""
    blocks = bridge.plane.blocks
    quarters = [total(blocks[k] for k in part) for part in np.array_split(range(len(blocks)), 4)]
    heights = {"wall surface": 0.0, "first layer": bridge.first_layer, "1 nm": 1.0}
    return {
        "first_layer_nm": bridge.first_layer,
        "angles_by_quarter": [bridge.angles(sums) for sums in quarters],
        "angles_by_height": {
            name: common.estimates(bridge.plane, replace(bridge, first_layer=height).angles)
            for name, height in heights.items()
        },
    }


def laplace(bridge: Bridge) -> dict[str, Any]:
    """At rest, the jump in pressure times the radius of the meniscus is the surface tension."""
    plane = bridge.plane
    middle = np.abs(plane.centres(2) - plane.gap / 2) < plane.gap / 4
    density = plane.fields["cells"]["density"][:, 0, middle].mean(1)
    vapour = core_of(density < density.max() / 2)

    def numbers(sums: Any) -> dict[str, Any]:
        fields = derive(sums, plane.grid)
        # Nothing flows, and the few crossings of a face in the vapour would feign some advection.
        x, z = (fields[name]["stress"] - fields[name]["advection"] for name in FACES)
        stress = (x[..., 0] + z[..., 2]) / 2
        liquid, gas = (stress[cells, 0][:, middle].mean() for cells in (bridge.core, vapour))
        cosine = np.cos(np.radians(bridge.angles(sums)["contact_angle"]))
        radius = (plane.gap / 2 - bridge.first_layer) / cosine
        return {
            "liquid pressure (MPa)": -liquid,
            "vapour pressure (MPa)": -gas,
            "radius (nm)": radius,
            "surface tension (mN/m)": (liquid - gas) * radius,
        }

    return {"laplace": common.estimates(plane, numbers)}


def features(bridge: Bridge) -> dict[str, Any]:
    """What the paper sees in its figure 4, as means over regions. The half turn gives the rest."""
    plane = bridge.plane
    x, z = plane.centres(0), plane.centres(2)
    heights, left, _ = bridge.edges(plane.total)
    inside = x - np.interp(plane.gap / 2, heights, left)
    end, middle = (inside > 1.5) & (inside < 4), np.abs(z - plane.gap / 2) < plane.gap / 4
    density = plane.fields["cells"]["density"][bridge.core, 0].mean(0)
    layer = int(np.where(z < 0.6, density, 0).argmax())

    def numbers(sums: Any) -> dict[str, Any]:
        fields = derive(sums, plane.grid)
        on_x, on_z = ({k: v[:, 0] for k, v in fields[name].items()} for name in FACES)
        shear, normal = on_z["stress"][:, middle, 0], on_x["stress"][bridge.core, :, 0].mean(0)
        top = np.abs(z - plane.gap + 1) < 0.5
        return {
            "u_x under the top wall (m/s)": on_x["velocity"][bridge.core][:, top, 0].mean(),
            "u_z inside the left meniscus (m/s)": on_z["velocity"][end][:, middle, 2].mean(),
            "stress zx in the middle (MPa)": shear[bridge.core].mean(),
            "stress zx inside the left meniscus (MPa)": shear[end].mean(),
            "stress xx in the first layer (MPa)": normal[layer],
            "stress xx between the first two layers (MPa)": normal[layer + 1],
        }

    return {"features": common.estimates(plane, numbers)}


def forces(result: jaxmop.Result, bridge: Bridge) -> dict[str, Any]:
    """On the fluid around each bottom contact line, along x and z, per length of line."""
    depth, found = bridge.plane.grid.axes[1].spacing * 1e-9, {}
    for side, box in control_volumes(bridge).items():
        budget = result.budget(**box).sel(component=["x", "z"])
        value, error = (budget[name] * 1e3 / depth for name in ("momentum", "momentum_error"))
        found[side] = {"box (nm)": budget.attrs} | {
            term: {"value": v.tolist(), "error": e.tolist()}
            for term, v, e in zip(
                budget.momentum_term.values.tolist(), value.values, error.values, strict=True
            )
        }
    return {"control_volumes_mN_per_m": found}


def main() -> None:
    parser = common.options(__doc__, "")
    parser.add_argument(
        "--rest", nargs=2, default=["500 ps", "500 ps"], metavar=("SETTLE", "SAMPLE")
    )
    parser.add_argument(
        "--moving", nargs=2, default=["500 ps", "2 ns"], metavar=("RELAX", "SAMPLE")
    )
    parser.add_argument("--paper", action="store_true", help="the paper's durations (530 ns)")
    parser.add_argument("--max-walltime", help="for each run; keeps what was sampled by then")
    parser.add_argument("--only", choices=NAMES, help="contact-line starts where the other ends")
    args = parser.parse_args()
    (settle, still), (relax, sample) = (
        (("10 ns",) * 2, ("10 ns", "500 ns")) if args.paper else (args.rest, args.moving)
    )
    settled = args.work / "settled"
    if not (settled / "summary.json").exists():
        durations = {"stage.equilibrate.duration": settle, "stage.sample.duration": "0 ps"}
        jaxmop.simulate(NAMES[0], settled, set=durations | GRID, progress=True)
    start = {
        "skin": "0.11 nm",  # a little faster in so cold a liquid
        "stage.melt.duration": "0 ps",
        "stage.equilibrate.duration": "0 ps",
    }
    changes = {
        "contact-line-static": {"start_from": str(settled), "stage.sample.duration": still},
        "contact-line": {
            "start_from": str(args.work / "contact-line-static"),
            "stage.relax.duration": relax,
            "stage.sample.duration": sample,
        },
    }
    for name in [args.only] if args.only else NAMES:
        own = start | changes[name]
        result = jaxmop.simulate(
            name, args.work / name, set=own | GRID, max_walltime=args.max_walltime, progress=True
        )
        bridge = Bridge.find(result._measured) if result.sampled_time else None
        if bridge is not None and len(bridge.plane.blocks) >= 4:
            more = angles(bridge) | forces(result, bridge)
            more |= laplace(bridge) if name == "contact-line-static" else features(bridge)
            keep(result, args.work / name, args.results / name, more)
        if not result.finished:
            raise SystemExit(f"{name} is not finished. Repeat the command to go on.")


if __name__ == "__main__":
    main()
