"""Bringing a simulation back from a restart file, and the commands that such a file lacks."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxmop.lammps.instance.library import Lammps, Ranks, execute
from jaxmop.lammps.instance.script import unquoted, words_of

KINDS = ("pair", "bond", "angle", "dihedral", "improper")
_BEFORE_THE_BOX = ("plugin", "package", "suffix", "newton", "processors")
_NEIGHBOURS = ("special_bonds", "dielectric", "neighbor", "neigh_modify", "comm_modify")
_STANDING = (
    *("variable", "next", "lattice", "region", "molecule", "comm_style", "run_style", "python"),
    *("fix", "fix_modify", "compute", "compute_modify", "dump", "dump_modify", "restart"),
    *("thermo", "thermo_style", "thermo_modify", "kspace_style", "kspace_modify", *_NEIGHBOURS),
)
_APPENDING_FIXES = ("ave/time", "ave/chunk", "ave/histo", "ave/histo/weight", "print")
_APPENDING_DUMPS = ("atom", "custom", "local", "xyz", "atom/gz", "custom/gz", "xyz/gz")


def _name(command: str) -> str:
    return command.split(maxsplit=1)[0]


def read_restart(lmp: Lammps, restart: bytes) -> None:
    """Only the first rank reads it."""
    with tempfile.TemporaryDirectory(prefix="jaxmop") as folder:
        path = Path(folder) / "restart"
        path.write_bytes(restart)
        execute(lmp, f'read_restart "{Ranks(lmp).all(path)[0]}"')


def _lacking(lmp: Lammps) -> list[str]:
    """The kinds of force whose coefficients a restart file has not brought."""
    styles = {kind: lmp.extract_global(f"{kind}_style") for kind in KINDS}
    return [kind for kind, style in styles.items() if re.search("^none|hybrid|table|eam", style)]


def _coefficients(lmp: Lammps, record: Sequence[str]) -> list[str]:
    wanted = {f"{kind}_{what}" for kind in _lacking(lmp) for what in ("style", "coeff", "modify")}
    return [command for command in record if _name(command) in wanted]


def restore_forces(lmp: Lammps, restart: bytes, record: Sequence[str]) -> None:
    """The atoms and the forces between them, but for the long-range solver."""
    execute(lmp, *(command for command in record if _name(command) == "plugin"))
    read_restart(lmp, restart)
    execute(lmp, *_coefficients(lmp, record), *(c for c in record if _name(c) in _NEIGHBOURS))


def _in_force(record: Sequence[str]) -> list[str]:
    """Without the fixes, computes and dumps that were later removed, or what was overridden."""
    kept: list[str] = []
    for command in record:
        name, *rest = words_of(command)
        if name in ("unfix", "uncompute", "undump"):
            gone = ([name[2:], rest[0]], [f"{name[2:]}_modify", rest[0]])
            kept = [c for c in kept if c.split()[:2] not in gone]
        elif name in ("thermo_style", "kspace_style"):
            kept = [c for c in kept if _name(c) not in (name, name.replace("style", "modify"))]
        if name in _STANDING or (name == "group" and rest[1] in ("dynamic", "static")):
            kept.append(command)
    return kept


def _renamed(word: str, step: int) -> str:
    path = Path(unquoted(word))
    stem, dot, suffixes = path.name.partition(".")
    return f'"{path.with_name(f"{stem}-from-{step}{dot}{suffixes}")}"'


def _continuing(command: str, step: int) -> Iterator[str]:
    """The command, changed so that it adds to its file or, if it cannot, writes another."""
    name, *rest = words = words_of(command)
    if name == "dump" and "*" not in rest[4]:
        if rest[2] in _APPENDING_DUMPS:
            yield from (command, f"dump_modify {rest[0]} append yes")
            return
        words[5] = _renamed(words[5], step)
    elif name == "fix" and re.match("ave/|print", rest[2]) and "file" in words[4:-1]:
        at = words.index("file", 4)
        if rest[2] in _APPENDING_FIXES and "overwrite" not in words:
            words[at] = "append"
        else:
            words[at + 1] = _renamed(words[at + 1], step)
    yield " ".join(words)


def restore_all(lmp: Lammps, restart: bytes, record: Sequence[str]) -> None:
    """With every fix, compute and dump. Those that keep their state in a restart get it back."""
    execute(lmp, *(command for command in record if _name(command) in _BEFORE_THE_BOX))
    read_restart(lmp, restart)
    execute(lmp, *_coefficients(lmp, record))
    step = lmp.extract_global("ntimestep")
    for command in _in_force(record):
        name, *rest = command.split()
        owner = name.removesuffix("_modify")
        if name in ("fix_modify", "compute_modify") and not lmp.has_id(owner, rest[0]):
            continue  # it belonged to a fix that is gone
        execute(lmp, *_continuing(command, step))
