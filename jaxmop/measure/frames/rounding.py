"""Taking off the bias that rounded positions give to the forces.

Rounding acts as noise, and a stiff force turns noise into a bias in proportion to its variance.
Adding as much noise again doubles that bias. So twice a frame's sums, less those of the frame with
the added noise, have none of it. This is the extrapolation of Cook and Stefanski (1994).
"""

import math

import numpy as np

from jaxmop.measure.frames.flights import StoredFrame, inner
from jaxmop.measure.frames.programs import Sample
from jaxmop.mop.quantities import ForceSums
from jaxmop.mop.sums import Entry, Sums

# The most that the noise may change the forces, as a share of them. What is left of the bias grows
# as the fourth power of that share.
_LARGEST_CHANGE = 0.3


def shaken(frame: StoredFrame, step: float) -> StoredFrame:
    """Return the frame with noise like that of rounding to this `step`, the same every time."""
    generator = np.random.default_rng([abs(frame.step), 1])
    noise = generator.uniform(-step / 2, step / 2, frame.position.shape)
    return frame._replace(position=(frame.position + noise).astype(frame.position.dtype))


def objection(sample: Sample, rougher: Sample, step: float) -> str:
    """Return why the rounding is too coarse to correct, or nothing if it is not."""
    force = sample.forces.internal
    change = rougher.forces.internal - force
    share = math.sqrt(inner(change, change) / (inner(force, force) or 1))
    if share < _LARGEST_CHANGE:
        return ""
    return (
        f"its positions are rounded to {step:g} nm, which changes the forces by {share:.0%}. That "
        "is too much to correct. Have the run save them with a higher precision, or in a .trr."
    )


def corrected(sample: Sample, rougher: Sample) -> Sample:
    """Return the sample without the bias, given that of the `shaken` frame."""

    def extrapolated(entry: Entry, array: np.ndarray) -> np.ndarray:
        is_of_forces = entry.declaration.columns is ForceSums or entry.declaration is Sums.virial
        return 2 * array - rougher.sums[entry.key] if is_of_forces else array

    return sample._replace(sums=Sums(sample.sums).map(extrapolated))
