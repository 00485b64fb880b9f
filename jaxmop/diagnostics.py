"""Reasons to doubt a result. Code reads their codes, and people read their texts."""

from enum import StrEnum, auto
from typing import NamedTuple


class Code(StrEnum):
    """The values are stored in checkpoints, so none may change."""

    UNKNOWN = auto()  # stored by a release whose warnings had no codes
    INPUT = auto()  # a reader of files has warned

    # The fluid and its forces.
    UNCERTAIN_FLUID = auto()
    FORCES_DIFFER = auto()
    FOREIGN_FORCES = auto()
    TAIL_CORRECTION = auto()
    ROUGH_SOLVER = auto()
    WALLS_IN_STRESS = auto()
    NO_LOCAL_VIRIAL = auto()
    MISSED_PAIRS = auto()

    # The steps or frames.
    STEPS_LEFT_OUT = auto()
    POSITIONS_JUMP = auto()
    SPARSE_FRAMES = auto()
    NO_VELOCITIES = auto()
    FIX_FORGETS = auto()
    FIX_CHANGES = auto()
    RAMP_WENT_BACK = auto()
    SCRIPT_FAILED_LATER = auto()
    NOT_STEADY = auto()
    NOT_PRECISE = auto()

    # The analysis.
    DISAGREEMENT = auto()
    NO_SUMMARY = auto()
    DRIFTING = auto()
    FEW_BLOCKS = auto()
    ROUGH_ERRORS = auto()
    UNRESOLVED_DROPLET = auto()
    LONG_CORRELATION = auto()
    SLOW_ENERGY = auto()


class Diagnostic(NamedTuple):
    code: Code
    text: str
