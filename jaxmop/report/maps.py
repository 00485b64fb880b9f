"""Maps of a liquid bridge (the paper's figure 4), and the forces on its contact lines."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.patches import Rectangle
from matplotlib.ticker import StrMethodFormatter

from jaxmop.analysis.budget import budget
from jaxmop.analysis.dataset import fields_tree
from jaxmop.analysis.interface import Bridge
from jaxmop.report.page import Table, estimate_text
from jaxmop.report.style import GREEN, INK, Plate, panels

_NOISE = 0.8  # MPa: stress is averaged until its standard error in the liquid is below this
_LAYERS = 1.5  # nm from a wall within which nothing layered is averaged along z


def control_volumes(bridge: Bridge) -> dict[str, dict[str, tuple[float, float]]]:
    """A box around each contact line of the bottom wall, from the wall to above its layering."""
    plane = bridge.plane
    z, left, right = bridge.edges(plane.total)
    assert plane.channel is not None
    fine = max(plane.grid.axes[0].spacing, plane.grid.axes[2].spacing) < 1
    floor, boxes = plane.channel.floor, {}
    for side, edge in (("left", left), ("right", right)):
        if z.size and np.isfinite([left[0], right[0]]).all() and fine:
            half = min(2.5, float(np.nanmin(right - left)) / 2)
            boxes[side] = {
                "x": (edge[0] - half, edge[0] + half),
                "z": (floor - 1, floor + min(2.0, plane.gap / 2)),
            }
    return boxes


def _width(error: float, allowed: float, most: int) -> int:
    """The odd number of cells over which to average."""
    return min(int(np.nan_to_num(error / allowed)) // 2 * 2 + 1 + 2 * (error > allowed), most)


def maps(bridge: Bridge) -> Plate:
    plane, grid = bridge.plane, bridge.plane.grid
    assert plane.channel is not None
    sharp: Any = fields_tree(plane, [0, 2])
    noise = float(np.nanmedian(sharp["z_faces"]["stress_error"].values[bridge.core]))
    cells = _width(noise, _NOISE, 7)
    smooth: Any = fields_tree(plane.smoothed((cells, 1, cells)), [0, 2])
    layered: Any = fields_tree(plane.smoothed((cells, 1, 1)), [0, 2])
    middle = plane.channel.floor + plane.gap / 2

    def averaged(group: str, name: str, **where: str) -> Any:
        """Averaging across the layers at the walls would hide them."""
        near, far = (tree[group][name].sel(where) for tree in (layered, smooth))
        far = far.sel(z=near.z, method="nearest").assign_coords(z=near.z)
        return near.where(plane.gap / 2 - abs(near.z - middle) < _LAYERS, far)

    arrow = max(3, int(plane.gap / 11 / grid.axes[2].spacing) // 2 * 2 + 3)
    flow: Any = fields_tree(plane.smoothed((2 * arrow + 1, 1, arrow)), [0, 2])

    length = grid.axes[0].spacing * grid.axes[0].cells
    figure, axes = panels(4, 1, 0.7 + 4 * (0.5 + 7.9 * plane.gap / length), sharex=True)
    wide = SymLogNorm(5, vmin=-60, vmax=60)
    shown = [
        (
            averaged("x_faces", "density"),
            r"$\rho$ (kg/m³)",
            "Blues",
            Normalize(0, 2.2 * float(sharp["cells"]["density"][bridge.core].median())),
        ),
        (
            smooth["z_faces"]["stress"].sel(component="x"),
            r"$\tau_{zx}$ (MPa)",
            "RdBu_r",
            Normalize(-5, 5),
        ),
        (averaged("x_faces", "stress", component="x"), r"$\tau_{xx}$ (MPa)", "RdBu_r", wide),
        (averaged("z_faces", "stress", component="z"), r"$\tau_{zz}$ (MPa)", "RdBu_r", wide),
    ]
    z, left, right = bridge.edges(plane.total)
    for ax, (data, label, colours, norm) in zip(axes, shown, strict=True):
        mesh = ax.pcolormesh(data.x, data.z, data.T, cmap=colours, norm=norm, rasterized=True)
        ticks = [-50, -10, -3, 0, 3, 10, 50] if norm is wide else None
        figure.colorbar(
            mesh,
            cax=ax.inset_axes((1.015, 0, 0.018, 1)),
            label=label,
            ticks=ticks,
            format=StrMethodFormatter("{x:g}"),
        ).minorticks_off()
        for edge in (left, right):
            ax.plot(
                (edge - grid.axes[0].origin) % length + grid.axes[0].origin,
                z,
                color=INK,
                linewidth=0.6,
            )
        ax.set(
            aspect="equal",
            ylabel="$z$ (nm)",
            ylim=(plane.channel.floor, plane.channel.floor + plane.gap),
        )
        ax.spines[:].set_visible(True)
    axes[-1].set(xlabel="$x$ (nm)", xlim=grid.axes[0].origin + np.array([0, length]))

    titles = ["Density", "Shear stress", "Stress along the walls", "Stress across the gap"]
    dx, dz = grid.axes[0].spacing, grid.axes[2].spacing
    method = (
        f"Running means over {cells * dx:.2f} × {cells * dz:.2f} nm; in (a), (c) and (d), "
        f"along $x$ alone within {_LAYERS} nm of a wall."
    )
    if speed := abs(plane.channel.wall_speed) * 1e3:
        rows = flow["cells"].sizes["z"]
        lowest = arrow // 2 + rows % arrow // 2  # centres the rows of arrows in the gap
        at = (
            flow["cells"]
            .to_dataset()
            .isel(x=slice(arrow // 2, None, arrow), z=slice(lowest, None, arrow))
        )
        liquid = sharp["cells"]["density"].sel(
            x=at.x, z=at.z, method="nearest"
        ).values > 0.4 * float(at.density.max())
        u, w = (
            np.where(
                liquid,
                flow[f"{k}_faces"]["velocity"].sel(component=k).interp(x=at.x, z=at.z),
                np.nan,
            )
            for k in "xz"
        )
        scale = speed / (1.3 * arrow * grid.axes[0].spacing)
        arrows = axes[0].quiver(
            at.x,
            at.z,
            u.T,
            w.T,
            angles="xy",
            scale_units="xy",
            scale=scale,
            width=0.0018,
            pivot="mid",
        )
        axes[0].quiverkey(arrows, 0.93, 1.06, speed, f"{speed:g} m/s", labelpos="W")
        titles[0] += " and velocity"
        method += f" Arrows: {(2 * arrow + 1) * dx:.1f} × {arrow * dz:.1f} nm."
    for ax, letter, title in zip(axes, "abcd", titles, strict=True):
        ax.set_title(f"({letter}) {title}")
    figure.supxlabel(method, fontsize=9)
    for box in control_volumes(bridge).values():
        (x0, x1), (z0, z1) = box["x"], box["z"]
        axes[1].add_patch(
            Rectangle((x0, z0), x1 - x0, z1 - z0, fill=False, edgecolor=GREEN, linewidth=1.2)
        )

    caption = (
        "The liquid bridge (the paper's figure 4), with tension positive. Black lines are the "
        "interfaces; green boxes are the control volumes. "
        f"The standard error of the stress on one face in the liquid is {noise:.2g} MPa."
    )
    return Plate("bridge", caption, figure)


def force_balance(bridge: Bridge) -> Table:
    """Per length of contact line, so that the terms compare with surface tensions."""
    depth = bridge.plane.grid.axes[1].spacing * 1e-9
    budgets = {side: budget(bridge.plane, box) for side, box in control_volumes(bridge).items()}
    header = ["term"]
    rows: dict[str, list[str]] = {}
    for side, found in budgets.items():
        for component in "xz":
            header.append(f"{side}, {component}")
            value, error = (
                found[name].sel(component=component) * 1e3 / depth
                for name in ("momentum", "momentum_error")
            )
            for term, v, e in zip(
                found.momentum_term.values.tolist(), value.values, error.values, strict=True
            ):
                if " y " not in term and term not in ("stress z low", "advection z low"):
                    rows.setdefault(term, [term]).append(estimate_text(v, e))
    title = "Forces on the fluid around the bottom contact lines (mN/m)"
    return Table(title, header, list(rows.values()))
