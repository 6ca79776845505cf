"""The figure that every function here returns, and the letters of its panels."""

import io
from collections.abc import Iterable
from string import ascii_lowercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that a notebook displays by itself. A plain one is displayed only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def add_letters(panels: Iterable[Axes]) -> None:
    """Write (a), (b), ... above the left corner of each panel."""
    for axes, letter in zip(panels, ascii_lowercase, strict=False):
        axes.set_title(f"({letter})", loc="left", fontsize="medium")
