"""Progress as a bar in a terminal or a notebook, and as occasional lines in a log file."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

Advance = Callable[[float], None]


def _interactive() -> bool:
    return sys.stderr.isatty() or "ipykernel" in sys.modules


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None, done: float = 0) -> Iterator[Advance]:
    """Yields a thread-safe function that takes the amount of work just finished. `None` shows it if interactive."""
    if not (_interactive() if show is None else show):
        yield lambda amount: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            bar.advance(task, done)
            yield lambda amount: bar.advance(task, amount)
    else:
        lines = _Lines(label, total, done, rewrite=_interactive())
        try:
            yield lines.advance
        finally:
            lines.close()


class _Lines:
    """Plain text: a line for each tenth in a log, or one line rewritten in a notebook, which may lack widgets."""

    def __init__(self, label: str, total: float, done: float, rewrite: bool) -> None:
        self.label, self.total, self.done, self.rewrite = label, max(total, 1e-12), done, rewrite
        self.start, self.shown, self.lock = time.monotonic(), -1, threading.Lock()

    def advance(self, amount: float) -> None:
        with self.lock:
            self.done += amount
            percent = min(100, int(100 * self.done / self.total + 1e-9))
            step = percent if self.rewrite else percent // 10
            if step > self.shown:
                self.shown = step
                bar = f" [{'#' * (percent // 5):<20}]" if self.rewrite else ""
                text = f"{self.label}:{bar} {percent}% ({time.monotonic() - self.start:.0f} s)"
                sys.stderr.write(f"\r{text}" if self.rewrite else f"{text}\n")
                sys.stderr.flush()

    def close(self) -> None:
        if self.rewrite and self.shown >= 0:
            sys.stderr.write("\n")
