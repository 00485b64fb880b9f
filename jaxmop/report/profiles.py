"""Profiles along one straight axis, among them the paper's figures 1 to 3."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr

from jaxmop.analysis.dataset import across_sheet, fields_tree
from jaxmop.analysis.flow import central_half
from jaxmop.analysis.measurement import Measurement
from jaxmop.analysis.shapes.pore import reservoirs
from jaxmop.analysis.shapes.sheet import Sheet
from jaxmop.mop.fields import VARIABLES, Fields, derive, group_name
from jaxmop.mop.sums import Sums
from jaxmop.report.style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    YELLOW,
    Curve,
    Plate,
    band,
    groups_of,
    has_spikes,
    legend,
    limit_to_bulk,
    literal,
    panels,
    pick,
    pretty,
)
from jaxmop.statistics.errors import Estimate

_PARTS = {
    "stress_kinetic": "kinetic",
    "stress_pair": "pairs",
    "stress_bonded": "bonded",
    "stress_constraint": "constraints",
    "stress_mesh": "long-range",
}


class Profiles:
    """The figures of an upright measurement. `x` names the flow's axis, and `z` the normal."""

    def __init__(self, measurement: Measurement, is_the_papers: bool = True) -> None:
        self.is_the_papers = is_the_papers
        self.flows = is_the_papers or measurement.drive != "none"
        self.axis = measurement.grid.normals[-1]
        self.measurement = measurement.keeping(self.axis)
        self.tree = groups_of(fields_tree(self.measurement, [self.axis]))
        self.x, self.y, self.z = measurement.names
        self.normals = [measurement.names[k] for k in sorted(measurement.grid.families)]
        self.complete = "stress" in self.tree[f"{self.normals[0]}_faces"]

    def _curve(self, normal: str, name: str, component: str | None = None) -> Curve:
        group = self.tree["cells" if normal == "cells" else f"{normal}_faces"]
        value, error = pick(group, name, **({"component": component} if component else {}))
        if name == "velocity":  # that of a few stray atoms would set the scale
            value = value.where(group["density"] > 0.001 * group["density"].max())
        return value, error

    def _derived(self, function: Callable[[Fields], np.ndarray], like: xr.DataArray) -> Curve:
        """Return a function of the fields with its own error, since its terms are correlated."""
        measurement = self.measurement
        start = measurement.window(self.axis).start

        def evaluate(sums: Sums) -> dict[str, np.ndarray]:
            return {
                "curve": function(derive(sums, measurement.grid)).ravel()[start : start + like.size]
            }

        value, error = measurement.estimate(evaluate)
        return like.copy(data=value["curve"]), like.copy(data=error["curve"])

    def flow(self) -> Plate:
        normal = self.normals[0]
        x = self.x
        faces = group_name(min(self.measurement.grid.families))
        compared = self.is_the_papers and self.complete and len(self.normals) > 1
        figure, axes = panels(1 + compared, 1 + self.flows, 3.2 + 2.4 * compared, sharex=True)
        rows = [("density", None, r"\rho", "kg/m³"), ("velocity", x, f"u_{x}", "m/s")]

        def face_less_volume(name: str, fields: Fields) -> np.ndarray:
            difference = fields[faces][name] - fields["cells"][name]
            return difference[..., 0] if VARIABLES[name].vector else difference

        for k, (name, component, symbol, units) in enumerate(rows[: 1 + self.flows]):
            volume = self._curve("cells", name, component)
            axes[k].set_ylabel(f"${symbol}$ ({units})")
            if not self.is_the_papers:
                band(axes[k], volume, None, (BLUE, ORANGE)[k])
                continue
            if self.complete:
                band(
                    axes[k],
                    self._curve(normal, name, component),
                    f"on ${normal}$ faces",
                    (BLUE, ORANGE)[k],
                )
            band(axes[k], volume, "volume average", INK, dashed=True)
            legend(axes[k])
            if compared:
                difference = self._derived(partial(face_less_volume, name), volume[0])
                difference = difference[0].where(volume[0].notnull()), difference[1]
                axes[2 + k].axhline(0, color=GREY, linewidth=0.6)
                band(axes[2 + k], difference, None, (BLUE, ORANGE)[k])
                axes[2 + k].set_ylabel(f"face − volume ${symbol}$ ({units})")
                axes[k].set_xlabel("")
                limit_to_bulk(axes[2 + k], difference[0])
        caption = "Density and velocity" if self.flows else "Density"
        if self.is_the_papers:
            caption += ", on faces and as volume averages (the paper's figure 1)"
        return Plate("density_velocity", f"{caption}.", figure)

    def stress(self) -> Plate:
        """Draw the normal stresses, the same enlarged where walls set the scale, and any shear."""
        name = "stress" if self.complete else "stress_interaction"
        x, y, z = self.measurement.names
        normal = {k + k: self._curve(k, name, k) for k in self.normals}
        shear = {k + m: self._curve(k, name, m) for k, m in ((z, x), (x, z)) if k in self.normals}
        colours = {x + x: ORANGE, y + y: YELLOW, z + z: BLUE, z + x: GREEN, x + z: PINK}
        has_walls = self.measurement.confined and not self.measurement.outline.membrane
        shown = {"normal": normal}
        if has_walls and has_spikes(*(value for value, _ in normal.values())):
            shown["enlarged"] = normal
        if self.flows and shear:
            shown["shear"] = shear
        figure, axes = panels(1, len(shown), 3.4, sharex=True)
        for ax, (title, curves) in zip(axes, shown.items(), strict=True):
            for k, curve in curves.items():
                band(ax, curve, rf"$\tau_{{{k}}}$", colours[k], dashed=k == x + z)
            ax.set_ylabel(f"{title} {name.replace('_', ' of ')} (MPa)")
            if title == "enlarged":
                limit_to_bulk(ax, *(value for value, _ in normal.values()))
            legend(ax, 3)
        return Plate("stress", "Stress, with tension positive and advection removed.", figure)

    def membrane(self, sheet: Sheet) -> Plate:
        pressures = across_sheet(sheet)
        figure, (ax,) = panels(1, 1, 3.4)
        band(ax, pick(pressures, "lateral"), "lateral", ORANGE)
        band(ax, pick(pressures, "normal"), "normal", BLUE)
        ax.set_ylabel("pressure (MPa)")
        legend(ax)
        caption = (
            "The pressure along the membrane and across it, against the height above its centre."
        )
        return Plate("lateral_pressure", caption, figure)

    def pore(self) -> Plate:
        value, error = self._curve(self.z, "stress", self.z)
        figure, axes = panels(1, 2, 3.4, sharex=True)
        band(axes[0], (-value, error), None, BLUE)
        band(axes[1], self._curve("cells", "density"), None, BLUE)
        axes[0].set_ylabel(rf"pressure $-\tau_{{{self.z * 2}}}$ (MPa)")
        axes[1].set_ylabel(r"$\rho$ (kg/m³)")
        axis = self.measurement.grid.axes[2]
        low, high = self.measurement.outline.membrane
        period = axis.spacing * axis.cells * axis.periodic or np.inf
        beyond = (value[self.z] - low + self.measurement.layered) % period
        bulk = value.where((beyond > high - low + 2 * self.measurement.layered) & (value != 0))
        limit_to_bulk(axes[0], np.repeat(-bulk.quantile([0.1, 0.9]).values, 3))
        for ax in axes:
            for layer in self.measurement.centres(2)[np.concatenate(reservoirs(self.measurement))]:
                ax.axvspan(
                    *layer + axis.spacing * np.array([-0.5, 0.5]), color=YELLOW, alpha=0.2, lw=0
                )
        caption = "Means over whole planes. The pressure drop is between the shaded reservoirs."
        return Plate("pore", caption, figure)

    def stress_as_in_the_paper(self) -> Plate:
        name = "stress" if self.complete else "stress_interaction"
        figure, axes = panels(2, 2, 6.2, sharex=True)
        x, y, z = self.measurement.names
        normal = {k: self._curve(k, name, k) for k in self.normals}
        shear = {k + m: self._curve(k, name, m) for k, m in ((z, x), (x, z)) if k in self.normals}
        colours = {x: ORANGE, y: YELLOW, z: BLUE, z + x: GREEN, x + z: PINK}
        for ax in axes[1:3]:
            for k, curve in normal.items():
                band(ax, curve, rf"$\tau_{{{k}{k}}}$", colours[k])
        for ax in axes[1::2]:
            for k, curve in shear.items():
                band(ax, curve, rf"$\tau_{{{k}}}$", colours[k], dashed=k == x + z)
        if z in normal:
            band(axes[0], normal[z], rf"$\tau_{{{z}{z}}}$", BLUE)
        if x in normal and self.complete:
            total = self._derived(
                lambda f: (f["x_faces"]["stress"] - f["x_faces"]["advection"])[..., 0],
                normal[x][0],
            )
            band(axes[0], total, rf"$\tau_{{{x}{x}}} - \rho u_{x} u_{x}$", ORANGE)
            band(axes[0], self._curve(x, "advection", x), rf"$\rho u_{x} u_{x}$", INK)
        values = [value for value, _ in normal.values()]
        limit_to_bulk(axes[2], *values)
        titles = "(a)", "(b)", "(c) enlarged" if has_spikes(*values) else "(c)", "(d)"
        for ax, title in zip(axes, titles, strict=True):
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
            ("mass_flux", self.x, rf"$\rho u_{self.x}$ (kg/(m² s))"),
            ("velocity", self.x, f"$u_{self.x}$ (m/s)"),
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
        """Draw the temperature, any energy flux, and the species' densities of a mixture."""
        faces = self.tree[f"{self.measurement.names[self.axis]}_faces"]
        cells = self.tree["cells"]
        has_energy = "heat_flux" in faces
        has_species = "species" in cells.dims
        figure, axes = panels(1, 1 + has_energy + has_species, 3.1)
        value, error = self._curve("cells", "temperature")
        density = cells["density"]
        band(axes[0], (value.where(density > 0.003 * density.max()), error), None, ORANGE)
        axes[0].set_ylabel("$T$ (K)")
        caption = "Temperature about the local mean velocity"
        if has_energy:
            names = (
                ["heat_flux", "stress_work", "energy_advection"] if self.flows else ["heat_flux"]
            )
            for name, colour in zip(names, COLOURS, strict=False):
                band(axes[1], pick(faces, name), name.replace("_", " "), colour)
            axes[1].set_ylabel("energy flux (MW/m²)")
            legend(axes[1])
            caption += "; the parts of the energy flux"
        if has_species:
            for k, name in enumerate(self.measurement.species):
                curve = pick(cells, "species_density", species=name)
                band(axes[-1], curve, literal(name), COLOURS[k % 6])
            axes[-1].set_ylabel(r"$\rho$ (kg/m³)")
            legend(axes[-1])
            caption += "; the density of each species"
        return Plate("temperature", f"{caption}.", figure)

    def balance(self) -> Plate:
        """Draw the shear stress and the integral of the external force, equal in a steady flow."""
        x = self.x
        z = self.z
        spacing = self.measurement.grid.axes[2].spacing
        shear = self._curve(z, "stress", x)

        def integral(fields: Fields) -> np.ndarray:
            force = fields["cells"]["external_force"][0, 0, :, 0] * spacing * 1e-15
            return force - np.cumsum(force)

        figure, (ax,) = panels(1, 1, 3.1)
        band(ax, shear, rf"$\tau_{{{z}{x}}}$", GREEN)
        band(ax, self._derived(integral, shear[0]), rf"$-\int f_{x}\,d{z}$", INK, dashed=True)
        ax.set_ylabel("stress (MPa)")
        legend(ax)
        return Plate(
            "force_balance",
            "Shear stress against the integral of the external force (body force and walls).",
            figure,
        )

    def parts(self) -> Plate:
        shown = [(k, k) for k in dict.fromkeys([self.normals[0], self.normals[-1]])]
        if self.z in self.normals and self.measurement.drive != "none":
            shown.append((self.z, self.x))
        figure, axes = panels(1, len(shown), 3.5)
        for ax, (k, m) in zip(axes, shown, strict=True):
            for (name, label), colour in zip(_PARTS.items(), COLOURS, strict=False):
                if name in self.tree[f"{k}_faces"]:
                    band(ax, self._curve(k, name, m), label, colour)
            if self.complete:
                band(ax, self._curve(k, "stress", m), "total", INK)
            ax.set_ylabel(rf"$\tau_{{{k}{m}}}$ (MPa)")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
        return Plate("stress_parts", "The stress, by what carries it.", figure)

    def charge(self) -> Plate:
        cells = self.tree["cells"]
        figure, axes = panels(1, 2, 3.5)
        rows = [
            ("charge_density", {}, r"\rho_q"),
            ("current_density", {"component": self.x}, f"j_{self.x}"),
        ]
        for ax, (name, where, symbol) in zip(axes, rows, strict=True):
            each = self.measurement.species if f"species_{name}" in cells else ()
            for k, species in enumerate(each):
                curve = pick(cells, f"species_{name}", species=species, **where)
                band(ax, curve, literal(species), COLOURS[k % 6])
            band(ax, pick(cells, name, **where), "total", INK)
            ax.set_ylabel(f"${symbol}$ ({pretty(cells[name].units)})")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
        return Plate("charge", "Charge and current density, as volume averages.", figure)

    def plates(self, summary: Mapping[str, Estimate]) -> Iterator[Plate]:
        """Draw every figure. The one that shows the answers comes first."""
        self.flows |= "viscosity" in summary
        main = [self.flow, self.stress_as_in_the_paper if self.is_the_papers else self.stress]
        if not self.flows:
            main.reverse()
        conducts = any("kapitza" in name or "conductivity" in name for name in summary)
        if "pressure_drop" in summary:
            main = [self.pore, self.stress]
        elif conducts:
            main.insert(1 if self.flows else 0, self.heat)
        if "tension" in summary and "surface_tension" not in summary:
            sheet = Sheet.of_membrane(self.measurement.keeping(2))
            yield from [self.membrane(sheet)] if sheet else []
        yield from (plate() for plate in main)
        if any(name in self.tree[f"{self.normals[0]}_faces"] for name in list(_PARTS)[2:]):
            yield self.parts()
        if self.is_the_papers and self.complete and len(self.normals) > 1:
            yield self.families()
        forced = self.measurement.drive in ("force", "field") and self.axis == 2
        if forced and self.complete and self._feels_its_drive():
            yield self.balance()
        if "charge_density" in self.tree["cells"]:
            yield self.charge()
        if self.heat not in main:
            yield self.heat()

    def _feels_its_drive(self) -> bool:
        """Return whether a force acts in mid-gap. A dump holds none but that of the walls."""
        middle = central_half(self.measurement, 0.2)[0]
        return bool(self.measurement.total.cells.external_force[:, 0, 0, middle, 0].any())
