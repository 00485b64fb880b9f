"""A folder of Orbax checkpoints, one for each step number, of which the last few are kept.

Only host arrays are stored, so a checkpoint opens on any number of devices. Orbax commits each by
renaming it; a checksum catches later damage.
"""

import hashlib
import json
import logging
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxmop.errors import InputError, JaxmopWarning, RunError
from jaxmop.run.engine import agree, is_leader
from jaxmop.run.progress import Saved
from jaxmop.store.encoding import Arrays, decode, encode

FORMAT_VERSION = 1
KEPT = 3


@contextmanager
def _orbax() -> Iterator[Any]:
    """Orbax, quietened: its errors are raised, so it need not log them too."""
    from orbax.checkpoint import v1 as ocp  # slow to load

    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield ocp
    finally:
        logger.setLevel(level)


def _checksum(document: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(document.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return digest.hexdigest()


def _read(path: Path) -> Saved:
    with _orbax() as ocp:
        parts = ocp.load_checkpointables(path, {"run": None})
        version = parts["run"]["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}; upgrade jaxmop to open it")
        arrays = ocp.load_checkpointables(path, {"arrays": None})["arrays"]
    document = parts["run"]["document"]
    if _checksum(document, arrays) != parts["run"]["sha256"]:
        raise ValueError("its checksum is wrong")
    saved: Saved = decode(json.loads(document), arrays)
    return saved


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self._damaged: list[int] = []

    def steps(self) -> list[int]:
        """Oldest first."""
        entries = self.folder.iterdir() if self.folder.is_dir() else ()
        return sorted(int(entry.name) for entry in entries if entry.name.isdecimal())

    def latest(self) -> Saved | None:
        """The newest checkpoint that is whole, or None if none was ever written."""
        problems: dict[int, str] = {}
        while untried := [step for step in self.steps() if step not in problems]:
            try:
                saved = _read(self.folder / str(untried[-1]))
            except (InputError, MemoryError):
                raise
            except Exception as error:  # Orbax and TensorStore raise many kinds
                problems[untried[-1]] = str(error).partition("\n")[0][:200]
                continue
            # One that a running job has removed meanwhile was not damaged.
            self._damaged = [step for step in problems if step in self.steps()]
            for step in self._damaged:
                warnings.warn(
                    f"Checkpoint {self.folder / str(step)} is damaged ({problems[step]}). "
                    f"Using the one at step {untried[-1]}.",
                    JaxmopWarning,
                    stacklevel=2,
                )
            return saved
        if problems:
            raise InputError(
                f"Every checkpoint in {self.folder} is damaged: {problems[max(problems)]}"
            )
        return None

    def save(self, step: int, saved: Saved) -> None:
        """Every process of the run that holds the lock calls this. A step passed is skipped."""
        arrays: Arrays = {"format_version": np.array([FORMAT_VERSION])}  # never empty, for Orbax
        document = json.dumps(encode(saved, arrays))
        run = {
            "format_version": FORMAT_VERSION,
            "document": document,
            "sha256": _checksum(document, arrays),
        }
        try:
            self._tidy()
            if agree(is_leader() and step <= max(self.steps(), default=-1)):
                return
            with _orbax() as ocp:
                ocp.save_checkpointables(self.folder / str(step), {"run": run, "arrays": arrays})
            self._tidy()
        except Exception as error:  # TensorStore reports a full disk as a ValueError
            self._tidy()
            full = "No space left" in str(error) or "quota" in str(error)
            cause = "the disk is full" if full else str(error).partition("\n")[0][:300]
            raise RunError(f"Cannot write a checkpoint in {self.folder}: {cause}.") from error

    def _set_aside(self, step: int, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)
        (self.folder / str(step)).rename(self.folder / name)

    def _tidy(self) -> None:
        """Clear away old and unfinished checkpoints, and move damaged ones aside."""
        if not is_leader():
            return
        while self._damaged:
            step = self._damaged.pop()
            self._set_aside(step, f"{step}.damaged")
        for old in self.steps()[:-KEPT]:
            self._set_aside(old, "old.tmp")
        for entry in self.folder.glob("*tmp*"):
            shutil.rmtree(entry, ignore_errors=True)
