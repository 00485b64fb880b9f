"""How far the fluid's whole momentum wanders in a given time, which tells the walls' friction.

Each key is summed over pairs of instants that are 1, 2, 4, ... records apart.

| Key | Shape | Holds |
|---|---|---|
| `impulse_square` | 3, lags | The square of the change in momentum |
| `impulse_pairs` | lags | The number of pairs |
| `impulse_time` | lags | The time between them |
"""

import numpy as np

from jaxmop.measure.blocks import Block

_LAGS = 2 ** np.arange(10)


def impulse_sums(
    earlier: np.ndarray | None, momenta: np.ndarray, interval: float
) -> tuple[Block, np.ndarray]:
    """Of the pairs that end at one of `momenta[records, 3]`, and the next call's `earlier`."""
    series = np.vstack([np.zeros((0, 3)) if earlier is None else earlier, momenta])
    ends = np.arange(len(series) - len(momenta), len(series))
    changes = [series[ends[ends >= lag]] - series[ends[ends >= lag] - lag] for lag in _LAGS]
    pairs = np.array([len(change) for change in changes], float)
    sums = {
        "impulse_square": np.transpose([(change**2).sum(0) for change in changes]),
        "impulse_pairs": pairs,
        "impulse_time": pairs * _LAGS * interval,
    }
    return sums, series[-_LAGS[-1] :]
