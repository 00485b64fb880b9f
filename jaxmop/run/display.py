"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import time
from collections import deque
from datetime import timedelta
from statistics import median
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 30


class Display:
    def __init__(self, enabled: bool, to_stdout: bool = False) -> None:
        self.console = Console(
            stderr=not to_stdout,
            force_jupyter=False,  # its bar there needs widgets
            quiet=not enabled,
            markup=False,
            highlight=False,
            emoji=False,
            soft_wrap=True,
        )
        self.live = enabled and self.console.is_terminal and not to_stdout
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[detail]}"),
        )
        self.bar = Progress(
            *columns, console=self.console, disable=not self.live, refresh_per_second=2
        )
        self.task = self.bar.add_task("compiling", total=None, detail="")
        self._rates: deque[float] = deque(maxlen=21)
        self._label, self._printed, self._in_ps = "", 0.0, True

    def __enter__(self) -> "Display":
        if self.live:
            self.bar.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self.live:
            self.bar.stop()

    def say(self, message: str) -> None:
        self.console.print(message)

    def update(self, label: str, done: float, total: float, rate: float) -> None:
        """`done` and `total` in ps of simulation, and `rate` in ps a second."""
        self._show(label, done, total, rate, f"{done / 1e3:.4g} of {total / 1e3:.4g} ns", True)

    def count(self, label: str, done: int, total: int, rate: float) -> None:
        """Likewise in steps, which get no line of their own unless they take long."""
        if label != self._label:
            self._label, self._printed = label, time.monotonic()
        if done < total:
            self._show(label, done, total, rate, f"{done:,} of {total:,} steps", False)

    def _show(
        self, label: str, done: float, total: float, rate: float, detail: str, in_ps: bool
    ) -> None:
        if in_ps != self._in_ps:
            self._rates.clear()
        self._rates.append(rate)
        self._in_ps, detail = in_ps, f"{detail} ({done / total:.0%})"
        if len(self._rates) > 2:  # the median ignores chunks that compiled
            rate = median(self._rates)
            left = timedelta(seconds=round(max(total - done, 0) / rate))
            detail += f", {rate * 86.4:,.1f} ns/day" * in_ps + f", {left} left"
        self.bar.update(self.task, description=label, completed=done, total=total, detail=detail)
        due = (
            label != self._label
            or done >= total
            or time.monotonic() - self._printed > _SECONDS_BETWEEN_LINES
        )
        if due and not self.live:
            self.say(f"{label}: {detail}")
            self._label, self._printed = label, time.monotonic()
