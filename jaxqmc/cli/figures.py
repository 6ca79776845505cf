"""Checking and writing the file that `--plot` names."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from jaxqmc.support import files
from jaxqmc.support.errors import InputError, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def checked(name: str) -> Path:
    """Return the path of a figure. Call this early, so that a bad format or folder is refused before any work."""
    from matplotlib.backend_bases import FigureCanvasBase

    path = Path(name).expanduser()
    one_of("figure format", path.suffix.lower().lstrip("."), FigureCanvasBase.get_supported_filetypes())
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    return path


def save(figure: "Figure", path: Path) -> None:
    """Write the figure whole or not at all."""
    content = io.BytesIO()
    try:
        figure.savefig(content, format=path.suffix.lower().lstrip("."), dpi=150)
        files.replace(files.as_path(path), content.getbuffer())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
