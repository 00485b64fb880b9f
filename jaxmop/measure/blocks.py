"""Sums over consecutive stretches of time, kept few by merging neighbours."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

Block = dict[str, np.ndarray]
ERROR_BLOCKS = 40


def total(blocks: Iterable[Block]) -> Block:
    result: Block = {}
    for block in blocks:
        result = {key: result.get(key, 0.0) + np.asarray(v, np.float64) for key, v in block.items()}
    return result


@dataclass(frozen=True)
class Blocks:
    """At most `limit` float64 blocks of at least `size` steps each, and one that is filling."""

    size: int
    limit: int
    full: tuple[Block, ...] = ()
    filling: Block | None = None

    def add(self, sums: Block) -> "Blocks":
        block = total([self.filling or {}, sums])
        if block["steps"] < self.size:
            return replace(self, filling=block)
        full = (*self.full, block)
        if len(full) < self.limit:
            return replace(self, full=full, filling=None)
        merged = tuple(total(full[k : k + 2]) for k in range(0, len(full), 2))
        # Sums may arrive in pieces longer than `size`; new blocks must still match the merged ones.
        size = 2 * max(self.size, int(sums["steps"]))
        return replace(self, size=size, full=merged, filling=None)

    def map(self, function: Callable[[Block], Block]) -> "Blocks":
        filling = self.filling and function(self.filling)
        return replace(self, full=tuple(map(function, self.full)), filling=filling)

    def all(self) -> list[Block]:
        """Everything so far. The unfinished block joins the one before it."""
        if self.filling is None:
            return list(self.full)
        return [*self.full[:-1], total([*self.full[-1:], self.filling])]
