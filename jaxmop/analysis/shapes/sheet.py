"""A membrane in a liquid, or a free film: its lateral pressure, and the moments of that."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmop.analysis.layers import Numbers
from jaxmop.analysis.measurement import Measurement
from jaxmop.constants import AXES
from jaxmop.mop.fields import derive, group_name
from jaxmop.mop.sums import Sums

_GATHERED = 0.4  # of a species' first Fourier mode, which is 1 for a plane
_FEWEST_LAYERS = 8


def _can_show_sheet(profile: Measurement) -> bool:
    """Return whether this is a profile of a periodic box, with stress along its layers."""
    grid = profile.grid
    is_free = grid.axes[2].periodic and not profile.confined
    has_stress = len(grid.families) > 1 and profile.total.crossings(2) is not None
    return is_free and has_stress and grid.axes[2].cells >= _FEWEST_LAYERS


@dataclass(frozen=True)
class Sheet:
    """A sheet in an upright profile."""

    profile: Measurement
    species: int | list[int] | slice  # whose centre is the sheet's

    @classmethod
    def of_film(cls, profile: Measurement) -> "Sheet | None":
        """Return the whole fluid as a sheet, if the grid can show one."""
        return cls(profile, slice(None)) if _can_show_sheet(profile) else None

    @classmethod
    def of_membrane(cls, profile: Measurement) -> "Sheet | None":
        """Return the sheet that some species form, if there is one and the grid can show it."""
        if not _can_show_sheet(profile):
            return None
        species = profile.sheets[AXES.index(profile.names[2])]
        if species is None:
            return None
        sheet = cls(profile, species)
        return sheet if abs(sheet._phase(profile.total)) > _GATHERED else None

    def _phase(self, sums: Sums) -> complex:
        """Return the first Fourier mode of the sheet's mass along the normal."""
        mass = np.atleast_2d(sums.cells.mass[self.species, 0, 0]).sum(0)
        wave = np.exp(2j * np.pi * np.arange(mass.size) / mass.size)
        return complex(mass @ wave / (mass.sum() or 1))

    def heights(self, sums: Sums) -> Float[np.ndarray, " layers"]:
        """Return the height of each layer above the sheet's centre, in nm."""
        axis = self.profile.grid.axes[2]
        turns = np.arange(axis.cells) / axis.cells - np.angle(self._phase(sums)) / (2 * np.pi)
        return np.asarray((turns - turns.round()) * axis.cells * axis.spacing)

    def pressures(self, sums: Sums) -> dict[str, Float[np.ndarray, " layers"]]:
        """Return the `lateral` and the `normal` pressure in each layer, in MPa."""
        grid = self.profile.grid
        fields = derive(sums, grid)
        pressure = {k: -fields[group_name(k)]["stress"][0, 0, :, k] for k in grid.families}
        on_faces = pressure.pop(2)
        return {
            "lateral": np.mean(list(pressure.values()), axis=0),
            "normal": (on_faces + np.roll(on_faces, -1)) / 2,
        }

    def answers(self, sums: Sums) -> Numbers:
        pressures = self.pressures(sums)
        distance = abs(self.heights(sums))
        tension = (pressures["normal"] - pressures["lateral"]) * self.profile.grid.axes[2].spacing
        return {
            "lateral_pressure": pressures["lateral"].mean(),
            "normal_pressure": pressures["normal"].mean(),
            "tension": tension.sum(),
            "tension_first_moment": tension @ distance / 2,
            "tension_second_moment": tension @ distance**2 / 2,
        }
