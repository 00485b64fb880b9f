"""From where some atoms are: the fluid's shape, its walls, and the faces that suit them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmop.analysis.outline import Outline
from jaxmop.analysis.shapes.choice import outlined_shape
from jaxmop.analysis.shapes.recognition import recognise
from jaxmop.analysis.shapes.shape import Room
from jaxmop.constants import AXES
from jaxmop.measure.follow import layered_species
from jaxmop.measure.sampling import Sampling
from jaxmop.mop.grid import Grid
from jaxmop.mop.shells import Shells
from jaxmop.settings.load import load_settings
from jaxmop.settings.schema import Settings
from jaxmop.settings.unit_styles import scale_of
from jaxmop.space.box import Box
from jaxmop.space.round_walls import RoundWall
from jaxmop.space.surfaces import Surfaces, atom_spacing

_SPACING = 0.1  # nm between faces, if no grid is given
_REDUCED_SPACING = 0.25  # σ, likewise
_SUITED = (0.5, 50)  # distances between neighbours, in those spacings, that they suit


def _most_uneven_axis(
    box: Box, fluid: Float[np.ndarray, "3 atoms"], dimensions: int, likely: int | None
) -> int:
    """Return the `likely` axis, or the last, unless the fluid is less even along another."""
    turns = (fluid / np.array(box.length)[:, None])[:dimensions]
    waves = sum(abs(np.exp(2j * np.pi * n * turns).mean(1)) for n in (1, 2))
    return int(np.argmax(waves + 0.1 * np.eye(dimensions)[-1 if likely is None else likely]))


class Arrangement(NamedTuple):
    """What one configuration shows of a system, before anything is measured."""

    box: Box
    fluid: Float[np.ndarray, "3 atoms"]
    dimensions: int
    shape: Outline | None  # None if the fluid has too few atoms to show one
    walls: Surfaces | RoundWall | None

    @classmethod
    def of(
        cls,
        box: Box,
        fluid: Float[np.ndarray, "3 atoms"],
        solid: Float[np.ndarray, "3 solid_atoms"],
        mass: Float[np.ndarray, " solid_atoms"],
        dimensions: int = 3,
        fixes: tuple[str, ...] = (),
        stated: str | None = None,
    ) -> "Arrangement":
        """Find the outline and the walls. `mass` is that of the solid's atoms.

        The other arguments are those of `recognise`.
        """
        recognised = recognise(box, fluid, solid, dimensions, fixes, stated)
        outline = recognised or Outline()
        shape = outlined_shape(outline)
        walls: Surfaces | RoundWall | None = None
        if shape.has_round_wall and mass.size > 5:
            is_inside = shape.surrounds_its_centre
            walls = RoundWall.find(box, outline.axis, is_inside, fluid, solid, mass)
        elif shape.may_have_plane_walls:
            # In two dimensions, walls reach all along z, however deep the box is.
            thin = replace(box, length=(*box.length[:2], 1e-6 * box.length[0]))
            if surfaces := Surfaces.find(box if dimensions == 3 else thin, fluid, solid):
                walls = replace(surfaces, mass=mass)
            elif box.periodic.count(False) == 1 and (fixes or not outline.is_round):
                axis = box.periodic.index(False)  # The walls are fixes, or the film is free.
                walls = Surfaces.without_atoms(box, axis, float(fluid[axis].mean()))
        return cls(box, fluid, dimensions, recognised, walls)

    def with_faces(self, settings: Settings, likely: int | None = None) -> Settings:
        """Add faces unless the settings have some. `likely` is the axis of a bulk profile."""
        if settings.grid is not None and settings.grid.is_chosen:
            return settings
        faces = self.faces(settings, likely)
        return load_settings(settings, {f"grid.{key}": value for key, value in faces.items()})

    def following_a_sheet(
        self, settings: Settings, species: Int[np.ndarray, " atoms"], film_may_wander: bool
    ) -> Settings:
        """Let the faces of a profile follow a membrane, or a film that may wander."""
        grid = settings.grid
        assert grid is not None
        normals = [k for k, each in enumerate(grid.divisions) if each not in (None, "all")]
        if grid.follow or grid.r or len(normals) > 1 or self.walls or not self.shape:
            return settings
        is_film = self.shape.name == "film" and film_may_wander
        if is_film or layered_species(self.box, normals[0], self.fluid, species) is not None:
            return load_settings(settings, {"grid.follow": AXES[normals[0]]})
        return settings

    def _spacing(self, settings: Settings) -> float:
        """Return the usual distance between faces, unless the particles are of another scale."""
        reduced = settings.lammps_units == "lj"
        usual = _REDUCED_SPACING * scale_of(settings).length if reduced else _SPACING
        apart = atom_spacing(self.box, self.fluid)
        if apart == 0 or _SUITED[0] <= apart / usual <= _SUITED[1]:
            return usual
        return float(f"{_REDUCED_SPACING * apart:.2g}")

    def faces(self, settings: Settings, likely: int | None = None) -> dict[str, str]:
        """Return the settings of the grid that suits the shape."""
        outline = self.shape or Outline()
        has_plane_walls = isinstance(self.walls, Surfaces)
        if isinstance(self.walls, Surfaces):
            normal = self.walls.normal
        else:
            normal = _most_uneven_axis(self.box, self.fluid, self.dimensions, likely)
            if settings.grid and settings.grid.follow:  # Such a grid follows a layer.
                outline = Outline()
        room = Room(self.box, normal, has_plane_walls, self._spacing(settings), self.dimensions)
        return outlined_shape(outline).faces(outline, room)

    def grid(self, sampling: Sampling) -> Grid:
        """Return the grid. Shells without a stated centre follow a wall that is round about it."""
        grid = sampling.grid(self.box, None, self.fluid)
        wall = self.walls
        is_free = sampling.curvature and not sampling.curvature.centre
        if isinstance(grid, Shells) and isinstance(wall, RoundWall) and is_free:
            return replace(grid, follows="solid") if wall.around == grid.around else grid
        return grid
