"""The part of a squared mean velocity that is noise.

The square of a mean holds each atom's velocity times itself, which is heat and not flow. A mean
of products from blocks of time that are not neighbours holds no such term. Neighbours are left
out too, because an atom that crosses a face in one block often comes back in the next.
"""

from collections.abc import Sequence

import numpy as np

from jaxmop.measure.blocks import Block
from jaxmop.mop.sums import crossing_key, noise_key

FEWEST_BLOCKS = 6


class _Products:
    """Of the mass and the momentum on one family of faces, or in the cells."""

    def __init__(
        self, blocks: Sequence[Block], whole: Block, normal: int | None, frame: np.ndarray
    ) -> None:
        self.blocks, self.normal, self.frame = blocks, normal, frame
        self.total = self._of(whole)
        self.near = np.zeros_like(self.total)
        now = self._of(blocks[-1])
        for block in blocks:  # the last block is the first one's neighbour, so all count alike
            before, now = now, self._of(block)
            self.near += self._times(now, now + before) + self._times(before, now)

    def _of(self, sums: Block) -> np.ndarray:
        """Relative to the whole fluid's velocity."""
        cells = self.normal is None
        own = sums["cells"][..., 1:5] if cells else sums[crossing_key(self.normal or 0)][..., :4]
        own = own.sum(0)
        return np.asarray(own - own[..., :1] * np.r_[0, self.frame])

    def _times(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Mass times mass, and then the momenta that a flux through the faces multiplies."""
        return a * (b if self.normal is None else b[..., [0, *[1 + self.normal] * 3]])

    def excess(self, omitted: int | None) -> np.ndarray:
        total, near = self.total, self.near
        if omitted is not None:
            count = len(self.blocks)
            own, *others = (self._of(self.blocks[(omitted + n) % count]) for n in (0, -1, 1))
            beside = others[0] + others[1]
            total = total - own
            near = near - self._times(own, own + beside) - self._times(beside, own)
        plain = self._times(total, total)
        far, least = plain - near, 1e-9 * self.total[..., :1] ** 2

        def mean(products: np.ndarray) -> np.ndarray:
            return products[..., 1:] / np.where(
                products[..., :1] > least, products[..., :1], np.inf
            )

        return np.asarray(mean(plain) - mean(far))


class Noise:
    def __init__(self, blocks: Sequence[Block], whole: Block, families: Sequence[int]) -> None:
        mass, *momentum = whole["cells"][..., 1:5].sum((0, 1, 2, 3))
        frame = np.array(momentum) / (mass or 1)
        normals = [None, *(k for k in families if crossing_key(k) in whole)]
        self._products = [_Products(blocks, whole, normal, frame) for normal in normals]

    def sums(self, omitted: int | None = None) -> Block:
        """For `mop.fields.derive`, from all blocks but one."""
        return {noise_key(each.normal): each.excess(omitted) for each in self._products}
