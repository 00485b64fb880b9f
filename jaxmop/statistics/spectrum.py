"""The error of a mean, from the spectrum of its blocks.

The variance of a mean is the spectrum at zero frequency, which the blocks cannot show. Their
cosine modes show the rest of it. A family of spectra, each a sum of

- white noise,
- a slow part that relaxes exponentially, such as the flow of a slipping liquid, and
- a pinned part, the rate of change of something bounded, which vanishes at zero frequency,

is weighted by the likelihood of those modes, and its errors are averaged with those weights.
Relaxation times are in units of the run's length, or of a replica's.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

FEWEST_BLOCKS = 8  # that say anything of a spectrum
ENOUGH_REPLICAS = 8  # to give an error by their scatter alone
MEMORIES = 10  # relaxation times that a run must last for an error to be known
_BATCH = 4096

# Relaxation times, each with its prior weight; and strengths against the white noise.
_SLOW_TIMES = {0.012: 10, 0.025: 8, 0.05: 7, 0.12: 6, 0.3: 5, 1.0: 4}
_SLOW_STRENGTHS = (1, 3, 10, 40, 200, 2000)
_PINNED_TIMES = {0.002: 6, 0.03: 1, 0.12: 1}
_PINNED_STRENGTHS = {1.5: 1, 8: 1, 50: 1, 1e4: 25}
_KINDS = {"white": 0.12, "slow": 0.1, "pinned": 0.53, "both": 0.25}
_DOUBT = 0.55  # the chance of a long relaxation time at which an error is marked


def _bounded(shares: np.ndarray, time: float) -> np.ndarray:
    """The covariance of the blocks' mean rates of change of a variable of variance 1/2."""
    edges = np.r_[0, shares.cumsum()]
    near = np.expm1(-np.abs(edges[:, None] - edges) / time)
    return np.asarray(np.diff(np.diff(near, axis=0)) / (2 * np.outer(shares, shares)))


def _relaxing(shares: np.ndarray, time: float) -> np.ndarray:
    """The covariance of the blocks' means of a variable of variance 1."""
    return 2 * time * (np.diag(1 / shares) - time * _bounded(shares, time))


def _orthonormal(patterns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    root = np.sqrt(shares)
    modes = np.linalg.qr(root[:, None] * patterns)[0].T * root
    return np.asarray(modes * np.where(modes[:, :1] < 0, -1, 1))


class Family(NamedTuple):
    variances: np.ndarray  # [spectra, modes]
    prior: np.ndarray
    time: np.ndarray  # of the slow part, where that makes most of the error; else 0
    pinned: np.ndarray  # whether there is nothing but a pinned part


class Modes:
    """Combinations of the blocks in each of which white noise has the same variance.

    The first is the mean. Then come the differences between replicas, and each one's cosines.
    `forks` has the number of consecutive replicas that had one start, and the time since then.
    """

    def __init__(
        self, shares: Sequence[float], runs: Sequence[int], forks: Sequence[tuple[int, float]] = ()
    ) -> None:
        self.shares, self.replicas, self.forks = np.array(shares), len(runs), forks
        self._relaxing: dict[float, np.ndarray] = {}
        self._parts = np.split(self.shares, np.cumsum(runs)[:-1])
        levels = block_diag(*(np.ones((count, 1)) for count in runs))
        waves = [
            np.cos(np.pi * np.outer((p.cumsum() - p / 2) / p.sum(), np.arange(1, p.size)))
            for p in self._parts
        ]
        patterns = np.hstack([np.ones((self.shares.size, 1)), levels[:, 1:], block_diag(*waves)])
        self.matrix = _orthonormal(patterns, self.shares)
        self._columns = np.split(self.matrix, np.cumsum(runs)[:-1], axis=1)

    def _variances(self, covariance: Callable[..., np.ndarray], time: float) -> Any:
        return sum(
            ((rows @ covariance(shares, time / self.replicas)) * rows).sum(1)
            for shares, rows in zip(self._parts, self._columns, strict=True)
        )

    def relaxing(self, time: float) -> np.ndarray:
        """Each mode's variance, for a variable of variance 1 that relaxes in this time."""
        if time not in self._relaxing:
            self._relaxing[time] = self._variances(_relaxing, time) + self._inherited(time)
        return self._relaxing[time]

    def _inherited(self, time: float) -> Any:
        """What a common start adds. At times t and t′ after it, two replicas have the covariance
        exp(−(t + t′)/τ)."""
        found, first, tau = 0.0, 0, time / self.replicas
        for count, elapsed in self.forks:
            own, first = slice(first, first + count), first + count
            remains = [
                rows @ (-np.diff(np.exp(-np.r_[0, shares.cumsum()] / tau)) * tau / shares)
                for shares, rows in zip(self._parts[own], self._columns[own], strict=True)
            ]
            shared = np.square(sum(remains)) - np.square(remains).sum(0)
            found = found + shared * np.exp(-2 * elapsed / time)
        return found

    def scatter_shows(self, time: np.ndarray) -> Any:
        """Whether the replicas' scatter alone gives the error of what relaxes in this time."""
        groups = self.forks or [(self.replicas, np.inf)]
        apart = sum(np.where(elapsed >= 2 * time, count, 1) for count, elapsed in groups)
        return apart >= ENOUGH_REPLICAS

    @cached_property
    def family(self) -> Family:
        slow = [(np.zeros(self.shares.size), 0.0, 0.0, 1.0)]
        for time, weight in _SLOW_TIMES.items():
            shape = self.relaxing(time)
            lowest = shape[min(self.replicas, shape.size - 1)]
            slow += [(shape, strength / lowest, time, weight) for strength in _SLOW_STRENGTHS]
        fast = [(np.ones(self.shares.size), 0.0, 1.0)]
        for time, weight in _PINNED_TIMES.items():
            shape = self._variances(_bounded, time)
            fast += [
                (1 + strength * shape / shape.max(), strength, weight * more)
                for strength, more in _PINNED_STRENGTHS.items()
            ]
        rows = []
        for (k, (base, pinned, one)), (shape, size, time, other) in product(enumerate(fast), slow):
            if not (pinned and size) or k in (1, 2, 3):
                size = size * base[1:].min()
                kind = bool(size) + 2 * bool(pinned)
                time = time * (size * shape[0] > base[0])
                rows.append((base + size * shape, one * other, time, pinned > 1e3, kind))
        variances, prior, times, pure, kinds = map(np.array, zip(*rows, strict=True))
        prior = prior * (np.array(list(_KINDS.values())) / np.bincount(kinds, prior))[kinds]
        return Family(variances, prior, times, pure)


@lru_cache(maxsize=32)
def modes_of(
    shares: tuple[float, ...], runs: tuple[int, ...], forks: tuple[tuple[int, float], ...] = ()
) -> Modes:
    return Modes(shares, runs, forks)


def fit(variances: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[spectra, series]`: the log-likelihoods of the modes' `power`, and the best scales."""
    count = len(power)
    scale = (1 / variances).astype(power.dtype) @ power / count
    return -0.5 * (count * np.log(scale) + np.log(variances).sum(1, keepdims=True)), scale


def weights(log_likelihood: np.ndarray, prior: np.ndarray) -> np.ndarray:
    found = np.exp(log_likelihood - log_likelihood.max(0)) * prior
    return np.asarray(found / found.sum(0))


def judge(modes: Modes, amplitudes: np.ndarray, pinned: Any = False) -> tuple[np.ndarray, ...]:
    """The errors of `amplitudes[modes but the mean, series]`, and their relaxation times.

    A time is 0 unless it may be too long for the run. Where `pinned`, a conservation law is known
    to pin a series, and it takes strong evidence to conclude otherwise.
    """
    error, time = np.sqrt((amplitudes**2).mean(0)), np.zeros(amplitudes.shape[1])
    if modes.shares.size < FEWEST_BLOCKS:
        return error, time
    family = modes.family
    odds = np.broadcast_to(np.where(pinned, 0.02, 1), error.shape)
    long = family.time * MEMORIES > 1
    noisy = np.flatnonzero(error > 0)
    for start in range(0, noisy.size, _BATCH):
        batch = noisy[start : start + _BATCH]
        power = (amplitudes[:, batch] / error[batch]) ** 2
        log_likelihood, scale = fit(family.variances[:, 1:], power)
        prior = family.prior[:, None] * np.where(family.pinned[:, None], 1, odds[batch])
        weight = weights(log_likelihood, prior)
        error[batch] *= (weight * np.sqrt(scale * family.variances[:, :1])).sum(0)
        doubt = weight[long].sum(0)
        typical = np.exp(np.log(family.time[long]) @ weight[long] / np.maximum(doubt, _DOUBT))
        time[batch] = np.where(doubt > _DOUBT, typical, 0)
    return error, time
