"""A disposable copy of a simulation. Questions put to it cannot disturb the trajectory."""

import os
import pickle
import re
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from jaxmop.errors import InputError, RunError
from jaxmop.lammps.instance.library import Lammps, LammpsError, execute, info, open_lammps
from jaxmop.lammps.instance.restart import KINDS, restore_forces
from jaxmop.lammps.instance.setup import Setup

T = TypeVar("T")
Question = Callable[[Lammps], T]


def strip(lmp: Lammps, keep: str = "property/atom") -> None:
    """Remove all dumps and computes, and the fixes whose style does not match `keep`."""
    execute(lmp, "restart 0", "timer timeout off", "thermo_style custom step", "thermo 0")
    execute(lmp, *(f"undump {name}" for name in lmp.available_ids("dump")))
    fixes = re.findall(r"Fix\[ *\d+\]: +(\S+), +style = ([a-z]\S*),", info(lmp, "fixes"))
    for name, style in reversed(fixes):  # LAMMPS's own fixes have capitals
        if not re.fullmatch(keep, style) and lmp.has_id("fix", name):
            execute(lmp, f"unfix {name}")
    for name in reversed(lmp.available_ids("compute")):
        if not name.startswith("thermo_") and lmp.has_id("compute", name):
            execute(lmp, f"uncompute {name}")


def _explained(question: Question[T], copy: Lammps, setup: Setup) -> T:
    try:
        return question(copy)
    except LammpsError as error:
        styles = ", ".join(f"{k}_style {s}" for k, s in setup.styles.items() if s != "none")
        raise InputError(
            f"The forces within the fluid ({styles}) cannot be taken apart into pairs and bonded "
            f"terms. LAMMPS says: {error}"
        ) from None


def ask_restart(
    question: Question[T], setup: Setup, restart: bytes, record: Sequence[str], alone: bool
) -> T:
    """A new instance on this rank, from a restart file and the force field's commands."""

    def restored(copy: Lammps) -> T:
        if any(fix.name == "package_omp" for fix in setup.fixes):
            execute(copy, "package omp 1")
        restore_forces(copy, restart, record)
        return question(copy)

    for kind in KINDS:
        named = any(command.startswith(f"{kind}_style") for command in record)
        if re.search("hybrid|table|eam", setup.styles[kind]) and not named:
            raise InputError(
                f"force_field: a restart file does not hold {kind}_style {setup.styles[kind]}. "
                f"Pass the {kind}_style and {kind}_coeff commands as force_field."
            )
    with open_lammps(alone) as copy:
        return _explained(restored, copy, setup)


def can_fork(lmp: Lammps, setup: Setup) -> bool:
    """Threads, other ranks and GPUs do not survive it."""
    alone = lmp.extract_setting("world_size") == lmp.extract_setting("nthreads") == 1
    on_gpu = lmp.extract_setting("kokkos_active") > 0 or "/gpu" in setup.styles["pair"]
    return hasattr(os, "fork") and alone and not on_gpu


def _answer(question: Question[T], lmp: Lammps, setup: Setup, pipe: int) -> None:
    """In the child, whose files all lead nowhere, so that closing a dump writes nothing."""
    nowhere = os.open(os.devnull, os.O_RDWR)
    for number in set(map(int, os.listdir("/dev/fd"))) - {pipe, nowhere}:
        with suppress(OSError):
            os.dup2(nowhere, number)
    answer: object
    try:
        strip(lmp)
        answer = _explained(question, lmp, setup)
    except InputError as error:
        answer = InputError(str(error))
    except Exception:
        answer = RunError(traceback.format_exc())
    with os.fdopen(pipe, "wb") as file:
        pickle.dump(answer, file)


def ask_fork(question: Question[T], setup: Setup, lmp: Lammps) -> T:
    """An exact copy in a child process, for an instance whose commands are not known."""
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of threads: the child uses none of them
        child = os.fork()
    if not child:
        try:
            _answer(question, lmp, setup, writing)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as file:
        content = file.read()
    os.waitpid(child, 0)
    answer = pickle.loads(content) if content else RunError("LAMMPS crashed in a copy of itself.")
    if isinstance(answer, Exception):
        raise answer
    return answer  # type: ignore[no-any-return]
