"""Thermal conductivity and Kapitza resistance, from a profile along a normal or a radius.

Fourier's law is fitted in its integrated form, `T = T₀ − ∫q dz / λ`, with a smooth curve for `q`.
Noise in a differenced temperature would bias λ low.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import cumulative_trapezoid

from jaxmop.analysis.layers import Numbers, Withheld
from jaxmop.analysis.measurement import Measurement
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive
from jaxmop.mop.shells import Shells

Zone = tuple[float, float]
_NO_ENERGY = "It needs a flow of heat, and grid.energy = true."
_NO_FLUX = "No heat flux stands four errors above zero. Drive more heat, or sample for longer."


class Wall(NamedTuple):
    place: float  # of the layer of atoms that faces the fluid
    inward: int  # 1 if the fluid lies at higher coordinates
    side: int  # in the sums of its temperature
    zone: int  # in which the fluid's temperature is fitted


def can_tell(profile: Measurement, withheld: Withheld, *names: str) -> bool:
    """Whether the heat flux was measured."""
    if not (known := "heat_flux" in profile.fields.get("z_faces", {})):
        withheld |= dict.fromkeys(names, _NO_ENERGY)
    return known


class Conduction:
    """In `zones` without a bath. With `degree` 1, heat may arise evenly within them."""

    def __init__(
        self,
        profile: Measurement,
        zones: Sequence[Zone],
        walls: Mapping[str, Wall],
        degree: int = 0,
    ) -> None:
        self.profile, self.zones, self.walls, self.degree = profile, zones, walls, degree
        self.axis, grid = profile.grid.axes[2], profile.grid
        self._power = len(grid.across) - 1 if isinstance(grid, Shells) else 0

    def _within(self, zone: Zone, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and coordinates of the points in a zone, which may pass a periodic end."""
        if self.axis.periodic:
            points = zone[0] + (points - zone[0]) % (self.axis.spacing * self.axis.cells)
        index = np.flatnonzero((points >= zone[0] - 1e-9) & (points <= zone[1] + 1e-9))
        return index, points[index]

    @property
    def is_resolved(self) -> bool:
        lines = self.axis.faces, self.profile.centres(2)
        return all(self._within(z, x)[0].size > 1 + self.degree for z in self.zones for x in lines)

    def _flow(self, fields: Any, zone: Zone) -> Polynomial:
        """The heat flux times the area, whose unit does not matter."""
        index, z = self._within(zone, self.axis.faces)
        flow = fields["z_faces"]["heat_flux"][0, 0, index] * z**self._power
        return Polynomial.fit(z, flow, self.degree)

    def _integral(self, flow: Polynomial, points: np.ndarray) -> np.ndarray:
        z = np.linspace(points.min(), points.max(), 200)
        return np.interp(points, z, cumulative_trapezoid(flow(z) / z**self._power, z, initial=0))

    def _fit(self, sums: Block) -> Numbers:
        fields, rise, drop, found, levels = derive(sums, self.profile.grid), 0.0, 0.0, {}, []
        ends = [np.array([w.place for w in self.walls.values() if w.zone == n]) for n in (0, 1)]
        flows = [self._flow(fields, zone) for zone in self.zones]
        for n, (zone, flow) in enumerate(zip(self.zones, flows, strict=True)):
            index, z = self._within(zone, self.profile.centres(2))
            weight = self.profile.mass_along(2)[index]
            heat = np.where(weight > 0, fields["cells"]["temperature"][0, 0, index], 0)
            passed = self._integral(flow, np.r_[z, ends[n]])
            passed -= np.average(passed[: z.size], weights=weight)
            rise += weight @ (passed[: z.size] * heat)
            drop += weight @ passed[: z.size] ** 2
            at_walls = dict(zip(ends[n], passed[z.size :], strict=True))
            levels.append((np.average(heat, weights=weight), at_walls))
            found[f"flux {n}"] = np.mean(flow(z) / z**self._power)
            found[f"source {n}"] = flow.deriv()(z[0]) if self.degree else 0.0
        found["resistivity"] = resistivity = -rise / drop
        for name, (place, inward, side, n) in self.walls.items():
            with np.errstate(invalid="ignore"):
                solid = sums["surface_heat"][side] / sums["surface_atoms"][side]
            found[f"{name} flux"] = inward * flows[n](place) / place**self._power
            found[f"{name} jump"] = solid - (levels[n][0] - resistivity * levels[n][1][place])
        return found

    def evidence(self) -> dict[str, int]:
        """The sign of each flux, source and slope that stands out from the noise."""
        return self.profile.signs(self._fit)

    def answers(self, withheld: Withheld) -> "Answers":
        seen, given = self.evidence(), []
        flows = any(
            seen[f"{part} {n}"] for part in ("flux", "source") for n in range(len(self.zones))
        )
        if flows and seen["resistivity"] > 0:
            given.append("thermal_conductivity")
        else:
            flat = "The temperature's slope is within four errors of zero. Sample for longer."
            withheld["thermal_conductivity"] = flat if flows else _NO_FLUX
        for name, wall in self.walls.items():
            if not self.profile.total["surface_atoms"][wall.side]:
                withheld[name] = "The wall's atoms do not shake, so it has no temperature."
            elif not seen[f"{name} flux"]:
                withheld[name] = _NO_FLUX
            else:
                given.append(name)
        signs = [seen[f"flux {n}"] for n in range(len(self.zones))]
        return Answers(self, given, signs if sorted(signs) == [-1, 1] else [])


@dataclass(frozen=True)
class Answers:
    conduction: Conduction
    names: list[str]
    opposed: list[int]  # the signs of two fluxes that go opposite ways

    def __call__(self, sums: Block) -> Numbers:
        if not (self.names or self.opposed):
            return {}
        fit = self.conduction._fit(sums)
        found = {name: 1e3 * fit[f"{name} jump"] / fit[f"{name} flux"] for name in self._walls}
        if "thermal_conductivity" in self.names:
            found["thermal_conductivity"] = 1e-3 / fit["resistivity"]
        if self.opposed:
            found["heat_flux"] = np.mean([s * fit[f"flux {n}"] for n, s in enumerate(self.opposed)])
        return found

    @property
    def _walls(self) -> list[str]:
        return [name for name in self.names if name in self.conduction.walls]


def between_baths(profile: Measurement) -> list[Zone]:
    """In a periodic box: the middle half of each way from one bath to the other."""
    axis, flux = profile.grid.axes[2], profile.fields["z_faces"]["heat_flux"][0, 0]
    passed, length = np.cumsum(flux - flux.mean()), axis.spacing * axis.cells
    hot, cold = profile.centres(2)[[passed.argmin(), passed.argmax()]]
    up = (cold - hot) % length
    return [(a + way / 4, a + 3 * way / 4) for a, way in ((hot, up), (cold, length - up))]


def fitted(
    profile: Measurement, zones: Sequence[Zone], walls: Mapping[str, Wall], withheld: Withheld
) -> Answers | None:
    """With a source of heat in the zones, if one is seen."""
    plain, heated = (Conduction(profile, zones, walls, degree) for degree in (0, 1))
    if not plain.is_resolved:
        coarse = "Too few faces lie in the liquid between its layers and baths. Use a finer grid."
        withheld |= dict.fromkeys(("thermal_conductivity", *walls), coarse)
        return None
    seen = heated.evidence() if heated.is_resolved else {}
    has_source = any(sign for name, sign in seen.items() if name.startswith("source"))
    return (heated if has_source else plain).answers(withheld)
