"""Figures that need no pyplot, change no global setting, and show users' names as plain text."""

import io
import math
from typing import Any

from matplotlib.figure import Figure as BaseFigure

BLUE, ORANGE, GREY, INK = "#1f6fb2", "#d9731a", "#aab1b8", "#22272b"
MOST_PANELS = 12


class Figure(BaseFigure):
    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def panels(count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7)) -> tuple[Figure, list[Any]]:
    """Margins are fixed, in inches: a layout engine would draw everything twice."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = (5.2, 3.4) if count == 1 else size
    figure = Figure(figsize=(size[0] * columns, size[1] * rows))
    axes = []
    for i in range(count):
        left, bottom = (i % columns + 0.78 / size[0]) / columns, (rows - 1 - i // columns + 0.55 / size[1]) / rows
        axis = figure.add_axes((left, bottom, (1 - 0.93 / size[0]) / columns, (1 - 0.85 / size[1]) / rows))
        axis.spines[["top", "right"]].set_visible(False)
        # Left to themselves, labels and titles measure every tick first.
        axis.xaxis.set_label_coords(0.5, -0.3 / (size[1] - 0.85))
        axis.yaxis.set_label_coords(-0.62 / (size[0] - 0.93), 0.5)
        axis.locator_params(nbins=4)
        axis.tick_params(labelsize=9)
        axis.ticklabel_format(scilimits=(-3, 4))
        axes.append(axis)
    return figure, axes


def label(axis: Any, x: str = "", y: str = "", title: str = "") -> None:
    plain = {"parse_math": False, "usetex": False, "fontsize": 10}
    x, y, title = (text if len(text) <= 36 else f"{text[:16]}…{text[-19:]}" for text in (x, y, title))
    axis.set_xlabel(x, **plain)
    axis.set_ylabel(y, **plain)
    axis.set_title(title, y=1, **plain)


def legend(axis: Any) -> None:
    axis.legend(frameon=False, fontsize=8)
