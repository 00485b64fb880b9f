"""Shear rate, viscosity and slip, from an upright profile."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from jaxmop.analysis.measurement import Measurement
from jaxmop.mop.fields import Fields
from jaxmop.statistics.errors import Assessment

_ADSORBED = 0.7  # nm from a wall within which a liquid has no local viscosity
_DIVISOR = "divisor"  # of the viscosity and the slip length: the size of the velocity's slope
_LINEAR = 0.2  # its relative error up to which a ratio has a standard error


def liquid_span(profile: Measurement) -> tuple[float, float, bool]:
    """Where the fluid starts along the normal, how thick it is, and whether it ends in vapour."""
    mass, z = profile.mass_along(2), profile.centres(2)
    spacing = profile.grid.axes[2].spacing
    visited = z[mass > 0]
    low, width = (
        (profile.channel.floor, profile.gap) if profile.channel else (visited[0], np.ptp(visited))
    )
    smooth = uniform_filter1d(mass, max(1, round(1 / spacing)), mode="constant")
    dense = z[smooth > smooth.max() / 2]
    beyond = (np.abs(z - low - width / 2) < width / 2 - 1) & (smooth < 0.2 * smooth.max())
    has_vapour = beyond.any() and not ((z[beyond] > dense[0]) & (z[beyond] < dense[-1])).any()
    if has_vapour or (profile.shape == "film" and profile.channel is None):
        return float(dense[0]), float(np.ptp(dense)), True
    return float(low), float(width), False


def central_half(profile: Measurement, share: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells and the faces in the middle of the gap, or of the liquid."""
    axis = profile.grid.axes[2]
    low, width, _ = liquid_span(profile)
    half = max(share * width / 2, axis.spacing / 2 + 1e-9) if axis.resolved else np.inf
    middle = low + width / 2
    return np.abs(profile.centres(2) - middle) <= half, np.abs(axis.faces - middle) <= half


def mark_ratios(found: Assessment[str]) -> None:
    """A ratio has long tails, and so a rough error, while its divisor is uncertain."""
    if _DIVISOR not in found.values:
        return
    size, error = found.values.pop(_DIVISOR), found.errors[_DIVISOR]
    if error > _LINEAR * size > 0:
        for name in {"viscosity", "slip_length"} & found.values.keys():
            found.shortfalls[name] = max(
                found.shortfalls[name], 2 * (error / (_LINEAR * size)) ** 2
            )


class Flow:
    """The fit that suits what drives the flow."""

    def __init__(self, profile: Measurement) -> None:
        self.profile = profile
        self.chosen, self.on_faces = central_half(profile)
        low, width, self.free = liquid_span(profile)
        self.inner = np.abs(profile.centres(2) - low - width / 2) < width / 2 - _ADSORBED

    def __call__(self, fields: Fields, gap: float) -> dict[str, Any]:
        velocity = fields["cells"]["velocity"][0, 0, :, 0]
        stress = fields["z_faces"].get("stress", np.full((1, 1, velocity.size, 1), np.nan))
        if self.profile.drive != "field":
            return self._polynomial(velocity, stress[0, 0, :, 0], gap)
        numbers = self._local(velocity, stress[0, 0, :, 0])
        # The field also turns polar molecules, which adds a shear stress that is not viscous.
        if {"stress_bonded", "stress_constraint"} & fields["z_faces"].keys():
            numbers.pop("viscosity", None)
        return numbers

    def _polynomial(self, velocity: np.ndarray, stress: np.ndarray, gap: float) -> dict[str, Any]:
        """Fit a line to the velocity, or a parabola under a force, and extend it to the walls."""
        profile, channel = self.profile, self.profile.channel
        degree, velocity = 2 if profile.drive == "force" else 1, velocity[self.chosen]
        if velocity.size <= degree or not np.isfinite(velocity).all():
            return {}
        fit = np.polynomial.Polynomial.fit(profile.centres(2)[self.chosen], velocity, degree)
        rate = fit.deriv()(profile.grid.axes[2].faces[self.on_faces])
        numbers = {"shear_rate": rate.mean()}
        if profile.drive != "none":
            numbers["viscosity"] = stress[self.on_faces] @ rate / (rate @ rate or np.nan)
            numbers[_DIVISOR] = np.sqrt(np.mean(rate**2))
        if profile.drive != "none" and channel is not None and not self.free:
            ends = channel.floor + np.array([0, gap])
            walls = np.array([channel.speed_of(0), channel.speed_of(1)])
            inward = fit.deriv()(ends) * [1, -1]
            numbers["slip_length"] = (fit(ends) - walls) @ inward / (inward @ inward or np.nan)
        return numbers

    def _local(self, velocity: np.ndarray, stress: np.ndarray) -> dict[str, Any]:
        """Least squares of `τ = η du/dz`, for a profile of any shape.

        Both sides are integrated first. Noise in a differenced velocity would bias η low.
        """
        numbers = {"velocity": velocity[self.chosen].mean()}
        if self.inner.sum() > 3 and np.isfinite([velocity[self.inner], stress[self.inner]]).all():
            # The face between two cells has the stress that shears one past the other.
            integral = np.cumsum(stress[self.inner]) * self.profile.grid.axes[2].spacing
            integral -= integral.mean()
            numbers["viscosity"] = integral @ integral / (integral @ velocity[self.inner] or np.nan)
        return numbers
