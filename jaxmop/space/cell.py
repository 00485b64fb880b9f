"""A periodic box that is tilted or changes, seen from a fixed orthogonal one.

Grids and neighbour lists live in that *reference* box, where an atom keeps its fractional
coordinates. The *strain* is the matrix that takes a vector there to the real one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmop.space.box import Box

_STEEPEST = 0.51  # a tilt over its side; LAMMPS lets one pass a half by a little before a flip


class Cell(NamedTuple):
    """A box that may be tilted, in any one unit of length. Nothing is scaled along an open axis."""

    low: np.ndarray
    edges: np.ndarray  # [3, 3]: a column for each
    periodic: np.ndarray

    @classmethod
    def between(cls, low: Any, high: Any, tilt: Any, periodic: Any) -> "Cell":
        edges = np.diag(np.subtract(high, low))
        edges[[0, 0, 1], [1, 2, 2]] = tilt
        return cls(np.array(low, float), edges, np.array(periodic, bool))

    @classmethod
    def of_box(cls, box: Box) -> "Cell":
        return cls(np.array(box.lower, float), np.diag(box.length), np.array(box.periodic, bool))

    def scaled(self, factor: float) -> "Cell":
        """Return the same box in another unit of length."""
        return self._replace(low=self.low * factor, edges=self.edges * factor)

    def from_reference(self, reference: "Cell", position: np.ndarray) -> np.ndarray:
        """Return the real positions `[atoms, 3]` of those in the reference box."""
        offset = position - reference.low * self.periodic
        return np.asarray(offset @ self.strain(reference).T + self.low * self.periodic)

    @property
    def tilt(self) -> np.ndarray:
        """xy, xz and yz."""
        return np.asarray(self.edges[[0, 0, 1], [1, 2, 2]])

    def minimum_images(self, vectors: np.ndarray) -> np.ndarray:
        """Return the images of real vectors `[3, n]` that lie within half a box."""
        turns = np.linalg.solve(self.edges, vectors).round() * self.periodic[:, None]
        return np.asarray(vectors - self.edges @ turns)

    def strain(self, reference: "Cell") -> np.ndarray:
        return np.where(self.periodic, self.edges / reference.edges.diagonal(), np.eye(3))

    def to(self, reference: "Cell", position: np.ndarray) -> np.ndarray:
        """Return real positions `[atoms, 3]` as those in the reference box."""
        inverse = np.linalg.inv(self.strain(reference))
        offset = position - self.low * self.periodic
        return np.asarray(np.einsum("km,am->ak", inverse, offset) + reference.low * self.periodic)

    def like(self, other: "Cell") -> "Cell":
        """Return the same lattice of images, tilted as nearly as the other's.

        That undoes a flip.
        """
        edges = self.edges.copy()
        for row, column in ((1, 2), (0, 2), (0, 1)):
            turns = round((edges[row, column] - other.edges[row, column]) / edges[row, row])
            edges[:, column] -= turns * self.periodic[row] * edges[:, row]
        return self._replace(edges=edges)

    def least_tilted(self, steepest: float = _STEEPEST) -> "Cell":
        """Return the same lattice of images with no tilt above half a side, as after a flip.

        Only then is an atom's nearest image in the reference box also its nearest in the real one.
        """
        edges = self.edges.copy()
        for row, column in ((1, 2), (0, 2), (0, 1)):
            slant = edges[row, column] / edges[row, row]
            if self.periodic[row] and abs(slant) > steepest:
                edges[:, column] -= round(slant) * edges[:, row]
        return self._replace(edges=edges)


def seen_from(reference: Cell | None, cell: Cell, position: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return positions `[atoms, 3]` in the reference box, and the strain.

    Without one, that is None.
    """
    if reference is None:
        return position, None
    cell = cell.least_tilted()
    return cell.to(reference, position), cell.strain(reference)
