"""Profiles along one axis: the paper's figures 1 to 3, and those for heat, species and films."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxmop.analysis.dataset import fields_tree
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive
from jaxmop.report.style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    YELLOW,
    Plate,
    band,
    legend,
    limit_to_bulk,
    literal,
    panels,
    pick,
)


class Profiles:
    def __init__(self, measurement: Measurement) -> None:
        self.axis = measurement.grid.normals[-1]
        self.measurement = measurement.keeping(self.axis)
        self.tree: Any = fields_tree(self.measurement, [self.axis])
        self.normals = [AXES[k] for k in measurement.grid.normals]
        self.complete = "stress" in self.tree[f"{self.normals[0]}_faces"]

    def _curve(self, normal: str, name: str, component: str | None = None) -> tuple[Any, Any]:
        group = self.tree["cells" if normal == "cells" else f"{normal}_faces"]
        value, error = pick(group, name, **({"component": component} if component else {}))
        if name == "velocity":  # that of a few stray atoms would set the scale
            value = value.where(group["density"] > 0.001 * group["density"].max())
        return value, error

    def _derived(self, function: Any, like: xr.DataArray) -> tuple[Any, Any]:
        """Any function of the fields, with its own error: its terms are correlated."""
        found = self.measurement
        start = found.window(self.axis).start

        def evaluate(sums: Block) -> dict[str, Any]:
            return {"": function(derive(sums, found.grid)).ravel()[start : start + like.size]}

        value, error = found.estimate(evaluate)
        return like.copy(data=value[""]), like.copy(data=error[""])

    def flow(self) -> Plate:
        normal = self.normals[0]
        compared = self.complete and len(self.normals) > 1
        figure, axes = panels(1 + compared, 2, 3.2 + 2.4 * compared, sharex=True)
        rows = [("density", None, r"\rho", "kg/m³"), ("velocity", "x", "u_x", "m/s")]
        for k, (name, component, symbol, units) in enumerate(rows):
            volume = self._curve("cells", name, component)
            if self.complete:
                band(
                    axes[k],
                    self._curve(normal, name, component),
                    f"on ${normal}$ faces",
                    (BLUE, ORANGE)[k],
                )
            band(axes[k], volume, "volume average", INK, dashed=True)
            axes[k].set_ylabel(f"${symbol}$ ({units})")
            legend(axes[k])
            if compared:
                index = (..., 0) if component else ...
                difference = self._derived(
                    lambda f, n=name, i=index: (f[f"{normal}_faces"][n] - f["cells"][n])[i],
                    volume[0],
                )
                difference = difference[0].where(volume[0].notnull()), difference[1]
                axes[2 + k].axhline(0, color=GREY, linewidth=0.6)
                band(axes[2 + k], difference, None, (BLUE, ORANGE)[k])
                axes[2 + k].set_ylabel(f"face − volume ${symbol}$ ({units})")
                axes[k].set_xlabel("")
                limit_to_bulk(axes[2 + k], difference[0])
        return Plate(
            "density_velocity",
            "Density and velocity, on faces and as volume averages (the paper's figure 1).",
            figure,
        )

    def stress(self) -> Plate:
        name = "stress" if self.complete else "stress_interaction"
        figure, axes = panels(2, 2, 6.2, sharex=True)
        normal = {k: self._curve(k, name, k) for k in self.normals}
        shear = {k + m: self._curve(k, name, m) for k, m in ("zx", "xz") if k in self.normals}
        colours = {"x": ORANGE, "y": YELLOW, "z": BLUE, "zx": GREEN, "xz": PINK}
        for ax in axes[1:3]:
            for k, curve in normal.items():
                band(ax, curve, rf"$\tau_{{{k}{k}}}$", colours[k])
        for ax in axes[1::2]:
            for k, curve in shear.items():
                band(ax, curve, rf"$\tau_{{{k}}}$", colours[k], dashed=k == "xz")
        if "z" in normal:
            band(axes[0], normal["z"], r"$\tau_{zz}$", BLUE)
        if "x" in normal and self.complete:
            total = self._derived(
                lambda f: (f["x_faces"]["stress"] - f["x_faces"]["advection"])[..., 0],
                normal["x"][0],
            )
            band(axes[0], total, r"$\tau_{xx} - \rho u_x u_x$", ORANGE)
            band(axes[0], self._curve("x", "advection", "x"), r"$\rho u_x u_x$", INK)
        limit_to_bulk(axes[2], *(value for value, _ in normal.values()))
        for ax, title in zip(axes, ("(a)", "(b)", "(c) enlarged", "(d)"), strict=True):
            ax.set_ylabel("stress (MPa)" if self.complete else "interaction stress (MPa)")
            ax.set_title(title)
            if ax.lines:
                legend(ax, 5)
        for ax in axes[:2]:
            ax.set_xlabel("")
        return Plate(
            "stress",
            "Stress, tension positive (the paper's figure 2): (a) before advection is removed, (b) "
            "after; (c) normal and (d) shear components alone.",
            figure,
        )

    def families(self) -> Plate:
        figure, axes = panels(1, 3, 3.1)
        rows = [
            ("density", None, r"$\rho$ (kg/m³)"),
            ("mass_flux", "x", r"$\rho u_x$ (kg/(m² s))"),
            ("velocity", "x", "$u_x$ (m/s)"),
        ]
        for ax, (name, component, label) in zip(axes, rows, strict=True):
            for normal, colour in zip(self.normals[::-1], COLOURS, strict=False):
                band(
                    ax,
                    self._curve(normal, name, component),
                    f"${normal}$ faces",
                    colour,
                    normal != self.normals[-1],
                )
            ax.set_ylabel(label)
            legend(ax, 3)
        return Plate(
            "faces", "The same fields on faces of different normals (the paper's figure 3).", figure
        )

    def heat(self) -> Plate:
        faces = self.tree[f"{AXES[self.axis]}_faces"]
        extras = [
            name
            for name, present in (
                ("energy", "heat_flux" in faces),
                ("species", "species" in self.tree["cells"].dims),
            )
            if present
        ]
        figure, axes = panels(1, 1 + len(extras), 3.1)
        value, error = self._curve("cells", "temperature")
        density = self._curve("cells", "density")[0]
        band(axes[0], (value.where(density > 0.003 * density.max()), error), None, ORANGE)
        axes[0].set_ylabel("$T$ (K)")
        for ax, extra in zip(axes[1:], extras, strict=True):
            if extra == "energy":
                for name, colour in zip(
                    ("heat_flux", "stress_work", "energy_advection"), COLOURS, strict=False
                ):
                    band(ax, pick(faces, name), name.replace("_", " "), colour)
            for k, name in enumerate(self.measurement.species if extra == "species" else ()):
                band(
                    ax,
                    pick(self.tree["cells"], "species_density", species=name),
                    literal(name),
                    COLOURS[k % 6],
                )
            ax.set_ylabel("energy flux (MW/m²)" if extra == "energy" else r"$\rho$ (kg/m³)")
            legend(ax)
        more = {"energy": "the parts of the energy flux", "species": "the density of each species"}
        return Plate(
            "temperature",
            "; ".join(["Temperature about the local mean velocity", *map(more.__getitem__, extras)])
            + ".",
            figure,
        )

    def balance(self) -> Plate:
        """In a steady flow, the shear stress falls by the integral of the external force."""
        spacing, shear = self.measurement.grid.axes[2].spacing, self._curve("z", "stress", "x")

        def integral(fields: Any) -> Any:
            force = fields["cells"]["external_force"][0, 0, :, 0] * spacing * 1e-15
            return force - np.cumsum(force)

        figure, (ax,) = panels(1, 1, 3.1)
        band(ax, shear, r"$\tau_{zx}$", GREEN)
        band(ax, self._derived(integral, shear[0]), r"$-\int f_x\,dz$", INK, dashed=True)
        ax.set_ylabel("stress (MPa)")
        legend(ax)
        return Plate(
            "force_balance",
            "Shear stress against the integral of the external force (body force and walls).",
            figure,
        )

    def plates(self) -> Iterator[Plate]:
        yield self.flow()
        yield self.stress()
        if self.complete and len(self.normals) > 1:
            yield self.families()
        channel = self.measurement.channel
        if channel is not None and channel.forced and self.axis == 2:
            yield self.balance()
        yield self.heat()
