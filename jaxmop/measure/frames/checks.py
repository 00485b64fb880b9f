"""Whether stored frames bear out the settings, and which of their intervals can be followed."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxmop.diagnostics import Code, Diagnostic
from jaxmop.errors import InputError
from jaxmop.forces.field import ForceField
from jaxmop.measure.frames.flights import Fit, Flight, StoredFrame, Visit, inner, strays, too_sparse
from jaxmop.measure.frames.velocities import Storage


@dataclass
class Findings:
    """What the frames so far have shown."""

    frames: int = 0  # that have been measured
    acceleration: float = 0.0  # root mean square, at the last sample
    earlier_acceleration: float = 0.0  # the same, before the frame in hand
    followed: Counter[int] = field(default_factory=Counter)  # intervals, by their number of steps
    sparse: Counter[int] = field(default_factory=Counter)
    why_sparse: str = ""
    jumps: int = 0
    first_jump: int = 0  # the step at which it ends
    force_misfit: float = 0.0


class FrameChecks:
    """Raises where the frames contradict the settings, and keeps count of what was left out.

    `name` is that of the frames. `remedy` says which settings would fit frames that are so many
    times as far apart in time.
    """

    def __init__(
        self,
        field: ForceField,
        timestep: float,
        name: str,
        remedy: Callable[[float], str],
        largest_force: float,
    ) -> None:
        self.field = field
        self.timestep = timestep
        self.name = name
        self.remedy = remedy
        self.largest_force = largest_force
        self.findings = Findings()
        self._mass = np.asarray(field.masses)[field.atom_species[: field.fluid_atoms]]

    @property
    def frames(self) -> int:
        return self.findings.frames

    def error(self, frame: StoredFrame, message: str) -> InputError:
        return InputError(f"{self.name}, frame {self.frames + 1} (step {frame.step}): {message}")

    def end_frame(self) -> None:
        self.findings.frames += 1
        self.findings.earlier_acceleration = self.findings.acceleration

    def note_forces(self, frame: StoredFrame, force: Float[np.ndarray, "3 fluid_atoms"]) -> None:
        """Keep the size of the accelerations, which tells how soon the paths curve."""
        self.findings.acceleration = math.sqrt(((force / self._mass) ** 2).mean())
        if not math.isfinite(self.findings.acceleration):
            raise self.error(
                frame,
                "the forces are not finite. Atoms coincide or a bond is overstretched; check the "
                "units and the potentials.",
            )
        if (largest := abs(force).max()) > self.largest_force:
            raise self.error(
                frame,
                f"atoms overlap, with a force of {largest:.2g} kJ/mol/nm. The run has blown up, or "
                "its frames have been rotated within their box, as by gmx trjconv -fit.",
            )

    def compare_forces(self, visit: Visit, ours: Float[np.ndarray, "3 fluid_atoms"]) -> None:
        """Compare our forces with those in the frame, and with the bending of the atoms' paths."""
        frame = visit.frame
        atoms = self._mass.size
        # Whether a dump's forces include those of constraints depends on the fix.
        has_forces = frame.force is not None and self.field.constraints is None
        if has_forces and frame.force is not None and (theirs := frame.force[:, :atoms]).any():
            if (fit := Fit.of(theirs, ours)).contradicts():
                raise self.error(
                    frame,
                    f"its forces are {fit.ratio:.4g} times those that the settings give. Check the "
                    "pairs, the bonds and the units.",
                )
            misfit = math.sqrt(inner(theirs - ours, theirs - ours) / inner(theirs, theirs))
            self.findings.force_misfit = max(self.findings.force_misfit, float(misfit))
        if (acceleration := visit.acceleration) is None:
            return
        if (fit := Fit.of(acceleration[:, :atoms] * self._mass, ours)).contradicts():
            cause = "Check the masses and the pairs."
            if frame.velocity is None:
                remedy = self.remedy(math.sqrt(fit.ratio))
                cause = f"{remedy} Or else, check the masses and the pairs."
            raise self.error(
                frame,
                f"the atoms accelerate {fit.ratio:.4g} times as much as the settings' forces "
                f"would make them. {cause}",
            )

    def _strays(self, start: StoredFrame, end: StoredFrame, flight: Flight) -> bool:
        """Return True if the atoms have not gone where their velocities carry them."""
        if start.velocity is None or end.velocity is None:
            return False
        line = flight.velocity[:, : self._mass.size]
        mean = (start.velocity + end.velocity)[:, : self._mass.size] / 2
        fit = Fit.of(line, mean)
        if fit.contradicts() and not self.findings.followed:
            turn = self.findings.acceleration * flight.time * min(fit.ratio, 1) / abs(mean).mean()
            if fit.contradicts(turn**2 / 6):  # which the curving of the paths cannot explain
                raise self.error(
                    end,
                    f"the atoms have moved {fit.ratio:.4g} times as far as their velocities "
                    f"carry them in {flight.steps} step(s) of {self.timestep:g} ps. "
                    f"{self.remedy(fit.ratio)}",
                )
        return bool(strays(line, mean))

    def is_followed(
        self,
        start: StoredFrame,
        end: StoredFrame,
        flight: Flight,
        velocity: Float[np.ndarray, "3 fluid_atoms"],
    ) -> bool:
        """Return True if the fluid, which had this `velocity` at the start, went straight."""
        has_strayed = self._strays(start, end, flight)
        reason = ""
        if not flight.jump:
            reason = too_sparse(
                self.field.box, flight, velocity, self.findings.earlier_acceleration
            )
        if reason:
            self.findings.why_sparse = reason
            self.findings.sparse[flight.steps] += 1
            return False
        if flight.jump or has_strayed:
            self.findings.first_jump = self.findings.first_jump or end.step
            self.findings.jumps += 1
            return False
        self.findings.followed[flight.steps] += 1
        return True

    @property
    def _intervals(self) -> int:
        return self.findings.sparse.total() + self.findings.followed.total() + self.findings.jumps

    @property
    def has_crossings(self) -> bool:
        """Whether the intervals that were followed stand for all.

        Leaving out a pause between runs is harmless. Leaving out the fastest motion is not.
        """
        longest = max(self.findings.followed, default=0)
        too_fast = sum(count for steps, count in self.findings.sparse.items() if steps <= longest)
        return bool(self.findings.followed) and too_fast <= self._intervals // 10

    def diagnostics(self, storage: Storage, has_velocities: bool) -> list[Diagnostic]:
        findings = self.findings
        diagnostics = []
        if findings.jumps:
            text = (
                f"{self.name}: crossings were left out for {findings.jumps} of {self._intervals} "
                "intervals, in which the positions jump and do not follow the velocities, as where "
                f"runs are joined. The first ends at step {findings.first_jump}."
            )
            diagnostics.append(Diagnostic(Code.POSITIONS_JUMP, text))
        if findings.force_misfit > 0.01:
            text = (
                f"{self.name}: its forces differ from those of the settings by up to "
                f"{findings.force_misfit:.0%} (root mean square). Unless a thermostat, a fix or "
                "atoms that it lacks explain that, the stress is wrong: check the pairs and the "
                "bonds."
            )
            diagnostics.append(Diagnostic(Code.FORCES_DIFFER, text))
        if storage.shows_motion and (text := self._about_sparse_frames(has_velocities)):
            diagnostics.append(Diagnostic(Code.SPARSE_FRAMES, text))
        return diagnostics

    def _about_sparse_frames(self, has_velocities: bool) -> str:
        skipped = self.findings.sparse.total()
        why = self.findings.why_sparse
        if self.has_crossings and not skipped:
            return ""
        if self.has_crossings:
            return f"Crossings were left out for {skipped} of {self._intervals} intervals: {why}."
        reason = "No interval can be followed" if self._intervals else "There is only one frame"
        if skipped:
            reason = f"The frames are too sparse to follow crossings: {why}"
        if has_velocities:
            return (
                f"{reason}. So the kinetic stress is from the velocities in cells. The stress is "
                "whole, but there are no budgets."
            )
        return (
            f"{reason}. Only pair terms and volume averages are given. Without velocities in the "
            "frames, velocity and temperature are NaN. Save vx vy vz too, for the whole stress."
        )
