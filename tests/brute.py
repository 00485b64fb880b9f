"""Independent, slow versions: all pairs in NumPy, and geometry in exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np


def smoothed_lj(r, sigma, epsilon, cutoff):
    """Energy and force. The quadratic is solved for here, not copied."""

    def bare(r):
        return 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6), 24 * epsilon * (
            2 * sigma**12 / r**13 - sigma**6 / r**7
        )

    (energy, force), (edge_energy, edge_force) = bare(r), bare(cutoff)
    energy = energy - edge_energy + edge_force * (r**2 - cutoff**2) / (2 * cutoff)
    return np.where(r < cutoff, energy, 0), np.where(r < cutoff, force - edge_force * r / cutoff, 0)


def all_pairs(position, period, law):
    """Forces `[3, n]` and energy. `law(r)` gives `[n, n]` energies and forces."""
    period = np.array(period, float)[:, None, None]
    line = position[:, :, None] - position[:, None, :]
    line -= period * np.round(line / np.where(period > 0, period, 1))
    r = np.sqrt((line**2).sum(0)) + 1e3 * np.eye(position.shape[1])
    energy, force = law(r)
    return (force / r * line).sum(2), energy.sum() / 2


def faces_crossed(start, line, spacing, cells):
    """`(normal, cell index, direction)` for each face of a periodic grid that a segment crosses.

    The segment is moved by a tiny (ε, ε², ε³), so that it has no ties and cells are half-open.
    """
    nudge = [Fraction(1, 10**40) ** (k + 1) for k in range(3)]
    a = [(Fraction(start[k]) + nudge[k]) / Fraction(spacing[k]) for k in range(3)]
    d = [Fraction(line[k]) / Fraction(spacing[k]) for k in range(3)]
    for k in range(3):
        low, high = sorted([a[k], a[k] + d[k]])
        for plane in range(math.ceil(low), math.floor(high) + 1):
            time = (plane - a[k]) / d[k]
            yield (
                k,
                tuple(math.floor(a[m] + time * d[m]) % cells[m] for m in range(3)),
                1 if d[k] > 0 else -1,
            )


def crossing_sums(start, line, mass, dt, spacing, cells):
    """`[normal, x, y, z, 7]`: the paper's three sums over crossing atoms."""
    sums = np.zeros((3, *cells, 7))
    for x, dx, m in zip(start.T, line.T, mass, strict=True):
        v = dx / dt
        for k, cell, direction in faces_crossed(x, dx, spacing, cells):
            sums[k][cell] += [m / abs(v[k]), *(m * v / abs(v[k])), *(m * v * direction)]
    return sums


def pair_sums(position, size, cells, force_of):
    """`[normal, x, y, z, 3]`: the force on j from i, times the sign of their separation."""
    sums, spacing = np.zeros((3, *cells, 3)), np.array(size) / cells
    for xi, xj in itertools.combinations(position.T, 2):
        line = xj - xi - np.array(size) * np.round((xj - xi) / size)
        r = np.linalg.norm(line)
        if force := force_of(r):
            for k, cell, direction in faces_crossed(xi, line, spacing, cells):
                sums[k][cell] += force * line / r * direction
    return sums
