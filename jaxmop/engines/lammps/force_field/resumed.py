"""The proof that a resumed script is in the state that was saved.

A checkpoint holds what LAMMPS itself had: its variables, its box, the forces between atoms and
those of its fixes, and how the box and the atoms were moving. The resumed instance must have the
same at that step, and must go on from there as it was going.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from jaxmop.engines.lammps.force_field.causes import is_random
from jaxmop.engines.lammps.force_field.proof import beyond_walls
from jaxmop.engines.lammps.force_field.system import FluidSystem
from jaxmop.engines.lammps.instance.callbacks import is_forceless
from jaxmop.engines.lammps.instance.commands import OBSERVERS
from jaxmop.engines.lammps.instance.deforming import BoxCourse, Deformation, as_columns
from jaxmop.engines.lammps.instance.library import Lammps, Ranks, by_id, cell_of, local
from jaxmop.engines.lammps.instance.snapshot import Snapshot
from jaxmop.engines.lammps.instance.transcript import acting_commands, fix_commands
from jaxmop.engines.lammps.instance.variables import (
    OF_TIME_AND_PLACE,
    ingredients,
    named_in,
    read_variables,
)
from jaxmop.errors import InputError
from jaxmop.measure.misfit import TOLERANCE, Misfit
from jaxmop.space.cell import Cell

# Fixes whose force on an atom is given by the positions, unless a variable says otherwise.
_POSITIONAL = re.compile(
    r"wall/(lj.*|harmonic|morse|colloid|table|lepton|region)|indent|spring(/self)?|gravity"
    r"|addforce|efield|enforce2d|drag|ti/spring"
)
# Fixes with a memory, which LAMMPS saves only in part or only between runs.
_REMEMBERING = re.compile(r"controller|smd|tmd|spring/(rg|chunk)|gl[de]|ttm.*|colvars|plumed")
_STIFFNESS = 60  # the most that a force changes, over its size, for a unit of strain
_ONE_STEP = 2e-3  # the most strain that a barostat makes in a step
_SAME_RATE = 2e-3  # of the rate at which a box is deformed
_WATCHED_CHANGES = 3  # of the box


def refuse(difference: str) -> NoReturn:
    raise InputError(
        f"{difference} The simulation cannot be resumed from this checkpoint; its results are kept."
    )


def check_variables(lmp: Lammps, saved: Mapping[str, Sequence[str]], moved: str = "") -> None:
    """Refuse variables that differ. Those that hold the folder `moved` are expected to."""
    now = read_variables(lmp)
    for name, (style, text) in saved.items():
        if name not in now:
            refuse(f"The variable {name} is gone.")
        if now[name] != (style, text) and not (moved and moved in text):
            refuse(f'The variable {name} was "{text}", and is now "{now[name].text}".')


def forgetful_fixes(lmp: Lammps, transcript: Sequence[str]) -> list[str]:
    """Return a warning for each fix that is steered by a memory which LAMMPS does not save."""
    fixes = fix_commands(transcript)
    variables = read_variables(lmp)
    warnings = []
    for name, words in fixes.items():
        if _REMEMBERING.fullmatch(words[3]):
            warnings.append(
                f"fix {name} ({words[3]}) has a memory of earlier steps, which may have been lost "
                "when the run was resumed."
            )
        if re.fullmatch(OBSERVERS, words[3]):
            continue
        for word in sorted(ingredients(named_in(words), variables)):
            source = fixes.get(word[2:]) if word.startswith("f_") else None
            if source is not None and re.match("ave/|vector", source[3]):
                warnings.append(
                    f"fix {name} depends on fix {source[1]}, whose values started afresh when "
                    "the run was resumed."
                )
    return warnings


class ResumeProof:
    """Raises where a resumed run differs. All ranks make the same calls.

    `course` is that of the box before the checkpoint, if the same run goes on. A run that
    `is_rescheduled` spreads the script's ramps over another length, so what they steer may differ.
    """

    def __init__(
        self,
        lmp: Lammps,
        system: FluidSystem,
        transcript: Sequence[str],
        saved: Snapshot,
        course: BoxCourse | None,
        is_rescheduled: bool,
    ) -> None:
        self.lmp = lmp
        self.system = system
        self.transcript = transcript
        self.saved = saved
        self.course = course
        self.is_rescheduled = is_rescheduled
        self.has_started = False
        self._variables = read_variables(lmp)
        self._boxes: list[np.ndarray] = []  # since the checkpoint, `as_columns`

    def at_start(self, live: Snapshot) -> None:
        """Compare the checkpoint's own step."""
        saved = self.saved
        self.has_started = True
        if live.step != saved.step or not np.isclose(live.time, saved.time, 1e-9, 0):
            refuse(f"The time was {saved.time:.9g}, and is now {live.time:.9g}.")
        if not np.allclose(saved.mass, live.mass, 1e-9, 0):
            refuse("The atoms' masses are not those that were saved.")
        # LAMMPS may have changed the box as the step ended, after its forces were saved.
        strain = self._strain(live)
        allowed = TOLERANCE + _STIFFNESS * strain
        self._check_walls(live)
        if not self.is_rescheduled:
            self._check_schedules(live)
            self._check_fix_forces(live, allowed, has_moved=strain > 1e-9)
        self._check_forces(live, allowed)
        if strain > 1e-9 and self.course is not None:
            self._restore_forces(live)

    def restore_wrapped_atoms(self, live: Snapshot, course: BoxCourse) -> None:
        """Treat the atoms that had left the box when they were saved as a step would have.

        Reading them back has wrapped them. That does not apply `remap v` to their velocities, and
        in a deformed box it can leave their image flags as they were.
        """
        setup = self.system.setup
        if setup.deformation is None:
            return
        cell = live.cell(self.system.structure.box.periodic)
        moves = np.linalg.solve(cell.edges, (self.saved.position - live.position).T).T
        wraps = (moves.round() * cell.periodic).astype(int)
        rows = np.searchsorted(live.ids, local(self.lmp, "id"))
        image = local(self.lmp, "image")
        bits = 10 if image.itemsize == 4 else 21  # of each axis, within an atom's one number
        missed = self.saved.image + wraps - live.image
        image += (missed @ (1 << bits * np.arange(3)))[rows].astype(image.dtype)
        if setup.deformation.remaps_velocities and course.rate is not None:
            jumps = wraps @ course.rate[:, :3].T / setup.timestep
            groups = sum(fix.bit for fix in setup.fixes if fix.style.startswith("deform"))
            in_group = (local(self.lmp, "mask") & groups) != 0
            local(self.lmp, "v", 3)[:] -= jumps[rows] * in_group[:, None]

    def _restore_forces(self, live: Snapshot) -> None:
        """Give the atoms the forces that they had before the box was changed at this step's end.

        An uncut run takes its next half kick from those, while a new run has just computed others.
        Constraints and rigid bodies have already taken in the new ones, so they keep them.
        """
        setup = self.system.setup
        is_held = setup.held.size or (setup.bodies is not None and setup.bodies.max() >= 0)
        if is_held or setup.deformation is None or self.saved.force is None or live.force is None:
            return
        rows = np.searchsorted(live.ids, local(self.lmp, "id"))
        local(self.lmp, "f", 3)[:] += (self.saved.force - live.force)[rows]

    def after_step(self, step: int, course: BoxCourse) -> None:
        """Compare one of the steps that follow. `course` has taken in its box."""
        if self.course is None:
            return
        if step == self.saved.step + 1:
            self._check_prescribed_motion()
        deformation = self.system.setup.deformation
        if deformation is None or not deformation.is_prescribed:
            return
        if course.steps[-1:] == [step] and len(self._boxes) < _WATCHED_CHANGES:
            self._boxes.append(course.boxes[-1] * deformation.parts)
            if len(self.course.steps) >= 2:
                self._check_box_against_its_course(step, deformation)
            elif len(self._boxes) == 2:
                self._check_box_has_not_jumped(deformation.parts)

    def _saved_cell(self) -> Cell:
        return self.saved.cell(self.system.structure.box.periodic)

    def _strain(self, live: Snapshot) -> float:
        """Return how far the box is from the saved one, and refuse more than one step explains."""
        setup = self.system.setup
        before = self._saved_cell()
        change = as_columns(live.cell(before.periodic).like(before)) - as_columns(before)
        strain = float(
            abs(change / before.edges.diagonal()[:, None])[before.periodic].max(initial=0)
        )
        steps = 1 if setup.deformation is None else setup.deformation.every or 1
        if strain > (1e-9 if setup.cell is None else 10 * _ONE_STEP * steps):
            refuse(f"The box differs from the one that was saved by {strain:.2g} of its size.")
        return strain

    def _check_walls(self, live: Snapshot) -> None:
        for name, energy in self.saved.walls.items():
            now = live.walls.get(name, energy)
            if abs(now - energy) > 0.02 * abs(energy) + 1e-9 / self.system.scale.energy:
                refuse(
                    f"fix {name} is not as it was: its energy was {energy:.6g} at the checkpoint, "
                    f"and is now {now:.6g}."
                )

    def _check_schedules(self, live: Snapshot) -> None:
        for name, value in (self.saved.schedules or {}).items():
            now = (live.schedules or {}).get(name, value)
            if not np.isclose(now, value, 1e-9, 0):
                refuse(f"The variable {name} had the value {value:.9g}, and now has {now:.9g}.")

    def _is_repeatable(self, words: Sequence[str]) -> bool:
        """Return True if the same positions and time give this fix the same forces."""
        regions = [each for each in acting_commands(self.transcript) if each[0] == "region"]
        names = named_in(words)
        if any(region[1] in words[4:] for region in regions):
            names |= named_in(word for region in regions for word in region)
        is_of_place = ingredients(names, self._variables) <= OF_TIME_AND_PLACE
        return is_of_place and bool(_POSITIONAL.fullmatch(words[3]))

    def _check_fix_forces(self, live: Snapshot, allowed: float, has_moved: bool) -> None:
        """Compare them on the atoms that only repeatable fixes push.

        If the box `has_moved`, a few atoms may have passed the edge of a fix's region.
        """
        has_dynamic_group = any(re.match(r"group\s+\S+\s+dynamic", c) for c in self.transcript)
        if self.saved.fix_force is None or live.fix_force is None or has_dynamic_group:
            return
        (mask,) = by_id(self.lmp, Ranks(self.lmp), "mask")
        commands = fix_commands(self.transcript)
        # A new run wraps the atoms that had just left the box, perhaps into another region.
        comparable = (self.saved.image == live.image).all(1)
        pushing = [fix for fix in self.system.setup.fixes if not is_forceless(fix.style)]
        for fix in pushing:
            if fix.name not in commands or not self._is_repeatable(commands[fix.name]):
                comparable &= mask & fix.bit == 0
        if not comparable.any():
            return
        assert live.force is not None
        round_off = 1e-9 * float(abs(live.force).max())
        misfit = Misfit.of(live.fix_force[comparable], self.saved.fix_force[comparable], round_off)
        if not misfit.is_within(allowed, np.inf if has_moved and misfit.size else 0.0):
            worst = mask[comparable][misfit.error.argmax()]
            names = ", ".join(f"fix {fix.name}" for fix in pushing if worst & fix.bit)
            refuse(
                f"The forces of {names or 'the fixes'} differ from those that were saved by "
                f"{misfit.usual:.2g} of their size."
            )

    def _check_forces(self, live: Snapshot, allowed: float) -> None:
        system = self.system
        saved = self.saved
        has_random_pairs = is_random(system.setup.styles["pair"])
        if saved.force is None or live.force is None:
            return
        if system.route == "atoms" and (has_random_pairs or system.setup.changes_forces):
            return
        inside = np.isin(live.ids, system.setup.fluid.ids)
        resumed = live.force[inside]
        expected = saved.force[inside]
        misfit = Misfit.of(resumed, expected)
        if has_random_pairs and not inside.all():
            misfit = Misfit(misfit.error[beyond_walls(system, live)], misfit.size)
        if misfit.is_within(allowed):
            return
        if saved.links != live.links or not misfit.is_from_stale_lists(resumed, expected):
            refuse(
                f"The forces on the fluid differ from those that were saved by {misfit.usual:.2g} "
                "of their size. A potential file has changed, or the script set something in a "
                "way that jaxmop cannot repeat."
            )

    def _check_prescribed_motion(self) -> None:
        """Require the atoms of `fix move` to go where their saved velocities carry them."""
        moving = [fix for fix in self.system.setup.fixes if fix.style == "move"]
        if not moving:
            return
        mask, position = by_id(self.lmp, Ranks(self.lmp), "mask", "x")
        cell = cell_of(self.lmp)
        flight = self.saved.velocity * self.system.setup.timestep
        miss = position - self.saved.position - flight
        miss -= (np.round(miss @ np.linalg.inv(cell.edges).T) * cell.periodic) @ cell.edges.T
        box_change = abs(as_columns(cell.like(self._saved_cell())) - as_columns(self._saved_cell()))
        allowed = 2.5 * abs(flight).max()  # which lets the fastest of them turn round
        allowed += 2 * box_change[cell.periodic].sum() + 1e-9 * cell.edges.max()
        for fix in moving:
            if (worst := abs(miss[mask & fix.bit != 0]).max(initial=0)) > allowed:
                refuse(f"fix {fix.name} (move) makes its atoms jump by {worst:.3g}.")

    def _refuse_box(self, distance: float) -> NoReturn:
        refuse(
            f"fix deform takes the box {distance:.3g} away from the course that it was on. One "
            "cause is a deformation to a final size that is spread over a longer run."
        )

    def _check_box_against_its_course(self, step: int, deformation: Deformation) -> None:
        assert self.course is not None
        steps = np.array(self.course.steps)
        boxes = np.array(self.course.boxes) * deformation.parts
        rates = np.diff(boxes, axis=0) / np.diff(steps)[:, None, None]
        speed = abs(rates).max()
        ahead = step - steps[-1]
        bending = abs(rates - rates[-1]).max() if len(rates) > 1 else 0.05 * speed
        allowed = ahead * (_SAME_RATE * speed + 4 * bending * ahead / (steps[-1] - steps[-2]))
        if not deformation.is_smooth:
            allowed += 3 * speed * ahead
        distance = abs(self._boxes[-1] - boxes[-1] - ahead * rates[-1]).max()
        if distance > allowed + 1e-12 * abs(boxes).max():
            self._refuse_box(distance)

    def _check_box_has_not_jumped(self, parts: np.ndarray) -> None:
        """Require the first change to be like the second, as no earlier course is known."""
        boxes = np.array([as_columns(self._saved_cell()) * parts, *self._boxes])
        first, second = abs(np.diff(boxes, axis=0)).max((1, 2))
        if first > 4 * second + 1e-6 * abs(boxes).max():
            self._refuse_box(first)
