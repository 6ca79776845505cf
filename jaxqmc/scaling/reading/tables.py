"""Scaling data from text tables: one with all the sizes, or one for each."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxqmc.scaling.data import Data, check_points
from jaxqmc.scaling.reading.columns import choose_columns, has_known_titles
from jaxqmc.scaling.reading.text_table import read_text_table
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, positive
from jaxqmc.support.files import PathLike

_LABELS = ("the size", "x", "y", "the error")
_SIZE_IN_NAME = re.compile(r"(?:(?<![A-Z])L|(?<![A-Za-z])(?i:l|size))[=_ -]?(\d+(?:\.\d+)?)", re.A)


@dataclass(frozen=True)
class TableFile:
    """The points of one file."""

    path: Path
    rows: Floats
    places: Sequence[str]
    x_name: str
    y_name: str

    @property
    def size(self) -> float | None:
        """None if there are several."""
        return None if np.ptp(self.rows[:, 0]) else float(self.rows[0, 0])


def read_table(
    path: PathLike | Iterable[PathLike],
    *,
    columns: Sequence[str | int] | None = None,
    name: str | None = None,
    encoding: str | None = None,
    sizes: Sequence[float] | None = None,
) -> Data:
    r"""Read one observable from a text table, or from several, such as one for each size.

    Values may be separated by spaces, tabs, commas or semicolons, and may have decimal commas. Comments and a title are
    skipped, and a header is optional.

    Args:
        path: A file, or a list of them.
        columns: The columns L, x, y and the error of y, each by its name in the header or by its number from 1. Leave
            out L for files of one size. By default the table has these columns in this order, unless its header shows
            another.
        name: The name of the observable. By default it is the header's name for y, or "y".
        encoding: The encoding of the files. It is needed only to match the names of columns that are neither Unicode
            nor Windows-1252.
        sizes: The size of each file, for files with no column L. By default it is taken from the name of the file or
            of its folder, such as order_L128.dat.

    Returns:
        The points of all the files as one `Data`.

    Raises:
        InputError: If a file cannot be read, if its columns or its size are ambiguous, or if a row is invalid. The
            message names the line of an invalid row.

    Example:
        >>> from pathlib import Path
        >>> from jaxqmc import scaling
        >>> rows = ["L T chi error", "8 2.2 3.1 0.1", "8 2.3 4.0 0.1", "16 2.2 6.5 0.2", "16 2.3 13.2 0.3"]
        >>> _ = Path("chi.dat").write_text("\n".join(rows))
        >>> scaling.read_table("chi.dat")
        Data(chi against T, 4 points, L = 8, 16)
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    return joined(read_parts(paths, columns, encoding, sizes), name)


def read_parts(
    paths: Sequence[PathLike], columns: Sequence[str | int] | None, encoding: str | None, sizes: Sequence[float] | None
) -> list[TableFile]:
    if not paths:
        raise InputError("give at least one table")
    if sizes is not None and np.shape(sizes) != (len(paths),):
        raise InputError(f"sizes must hold one size for each of the {len(paths)} file(s), not {sizes!r}")
    given = [None] * len(paths) if sizes is None else [positive("size", size) for size in sizes]
    return [_part(Path(path), columns, encoding, size) for path, size in zip(paths, given, strict=True)]


def joined(parts: Sequence[TableFile], name: str | None = None) -> Data:
    """One observable from all these files."""
    for titles in ([part.x_name for part in parts], [part.y_name for part in parts]):
        named = {title.casefold(): (title, part.path) for title, part in zip(titles, parts, strict=True) if title}
        if len(named) > 1:
            (first, one), (second, other), *_ = named.values()
            raise InputError(f"{one} has {first} where {other} has {second}: they are not one observable")
    rows = np.concatenate([part.rows for part in parts])
    check_points(rows, [place for part in parts for place in part.places])
    return Data(*rows.T, name=name or parts[0].y_name or "y", x_name=parts[0].x_name or "x")


def by_observable(parts: Sequence[TableFile], any_names: bool) -> list[tuple[str, list[TableFile]]]:
    """Named groups. Files of one size each belong together if their names differ only in it; others stand alone.

    Where no size occurs twice, other numbers in the names may differ too, and with `any_names` anything.
    """
    sizes = [part.size for part in parts if part.size is not None]
    groups: dict[str | int, tuple[str, list[TableFile]]] = {}
    for index, part in enumerate(parts):
        if part.size is None:
            groups[index] = (part.path.stem, [part])
            continue
        name, found = _SIZE_IN_NAME.subn("", _stem(part.path))
        if len(set(sizes)) == len(sizes):
            name = "" if any_names else re.sub(r"[\d.]+", "", name)
        elif not found:
            name = re.sub(rf"(?<!\d)0*{part.size:.0f}(?!\d)", "", name)
        name = name.strip("_-=. ")
        groups.setdefault(name, (name, []))[1].append(part)
    return list(groups.values())


def _part(path: Path, columns: Sequence[str | int] | None, encoding: str | None, size: float | None) -> TableFile:
    table = read_text_table(path, encoding)
    chosen = choose_columns(table, columns, has_size=size is None)
    rows = np.array(table.numbers(chosen, _LABELS[-len(chosen) :]))
    places = [table.place(row) for row in table.rows]
    if len(chosen) == 3:
        rows = np.insert(rows, 0, size or _size_in_name(path, places[0]), axis=1)
        if len(rows) > 1 and np.all(rows[:, 1] == rows[0, 0]):
            raise InputError(f"{places[0]} starts with the size: a fit needs x, y and the error of y as well")
    header = table.header if columns is not None or has_known_titles(table) else None
    x_name, y_name = (header[column] if header else "" for column in chosen[-3:-1])
    return TableFile(path, rows, places, x_name, y_name)


def _size_in_name(path: Path, place: str) -> float:
    """From the file's name, or else its folder's."""
    for name in (_stem(path), path.parent.name):
        found = {float(size) for size in _SIZE_IN_NAME.findall(name)}
        if len(found) > 1:
            raise InputError(f"the name of {path} holds more than one size: give the right one with --sizes")
        if found:
            return found.pop()
    raise InputError(
        f"{place} has 3 columns: a fit needs four, L, x, y and the error of y. If each size has its own file, "
        "name them like order_L128.dat, or give their sizes with --sizes"
    )


def _stem(path: Path) -> str:
    """In order.L16, the size is no extension."""
    return path.name if re.search(r"\d", path.suffix) else path.stem
