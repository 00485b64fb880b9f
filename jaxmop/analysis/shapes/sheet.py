"""A membrane in a liquid, or a free film: its lateral pressure, and the moments of that."""

from dataclasses import dataclass

import numpy as np

from jaxmop.analysis.layers import Numbers
from jaxmop.analysis.measurement import Measurement
from jaxmop.measure.blocks import Block
from jaxmop.mop.fields import derive, group_name

_GATHERED = 0.4  # of a species' first Fourier mode, which is 1 for a plane


@dataclass(frozen=True)
class Sheet:
    profile: Measurement
    species: int | slice  # whose centre is the sheet's

    @classmethod
    def find(cls, profile: Measurement, is_film: bool) -> "Sheet | None":
        """In an upright profile of a periodic box, that has stress along its layers."""
        grid = profile.grid
        if len(grid.families) < 2 or grid.axes[2].cells < 8 or "crossing_z" not in profile.total:
            return None
        if is_film:
            return cls(profile, slice(None))
        if (species := profile.sheets["xyz".index(profile.names[2])]) is None:
            return None
        sheet = cls(profile, species)
        return sheet if abs(sheet._phase(profile.total)) > _GATHERED else None

    def _phase(self, sums: Block) -> complex:
        mass = np.atleast_2d(sums["cells"][self.species, 0, 0, :, 1]).sum(0)
        return complex(
            mass @ np.exp(2j * np.pi * np.arange(mass.size) / mass.size) / (mass.sum() or 1)
        )

    def heights(self, sums: Block) -> np.ndarray:
        """Of the cells, from the centre."""
        axis = self.profile.grid.axes[2]
        turns = np.arange(axis.cells) / axis.cells - np.angle(self._phase(sums)) / (2 * np.pi)
        return np.asarray((turns - turns.round()) * axis.cells * axis.spacing)

    def pressures(self, sums: Block) -> tuple[np.ndarray, np.ndarray]:
        """Along the sheet and across it, in each cell."""
        fields = derive(sums, self.profile.grid)
        each = {k: -fields[group_name(k)]["stress"][0, 0, :, k] for k in self.profile.grid.families}
        normal = each.pop(2)
        return np.mean(list(each.values()), axis=0), (normal + np.roll(normal, -1)) / 2

    def numbers(self, sums: Block) -> Numbers:
        (lateral, normal), distance = self.pressures(sums), abs(self.heights(sums))
        pull = (normal - lateral) * self.profile.grid.axes[2].spacing
        return {
            "lateral_pressure": lateral.mean(),
            "normal_pressure": normal.mean(),
            "tension": pull.sum(),
            "tension_first_moment": pull @ distance / 2,
            "tension_second_moment": pull @ distance**2 / 2,
        }
