"""Blocks of sums where each process follows its own share of the atoms, through every step."""

from typing import Any

import numpy as np

from jaxmop.forces.field import ForceField
from jaxmop.measure.accumulator import Accumulator, added
from jaxmop.measure.blocks import Block
from jaxmop.measure.by_atoms import ByAtoms
from jaxmop.measure.by_parts import ByParts
from jaxmop.measure.follow import Frame
from jaxmop.measure.source import Steps
from jaxmop.measure.windows import Outcome, Window

# The first process alone counts these, since they are the same on all.
_COMMON = ("steps", "samples", "time", "box_sizes", "box_shear")


class DividedAccumulator(Accumulator):
    """The other arguments are those of one share. The first process also follows the walls."""

    is_divided = True

    def __init__(
        self, whole: ForceField, owners: np.ndarray, forces: ByAtoms | ByParts, *others: Any
    ) -> None:
        super().__init__(*others)
        self.whole, self.forces = whole, forces
        self._order = np.argsort(np.argsort(owners, kind="stable"))
        self._freedoms = sum(self.team.all(self._freedoms))

    def _joined(self, records: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.asarray(np.sum(records, axis=0))

    def _centre(self, steps: Steps) -> Frame | None:
        if not (self.analyser.probe.following and self.analyser.probe.is_led):
            return None
        own = np.split(steps.frames[[1, steps.length + 1]], [self.field.fluid_atoms], axis=1)
        parts = self.team.to_leader(own[0])
        return self.team.on_leader(
            lambda: self._frame(self.whole, np.hstack(parts)[:, self._order], own[1], steps.length)
        )

    def _window(self, steps: Steps) -> Window:
        window = self.team.together(lambda: self.mover.window(steps))
        window, sums = self.forces.complete(steps, window._replace(centre=self._centre(steps)))
        if "virial" in sums:
            sums["momentum_flux"] = sums["virial"]
        self._pending = added(self._pending, sums)
        return window

    def _own(self, steps: Steps, window: Window, outcome: Outcome) -> Block:
        sums = super()._own(steps, window, outcome)
        return {key: v for key, v in sums.items() if self.team.rank == 0 or key not in _COMMON}

    def _per_sample(self, sums: Block) -> Block:
        return self.forces.close(super()._per_sample(sums))
