"""Running a LAMMPS script a command at a time, so as to know what it has set up.

LAMMPS does every command but those that choose the next one: `include`, `jump`, `if` and `quit`.
"""

import math
import os
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from jaxmop.errors import InputError, RunError
from jaxmop.lammps.files.text import Lines
from jaxmop.lammps.instance.library import Lammps, LammpsError, Ranks, checked, execute

_QUOTED = r'""".*?"""|".*?"|\'.*?\''
_CODE = re.compile(rf"(?:{_QUOTED}|[^#])*", re.DOTALL)
_WORD = re.compile(rf"{_QUOTED}|\S+", re.DOTALL)
_RUNS = ("run", "minimize", "rerun")
_WRITERS = ("dump", "undump", "write_", "restart", "log", "shell", "thermo_", "info")
_COEFFICIENTS = re.compile(r"(Pair|PairIJ|Bond|Angle|Dihedral|Improper) Coeffs")
_TYPES = ("pair", "bond", "angle", "dihedral", "improper")
_BRANCH = "jaxmop_branch"


def words_of(command: str) -> list[str]:
    """With their quotes."""
    return _WORD.findall(command)


def unquoted(word: str) -> str:
    marks = 3 if word.startswith('"""') else int(word[0] in "'\"")
    return word[marks : len(word) - marks]


def _commands(path: Path) -> Iterator[tuple[int, str]]:
    """Each with its first line, its continuation lines joined and its comment dropped."""
    lines, text, first = Lines(path), "", 0
    for line in lines:
        first, text = first or lines.number, text + line
        if text.rstrip().endswith("&"):
            text = text.rstrip()[:-1]
        elif text.count('"""') % 2:
            text += "\n"
        else:
            yield first, _CODE.findall(text)[0].strip()
            text, first = "", 0
    yield first, _CODE.findall(text)[0].strip()


@dataclass
class _Place:
    path: Path
    commands: list[tuple[int, str]]
    next: int = 0


class _QuitError(Exception):
    pass


class Script:
    """`record` gets the commands that were done, with the values of their variables.

    With `skip_runs` no step is taken. With `dry`, no file is written either.
    """

    def __init__(
        self, lmp: Lammps, skip_runs: bool = False, dry: bool = False, deadline: float = math.inf
    ) -> None:
        self.lmp, self.ranks = lmp, Ranks(lmp)
        self.skip_runs, self.dry, self.deadline = skip_runs or dry, dry, deadline
        self.record: list[str] = []
        self._places: list[_Place] = []
        self._skip_jump = self._skipped_run = False

    def run(self, path: Path, variables: Mapping[str, object]) -> None:
        """In the current directory. `variables` are as those of LAMMPS's `-var`."""
        for name, value in variables.items():
            self._do(f"variable {name} index {value}")
        try:
            self._include(path)
        except _QuitError:
            self._places.clear()

    def _open(self, path: Path) -> _Place:
        return _Place(path, self.ranks.on_leader(lambda: [c for c in _commands(path) if c[1]]))

    def _include(self, path: Path) -> None:
        if len(self._places) > 16:
            raise InputError(f"{path} includes itself")
        self._places.append(self._open(path))
        while (place := self._places[-1]).next < len(place.commands):
            line, command = place.commands[place.next]
            place.next += 1
            try:
                self._try(command)
            except LammpsError as error:
                where = f"{place.path}, line {line}: {command[:200]}"
                self.ranks.fail(InputError(f"{where}\nLAMMPS says: {error}"), error.alone)
        self._places.pop()

    def _try(self, command: str) -> None:
        try:
            self._do(command)
        except LammpsError as error:
            if error.alone or not self._skipped_run:
                raise
            self._skipped_run = False  # the command may need the energies that a run leaves
            execute(self.lmp, "run 0 post no")
            self._do(command)

    def _do(self, command: str) -> None:
        command = checked(self.lmp.expand, command).strip() if "$" in command else command
        name, *arguments = words_of(command) or ["label"]
        if name == "include" and len(arguments) == 1:
            included = unquoted(arguments[0])
            self._include(Path(checked(self.lmp.expand, included)))
        elif name == "jump" and arguments:
            self._jump(*map(unquoted, arguments[:2]))
        elif name == "if" and len(arguments) > 2:
            self._branch(arguments)
        elif name == "quit":
            if arguments and arguments[0] != "0":
                raise LammpsError(Exception(f"the script quits with status {arguments[0]}"))
            raise _QuitError
        elif name in _RUNS:
            self._advance(command)
        elif name != "label" and (command := self._harmless(name, arguments, command)):
            execute(self.lmp, command)
            self._note(name, arguments, command)

    def _harmless(self, name: str, arguments: list[str], command: str) -> str:
        """The command; or in a dry run, one like it that writes nothing."""
        if not self.dry or (name, arguments[:1]) == ("shell", ["cd"]):
            return command
        if name.startswith(_WRITERS) or name.endswith("_write"):
            return ""
        if name == "print" or (name == "fix" and re.match("ave/|print", "".join(arguments[2:3]))):
            return re.sub(r"(\s(?:file|append)\s+)\S+", rf"\1{os.devnull}", command)
        return command

    def _advance(self, command: str) -> None:
        if self.skip_runs:
            self._skipped_run = True
            return
        if limited := math.isfinite(self.deadline):
            left = self.ranks.on_leader(lambda: max(self.deadline - time.monotonic(), 0))
            execute(self.lmp, f"timer timeout {math.ceil(left)}")
        execute(self.lmp, command)
        if limited and self.ranks.on_leader(lambda: time.monotonic() >= self.deadline):
            raise RunError(
                "The wall-time limit came during the script's own runs, which have no checkpoint. "
                "Allow more time, or attach to a script that starts from an equilibrated state."
            )

    def _jump(self, file: str, label: str | None = None) -> None:
        if self._skip_jump:
            self._skip_jump = False
            return
        place = self._places[-1]
        place = _Place(place.path, place.commands) if file == "SELF" else self._open(Path(file))
        if label is not None:
            found = [k for k, (_, c) in enumerate(place.commands) if c.split() == ["label", label]]
            if not found:
                raise LammpsError(Exception(f"{place.path} has no label {label}"))
            place.next = found[0]
        self._places[-1] = place

    def _holds(self, condition: str) -> bool:
        yes, no = (f'"variable {_BRANCH} string {answer}"' for answer in ("yes", "no"))
        execute(self.lmp, f"if {condition} then {yes} else {no}")
        return bool(self.lmp.expand(f"${{{_BRANCH}}}") == "yes")

    def _branch(self, words: list[str]) -> None:
        """`condition then commands... elif condition commands... else commands...`"""
        if words[1] != "then":
            raise LammpsError(Exception('expected "then" after the condition'))
        words = ["elif", words[0], *words[2:]]
        starts = [k for k, word in enumerate(words) if word in ("elif", "else")]
        for start, stop in zip(starts, [*starts[1:], len(words)], strict=True):
            conditional = words[start] == "elif"
            if not conditional or self._holds("".join(words[start + 1 : start + 2])):
                for command in words[start + 1 + conditional : stop]:
                    self._do(_CODE.findall(unquoted(command))[0])
                return

    def _note(self, name: str, arguments: list[str], command: str) -> None:
        if name == "next":
            self._skip_jump = not all(self.lmp.has_id("variable", each) for each in arguments)
        elif name == "clear":
            self.record = [c for c in self.record if c.startswith(("variable", "next", "log"))]
        self.record.append(command)
        if name == "read_data" and "nocoeff" not in arguments and self._is_unrestartable():
            self.record += self.ranks.on_leader(lambda: list(self._coefficients(arguments)))

    def _is_unrestartable(self) -> bool:
        styles = (self.lmp.extract_global(f"{kind}_style") for kind in _TYPES)
        return any(re.search("hybrid|table", style) for style in styles)

    def _coefficients(self, arguments: list[str]) -> Iterator[str]:
        """Those of a data file, as commands: a restart file does not hold them for every style."""
        at = arguments.index("offset") + 1 if "offset" in arguments else 0
        offsets = dict(
            zip(_TYPES, map(int, arguments[at : at + 5] if at else "00000"), strict=True)
        )
        kind, types = "", 1
        for line in Lines(Path(unquoted(arguments[0]))):
            words = line.partition("#")[0].split() if kind or "Coeffs" in line else []
            if section := _COEFFICIENTS.fullmatch(" ".join(words)):
                kind, types = section[1].lower().removesuffix("ij"), 1 + (section[1] == "PairIJ")
            elif words and len(words) <= 3 and not any(c.isdigit() for c in "".join(words)):
                kind = ""
            elif words and kind:
                own = [str(int(w) + offsets[kind]) if w.isdecimal() else w for w in words[:types]]
                own *= 2 if (kind, types) == ("pair", 1) else 1
                yield " ".join([f"{kind}_coeff", *own, *words[types:]])
