"""Calling GROMACS."""

import os
import re
import shutil
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxmop.engines.gromacs.dump import Dump
from jaxmop.errors import InputError
from jaxmop.measure.frames.flights import StoredFrame
from jaxmop.settings.checks import require

_COMMANDS = ("gmx", "gmx_mpi", "gmx_d", "gmx_mpi_d")
# With update groups, a rerun misses pairs of molecules that the box's boundary has split.
_ENVIRONMENT = {"GMX_NO_UPDATEGROUPS": "1"}
# These whole numbers follow one another in a .tpr.
_AROUND_FORCE_OUTPUT = "nstcgsteep nbfgscorr nstlog nstxout nstvout nstfout nstenergy"


def _command() -> str:
    named = os.environ.get("JAXMOP_GMX")
    for name in [named] if named else _COMMANDS:
        if path := shutil.which(name):
            return str(Path(path).absolute())
    raise InputError(
        f"GROMACS reads the .tpr for jaxmop, but there is no command {named or 'gmx'} here. "
        "Install it, load its module, or set JAXMOP_GMX to its path."
    )


def _call(*words: str, folder: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [_command(), "-quiet", "-nobackup", *words],
        cwd=folder,
        env=os.environ | _ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )


def _complaint(done: subprocess.CompletedProcess[str]) -> str:
    """Return GROMACS's own words for why it has failed."""
    message = done.stderr.partition("For more information")[0].strip()
    return " ".join(message.rpartition("\n\n")[2].split())[-600:]


@cache
def _version_of(command: str) -> str:
    found = re.search(r"GROMACS version:\s*(\S+)", _call("--version").stdout)
    return found[1] if found else "of an unknown version"


def version() -> str:
    return _version_of(_command())


def dump(tpr: Path) -> Dump:
    """Return GROMACS's own reading of a .tpr."""
    require(tpr.is_file(), f"Cannot read {tpr}: there is no such file")
    done = _call("dump", "-s", str(tpr.absolute()))
    if done.returncode == 0:
        return Dump(done.stdout)
    with tpr.open("rb") as file:
        writer = re.search(rb"VERSION ([\w.-]+)", file.read(100))
    if writer and re.search(r"version \d+ with version \d+ program|tpx tag", _complaint(done)):
        raise InputError(
            f"{tpr} was written by GROMACS {writer[1].decode()}, and the one here, {version()}, "
            "cannot read it. Load the version that wrote it or a newer one, or set JAXMOP_GMX to "
            "its path."
        )
    raise InputError(f"GROMACS cannot read {tpr}. It says: {_complaint(done)}")


def _writing_forces(tpr: Path, options: dict[str, str]) -> bytes:
    """Return a .tpr's bytes with `nstfout = 1`. No tool of GROMACS can change that option."""

    def packed(values: dict[str, str]) -> bytes:
        numbers = [int(values[name]) for name in _AROUND_FORCE_OUTPUT.split()]
        return struct.pack(f">{len(numbers)}i", *numbers)

    before, found, after = tpr.read_bytes().rpartition(packed(options))
    require(found, f"{tpr} has a layout that jaxmop does not know, so its forces cannot be proved")
    return before + packed(options | {"nstfout": "1"}) + after


def rerun(
    tpr: Path, options: dict[str, str], frame: StoredFrame, time: float
) -> Float[np.ndarray, "3 atoms"]:
    """Return the forces that `gmx mdrun -rerun` finds in a frame."""
    from MDAnalysis.lib.formats.libmdaxdr import TRRFile

    assert frame.cell is not None
    with tempfile.TemporaryDirectory(prefix="jaxmop-") as folder:
        Path(folder, "topol.tpr").write_bytes(_writing_forces(tpr, options))
        with TRRFile(f"{folder}/frame.trr", "w") as file:
            position = frame.position.T
            file.write(position, None, None, frame.cell.edges.T, 0, time, 0.0, len(position))
        one_process = ["-ntmpi", "1"] if "mpi" not in Path(_command()).name else []
        done = _call("mdrun", "-rerun", "frame.trr", "-nb", "cpu", *one_process, folder=folder)
        require(
            done.returncode == 0 and Path(folder, "traj.trr").exists(),
            f"GROMACS cannot find the forces of {tpr}, against which jaxmop proves its own. It "
            f"says: {_complaint(done)}",
        )
        with TRRFile(f"{folder}/traj.trr") as file:
            return np.array(file.read().f.T, float)
