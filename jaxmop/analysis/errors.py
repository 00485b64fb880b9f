"""Standard errors from blocks, by a jackknife, and tests of whether the blocks deserve them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmop.measure.blocks import Block, total

Key = TypeVar("Key", bound=Hashable)


class Estimate(NamedTuple):
    """A value, its standard error (NaN if unknown), and their units."""

    value: float
    error: float
    units: str

    def __str__(self) -> str:
        if not (np.isfinite(self.value) and np.isfinite(self.error) and self.error > 0):
            return f"{self.value:.5g} {self.units}"
        digits = 1 - int(np.floor(np.log10(self.error)))
        if digits > 8:
            return f"{self.value:.5g} ± {self.error:.1e} {self.units}"
        return f"{self.value:.{max(digits, 0)}f} ± {self.error:.{max(digits, 0)}f} {self.units}"


def deviations(
    function: Callable[[Block], Mapping[Key, Any]], blocks: Sequence[Block]
) -> Iterator[dict[Key, Any]]:
    """For each block, its own departure from the mean, to first order, times √(its share).

    Leaving one block out at a time carries ratios and products through correctly.
    """
    whole = total(blocks)
    values = function(whole)
    for block in blocks if len(blocks) > 1 else ():
        share = block["steps"] / whole["steps"]
        rest = function({key: whole[key] - block[key] for key in whole})
        yield {key: (values[key] - rest[key]) * (1 - share) / np.sqrt(share) for key in values}


def jackknife(
    function: Callable[[Block], Mapping[Key, Any]], blocks: Sequence[Block]
) -> tuple[dict[Key, Any], dict[Key, Any]]:
    """`function` of the total of the blocks, and its standard errors. Blocks may be unequal."""
    values = dict(function(total(blocks)))
    squares = {key: np.zeros_like(value, float) for key, value in values.items()}
    for deviation in deviations(function, blocks):
        squares = {key: squares[key] + deviation[key] ** 2 for key in values}
    freedom = len(blocks) - 1 or np.nan
    return values, {key: np.sqrt(square / freedom) for key, square in squares.items()}


def lag_correlation(series: np.ndarray) -> float:
    centred = series - series.mean()
    variance = float(centred @ centred)
    return float(centred[1:] @ centred[:-1]) / variance if variance > 0 else 0.0


def is_correlated(series: np.ndarray) -> bool:
    """Whether neighbouring blocks are more alike than chance allows (2.6 σ, one-sided)."""
    return (
        series.size >= 10 and lag_correlation(series) > 2.6 / np.sqrt(series.size) - 1 / series.size
    )


def inflation(series: np.ndarray) -> float:
    """How much correlated neighbours widen an error, for a first-order autoregression."""
    if series.size < 10:
        return 1.0
    memory = min(max(lag_correlation(series) + 1 / series.size, 0), 0.8)
    return float(np.sqrt((1 + memory) / (1 - memory)))


def trend(series: np.ndarray) -> tuple[float, float]:
    """The change of a straight-line fit from start to end, and its standard error."""
    time = np.linspace(-0.5, 0.5, series.size)
    change = float(time @ series / (time @ time))
    residual = series - series.mean() - change * time
    variance = residual @ residual / (series.size - 2) / (time @ time)
    return change, float(np.sqrt(variance)) * inflation(residual)
