"""Ewald's sum, term by term in NumPy, for points `[3, n]` in nm."""

import numpy as np
from scipy.special import erf, erfc

COULOMB = 138.93545756  # u nm³/ps² per e²: 138.935457644 kJ nm/mol over 1.00000000105


def ewald(position, charge, size, molecule, alpha, cutoff, waves, slab=False):
    """Energy, forces and the virial's diagonal. Pairs within a molecule are excluded."""
    size = np.array(size, float)
    line = position[:, :, None] - position[:, None]
    line -= size[:, None, None] * np.round(line / size[:, None, None])
    r = np.sqrt((line**2).sum(0)) + 1e3 * np.eye(charge.size)
    share = np.where(molecule[:, None] == molecule, -erf(alpha * r), erfc(alpha * r))
    product = np.outer(charge, charge) * (r < cutoff)
    pull = product * (share / r + 2 * alpha / np.pi**0.5 * np.exp(-((alpha * r) ** 2))) / r**2
    energy = (product * share / r).sum() / 2 - alpha / np.pi**0.5 * (charge**2).sum()
    force, virial = (pull * line).sum(2), (pull * line**2).sum((1, 2)) / 2

    axes = [np.arange(-n, n + 1) * 2 * np.pi / side for n, side in zip(waves, size, strict=True)]
    k = np.array(np.meshgrid(*axes, indexing="ij")).reshape(3, -1)
    k = k[:, k.any(0)]
    square, phase = (k**2).sum(0), np.exp(1j * k.T @ position)
    weight = 2 * np.pi / size.prod() * np.exp(-square / (4 * alpha**2)) / square
    density = phase @ charge
    each = weight * np.abs(density) ** 2
    energy += each.sum()
    force += 2 * charge * ((k * weight) @ (phase * density.conj()[:, None]).imag)
    virial += (each * (1 - 2 * k**2 * (1 / square + 1 / (4 * alpha**2)))).sum(1)
    if slab:
        z = position[2]
        force[2] -= 4 * np.pi / size.prod() * charge * (charge @ z - charge.sum() * z)
    return COULOMB * energy, COULOMB * force, COULOMB * virial
