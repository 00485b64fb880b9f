"""Progress on standard error: a bar on a terminal, and plain lines elsewhere."""

from collections import deque
from contextlib import ExitStack
from datetime import timedelta
from statistics import median
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from jaxmop.activity import before_exit, describe, note_output, seconds_of_silence

_SECONDS_BETWEEN_LINES = 10  # in a command, its watcher repeats the latest line sooner


def _rounded(time: float) -> str:
    """Return four significant digits, or all those before the point."""
    return f"{time:.4g}" if time < 1000 else f"{time:,.0f}"


class Display:
    """Shows messages and progress. Its bar is live only within a `with` block."""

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
        self.task = self.bar.add_task("preparing", total=None, detail="")
        self._rates: deque[float] = deque(maxlen=21)
        self._label = ""
        self._unit: str | None = None
        self._stack = ExitStack()

    def __enter__(self) -> "Display":
        if self.live:
            self._stack.enter_context(self.bar)
            self._stack.enter_context(before_exit(self.bar.stop))  # which shows the cursor again
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._stack.close()

    def say(self, message: str) -> None:
        self.console.print(message)
        note_output()

    def update(
        self, label: str, done: float, total: float, rate: float, tau: float | None = None
    ) -> None:
        """Show `done` of `total` ps, at `rate` ps a second. In reduced units, τ is `tau` ps."""
        unit = "ns" if tau is None else "τ"
        size = 1e3 if tau is None else tau
        detail = f"{_rounded(done / size)} of {_rounded(total / size)} {unit}"
        self._show(label, done / size, total / size, rate / size, detail, unit)

    def count(self, label: str, done: int, total: int, rate: float, what: str = "steps") -> None:
        """Show `done` of `total` steps. They get no line of their own unless they take long."""
        self._label = label
        if done < total:
            self._show(label, done, total, rate, f"{done:,} of {total:,} {what}", None)

    def _show(
        self, label: str, done: float, total: float, rate: float, detail: str, unit: str | None
    ) -> None:
        """Update the bar or print a line. `unit` is that of the time, or None for steps."""
        if unit != self._unit:
            self._rates.clear()
        self._rates.append(rate)
        self._unit = unit
        detail += f" ({done / total:.0%})"
        if len(self._rates) > 2:  # the median ignores chunks that compiled
            rate = median(self._rates)
            left = timedelta(seconds=round(max(total - done, 0) / rate))
            if unit is not None:
                detail += f", {rate * 86400:,.1f} {unit}/day"
            detail += f", {left} left"
        self.bar.update(self.task, description=label, completed=done, total=total, detail=detail)
        line = f"{label}: {detail}"
        describe(line)
        if self.live:
            note_output()
        elif label != self._label or done >= total or seconds_of_silence() > _SECONDS_BETWEEN_LINES:
            self.say(line)
        self._label = label
