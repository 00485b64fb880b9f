"""The output directory: its lock, and the settings that it is bound to."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from jaxmop.activity import activity, before_exit
from jaxmop.errors import InputError
from jaxmop.settings.load import differences, load_settings, show, to_toml
from jaxmop.settings.schema import Settings
from jaxmop.store.files import write_atomically

RESULTS = ("fields.nc", "summary.json", "report.html")


def refuse_differences(old: Settings, new: Settings, headline: str, advice: str) -> None:
    """Raise `InputError` with a list of the keys that differ, if any do."""
    if changed := differences(old, new):
        lines = [
            f"  {key}: {show(before)} -> {show(after)}" for key, (before, after) in changed.items()
        ]
        raise InputError("\n".join([headline, *lines, advice]))


def _has_flock(folder: Path) -> bool:
    """Return whether files can be locked here. Some cluster file systems are mounted without."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True


class Directory:
    """The paths within an output directory, and the locks that keep two processes apart."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.config = self.path / "config.toml"
        self.sweep = self.path / "sweep.json"
        self.attached = self.path / "attach.json"
        self.analysis = self.path / "analysis.json"
        self.checkpoints = self.path / "checkpoints"
        self._reported = self.checkpoints / "reported"

    @contextmanager
    def _lock(self, name: str, timeout: float) -> Iterator[None]:
        """Hold a lock, which the operating system drops with its process.

        Where the file system has no locks, the existence of a file stands in for one.
        """
        advice = ""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock: BaseFileLock = FileLock(self.path / name, timeout, thread_local=False)
            if not _has_flock(self.path):
                lock = SoftFileLock(self.path / f"{name}-held", timeout, thread_local=False)
                advice = (
                    ", or was by one that was killed. This file system has no locks to tell which. "
                    f"If none is running there, on any host, delete {lock.lock_file} and try again."
                )
            with activity(f"Waiting for another jaxmop process in {self.path}"):
                lock.acquire()
        except Timeout:
            raise InputError(f"{self.path} is in use by another jaxmop process{advice}") from None
        except OSError as error:
            raise InputError(f"Cannot write in {self.path}: {error.strerror or error}") from None
        try:
            with before_exit(lock.release):
                yield
        finally:
            lock.release()

    def _what_is_kept(self) -> str:
        folders = [*self.checkpoints.glob("*"), *self.checkpoints.glob("batch-*/*")]
        if any(folder.name.isdecimal() for folder in folders):
            return f"The newest checkpoint in {self.path} is kept."
        return f"There is no checkpoint in {self.path} yet, so nothing is kept."

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep any other run out of the directory."""
        with self._lock(".run.lock", 0), before_exit(self._what_is_kept):
            yield

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Lock from reading a checkpoint to writing its results, so older never replace newer."""
        with (
            self._lock(".report.lock", 600),
            activity("Computing the results"),
            before_exit(lambda: f"The results are not all written; run jaxmop report {self.path}."),
        ):
            yield

    def settings(self) -> Settings:
        if not self.config.is_file():
            raise InputError(f"{self.path} holds no jaxmop run: it has no config.toml")
        return load_settings(self.config)

    def bind(self, settings: Settings) -> None:
        """Write the settings as the directory's own."""
        write_atomically(self.config, to_toml(settings))

    def require_free(self, settings: Settings | None) -> None:
        """Refuse a directory in which new results would overwrite something."""
        for name in (*RESULTS, "windows.nc", "trajectory.lammpstrj", "snapshot.data", "sweep.json"):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} already holds {name}, which is never overwritten. Choose another "
                    "--out."
                )
        if any(self.checkpoints.glob("*[0-9]")):
            raise InputError(
                f"{self.path} already holds checkpoints of another kind. Choose another --out."
            )
        if self.config.exists():
            if settings is None:
                raise InputError(f"{self.path} already holds config.toml. Choose another --out.")
            refuse_differences(
                self.settings(),
                settings,
                f"{self.config} holds other settings:",
                "Choose another --out.",
            )

    def claim(self, settings: Settings) -> None:
        """Take the directory for a new run with these settings."""
        self.require_free(settings)
        self.attached.unlink(missing_ok=True)  # of a script that never came to be measured
        self.analysis.unlink(missing_ok=True)  # likewise of a trajectory
        if not self.config.exists():
            self.bind(settings)

    def is_reported(self, steps: int) -> bool:
        """Return whether the results have been written for this number of steps."""
        present = all((self.path / name).exists() for name in ("report.html", "summary.json"))
        return present and self._reported.is_file() and self._reported.read_text() == str(steps)

    def mark_reported(self, steps: int) -> None:
        write_atomically(self._reported, str(steps))
