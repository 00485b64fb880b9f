"""The neighbour lists for positions that come from outside, which grow as they must."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxmop.device import Device
from jaxmop.forces.field import ForceField
from jaxmop.space.layout import Layout, choose_layout
from jaxmop.space.precision import number_format

FIRST_MARGIN = 1.04  # by which lists reach farther than they must, in a box that changes
_WIDEST_MARGIN = 1.16


class _WithLists(Protocol):
    """The outcome of a compiled program that has built its lists."""

    @property
    def need(self) -> Any:
        """The sizes that the lists needed, or None if nothing depended on them."""


T = TypeVar("T", bound=_WithLists)


def reach_of(
    field: ForceField, strain: Float[np.ndarray, "3 3"] | None, margin: float = FIRST_MARGIN
) -> Float[np.ndarray, " lists"]:
    """Return how far lists in the field's own box must reach to hold all real pairs."""
    cutoffs = np.array([each.potential.cutoff for each in field.interactions], float)
    if strain is not None:
        cutoffs *= margin / np.linalg.svd(strain, compute_uv=False).min()
    return np.asarray(cutoffs + 1e-5 * (1 + max(field.box.length)))


def next_margin(margin: float) -> float:
    """Return the margin for lists that have become too short. Each new length is compiled anew."""
    return min(2 * margin - 1, _WIDEST_MARGIN)


def _rounded(layout: Layout) -> Layout:
    """Give the lists one of a few sizes, so that similar frames share a compiled program."""

    def size(needed: int, largest_small: int) -> int:
        power_of_two = 1 << (needed - 1).bit_length()
        if needed <= largest_small:
            return power_of_two
        step = power_of_two // 32  # which adds at most a sixteenth
        return math.ceil(needed / step) * step

    tiles = tuple(size(needed, 2048) for needed in layout.tiles)
    rows = tuple(size(needed, 512) for needed in layout.rows)
    return replace(layout, tiles=tiles, rows=rows)


class Lists:
    """The `layout` of a field's lists. With a `device`, this process holds one part of them."""

    def __init__(
        self,
        field: ForceField,
        position: Float[np.ndarray, "3 atoms"],
        skin: float = 0.0,
        device: Device | None = None,
    ) -> None:
        self.field = field
        self._device = device
        self._margin = FIRST_MARGIN
        self.layout = self._choose(position, reach_of(field, field.strain) + skin)
        with number_format(field.precision):
            self.field_on_device = jax.device_put(field)

    def _choose(self, position: np.ndarray, reach: np.ndarray) -> Layout:
        if self._device is not None:
            return choose_layout(self.field, position, reach, self._device)
        return _rounded(choose_layout(self.field, position, reach))

    def widen(
        self,
        position: Float[np.ndarray, "3 atoms"],
        strain: Float[np.ndarray, "3 3"] | None,
        skin: float = 0.0,
    ) -> None:
        """Make the lists reach far enough for this box, and by a `skin` beyond the cutoffs."""
        if (reach_of(self.field, strain, 1) + skin > self.layout.reach).any():
            self._margin = next_margin(self._margin)
            self.layout = self._choose(position, reach_of(self.field, strain, self._margin) + skin)

    def submit(self, program: Callable[[Layout], T]) -> Callable[[], T]:
        """Start a compiled program, and return a function that waits for its outcome.

        If a list was full, that function makes it longer and runs the program again.
        """

        def start() -> tuple[Layout, T]:
            with number_format(self.field.precision):
                return self.layout, program(self.layout)

        first_attempt = start()

        def wait() -> T:
            layout, on_device = first_attempt
            while True:
                outcome: T = jax.device_get(on_device)
                if outcome.need is None or (outcome.need <= layout.capacity).all():
                    return outcome
                self.layout = self.layout.grown(outcome.need)
                layout, on_device = start()

        return wait
