"""Progress as a bar in a terminal or a notebook, and as occasional lines in a log file."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

Advance: TypeAlias = Callable[[float], None]  # takes the amount of work just finished

_BAR_WIDTH = 20  # characters
_PERCENT_PER_LINE = 10  # so a log gets about ten lines, however long the run
_LEAST_TOTAL = 1e-12  # no work at all must not divide by zero
_ROUNDING = 1e-9  # fractions that add up to the total must still reach 100%


def _interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None, done: float = 0) -> Iterator[Advance]:
    """Yields a thread-safe function that takes the amount of work just finished.

    Args:
        label: What is being done.
        total: The amount of work, in any unit.
        show: Whether to show anything. `None` does so in a terminal or a notebook.
        done: The amount that an earlier run finished.
    """
    if show is None:
        show = _interactive()
    if not show:
        yield lambda amount: None
    elif sys.stderr.isatty():
        with _terminal_bar(label, total, done) as advance:
            yield advance
    else:
        with contextlib.closing(_Lines(label, total, done, rewrite=_interactive())) as lines:
            yield lines.advance


@contextlib.contextmanager
def _terminal_bar(label: str, total: float, done: float) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        bar.advance(task, done)
        yield lambda amount: bar.advance(task, amount)


class _Lines:
    """Plain text: a line for each tenth in a log, or one line rewritten in a notebook, which may lack widgets."""

    def __init__(self, label: str, total: float, done: float, rewrite: bool) -> None:
        self.label = label
        self.total = max(total, _LEAST_TOTAL)
        self.done = done
        self.rewrite = rewrite
        self.start = time.monotonic()
        self.last_step = -1
        self.lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self.lock:
            self.done += amount
            percent = min(100, int(100 * self.done / self.total + _ROUNDING))
            step = percent if self.rewrite else percent // _PERCENT_PER_LINE
            if step > self.last_step:
                self.last_step = step
                sys.stderr.write(self._line(percent))
                sys.stderr.flush()

    def _line(self, percent: int) -> str:
        figures = f"{percent}% ({time.monotonic() - self.start:.0f} s)"
        if not self.rewrite:
            return f"{self.label}: {figures}\n"
        filled = "#" * (percent * _BAR_WIDTH // 100)
        return f"\r{self.label}: [{filled.ljust(_BAR_WIDTH)}] {figures}"

    def close(self) -> None:
        if self.rewrite and self.last_step >= 0:
            sys.stderr.write("\n")
