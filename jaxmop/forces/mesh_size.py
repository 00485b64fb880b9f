"""Choosing Ewald's α and the mesh for an accuracy, and the mesh's influence function. On the host.

Accuracy is the rms error of an atom's force, over the force between two unit charges 1 Å apart,
as in LAMMPS. The pair part's error is Kolafa and Perram's estimate (1992). The mesh's error and
its best influence function are those for analytic differentiation (Ballenegger, Cerdà and Holm,
2012).
"""

import itertools
import math
from functools import lru_cache

import numpy as np

_ANGSTROM = 0.1
_SELF_FORCE = 1.5  # allows for a charge's force on itself, which the estimate leaves out


def wave_numbers(shape: tuple[int, ...], length: tuple[float, ...]) -> list[np.ndarray]:
    """Return the wave numbers along each axis, shaped to broadcast over a real FFT."""
    spacing = np.divide(length, shape)
    rates = [*map(np.fft.fftfreq, shape[:2], spacing), np.fft.rfftfreq(shape[2], spacing[2])]
    return list(np.ix_(*(2 * np.pi * rate for rate in rates)))


def _alias_sums(
    k: list[np.ndarray], spacing: np.ndarray, alpha: float, order: int
) -> list[np.ndarray]:
    """Return four sums over the aliases of each wave vector: `U²`, `U²k²`, `U²k²φ` and `k²φ²`.

    `U` is the spline's transform and `φ = 4π exp(−k²/4α²)/k²`. The first three sums factorise.
    """
    shifts = np.arange(-4, 5).reshape(-1, 1, 1, 1)
    waves = [wave + 2 * np.pi * shifts / h for wave, h in zip(k, spacing, strict=True)]
    splines = [
        np.sinc(w * h / (2 * np.pi)) ** (2 * order) for w, h in zip(waves, spacing, strict=True)
    ]
    clouds = [np.exp(-(w**2) / (4 * alpha**2)) for w in waves]
    plain = math.prod(u.sum(0) for u in splines)
    steep = plain * sum((u * w**2).sum(0) / u.sum(0) for u, w in zip(splines, waves, strict=True))
    mixed = 4 * np.pi * math.prod((u * c).sum(0) for u, c in zip(splines, clouds, strict=True))
    exact = np.zeros(())
    for index in itertools.product((3, 4, 5), repeat=3):
        square = sum(w[n] ** 2 for w, n in zip(waves, index, strict=True))
        cloud = math.prod(c[n] for c, n in zip(clouds, index, strict=True))
        exact = exact + (4 * np.pi * cloud) ** 2 / np.where(square > 0, square, np.inf)
    return [np.asarray(part) for part in (plain, steep, mixed, exact)]


@lru_cache(maxsize=4)
def influence(
    shape: tuple[int, ...], length: tuple[float, ...], alpha: float, order: int
) -> np.ndarray:
    """Return the influence function, which stands on the mesh for `φ(k)`."""
    spacing = np.divide(length, shape)
    plain, steep, mixed, _ = _alias_sums(wave_numbers(shape, length), spacing, alpha, order)
    steep[0, 0, 0] = np.inf
    return mixed / (plain * steep)  # type: ignore[no-any-return]


def _mesh_error(spacing: float, alpha: float, order: int) -> float:
    """Return the squared error of the force between two unit charges, integrated over space."""
    k = (np.arange(12) + 0.5) * np.pi / (12 * spacing)
    plain, steep, mixed, exact = _alias_sums(
        list(np.ix_(k, k, k)), np.full(3, spacing), alpha, order
    )
    return max(float(np.mean(exact - mixed**2 / (plain * steep))), 1e-300) / spacing**3


def force_error(
    charges: np.ndarray, volume: float, spacing: float, alpha: float, order: int
) -> float:
    """Return the rms error that a mesh gives an atom's force, without Coulomb's constant."""
    scale = float((charges**2).sum()) / math.sqrt(charges.size * volume)
    return _SELF_FORCE * scale * math.sqrt(_mesh_error(spacing, alpha, order))


def _fast_size(least: float) -> int:
    """Return the next even size with no prime factor above 5."""
    return next(n for n in itertools.count(2 * math.ceil(least / 2), 2) if 30**20 % n == 0)


def choose(
    charges: np.ndarray,
    length: tuple[float, ...],
    volume: float,
    cutoff: float,
    accuracy: float,
    alpha: float | None = None,
) -> tuple[float, tuple[int, ...], int]:
    """Return α, the mesh's shape and the splines' order. `volume` is what the charges fill."""
    from scipy.optimize import brentq  # slow to load

    allowed = accuracy / _ANGSTROM**2 / math.sqrt(2)  # for each part
    scale = float((charges**2).sum()) / math.sqrt(charges.size * volume)
    if alpha is None:
        ratio = 2 * scale / (math.sqrt(cutoff) * allowed)
        alpha = math.sqrt(math.log(max(ratio, 50.0))) / cutoff
    order = 5 if accuracy > 3e-6 else 6 if accuracy > 3e-7 else 8

    def excess(width: float) -> float:
        error = force_error(charges, volume, width / alpha, alpha, order)
        return math.log(max(error, 1e-300) / allowed)

    fine, coarse = 0.17, 0.7  # α times the spacing; beyond, the clouds themselves are not resolved
    if excess(coarse) < 0:
        width = coarse
    elif excess(fine) > 0:
        width = fine
    else:
        width = brentq(excess, fine, coarse)
    return alpha, tuple(_fast_size(max(side * alpha / width, 8)) for side in length), order


def vacuum(area_sides: tuple[float, ...], accuracy: float) -> float:
    """Return the gap between a slab and its image, in which fields decay as `exp(−2πz/side)`."""
    return max(area_sides) * max(math.log(1e-2 / accuracy), 4.0) / (2 * math.pi)
