"""Lattices that repeat a unit cell: a built-in one, or the user's."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.models import sublattices
from jaxqmc.models.built_in import CELLS
from jaxqmc.models.cell import Cell, evaluate
from jaxqmc.models.geometry import Lattice, check_count
from jaxqmc.support.errors import InputError, one_of, whole
from jaxqmc.support.files import PathLike
from jaxqmc.support.text import read_toml

__all__ = ["DIMENSIONS", "Lattice", "chain", "cubic", "honeycomb", "is_file", "named", "repeated", "square"]

Size = int | str | Sequence[int]
Boundary = str | Sequence[str]

BOUNDARIES = ("periodic", "antiperiodic", "open")
DIMENSIONS = {name: len(cell.vectors) for name, cell in CELLS.items()}


def chain(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """A ring, or with `boundary="open"` a chain, of `size` sites."""
    return named("chain", size, boundary)


def square(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """A square lattice; `size` is 8, (4, 3) or "4x3"."""
    return named("square", size, boundary)


def cubic(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """A simple cubic lattice; `size` is 4, (4, 4, 2) or "4x4x2"."""
    return named("cubic", size, boundary)


def honeycomb(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """A honeycomb lattice of `size` two-site cells along each direction: 2L² sites."""
    return named("honeycomb", size, boundary)


def named(
    cell: PathLike | Mapping[str, Any],
    size: Size,
    boundary: Boundary = "periodic",
    set: Mapping[str, float] | None = None,
) -> Lattice:
    """`size` copies of a unit cell: the name of a built-in one, a lattice file, or a dict with the keys of such a file.

    `boundary` is "periodic", "antiperiodic" or "open", or one for each direction, as in "periodic,open".
    `set` gives values to the cell's parameters.
    """
    if isinstance(cell, Mapping):
        return repeated("custom", Cell.from_dict(cell), size, boundary, set)
    if is_file(cell):
        path = Path(cell).expanduser()
        keys = read_toml(path, "a lattice file")
        try:
            own = Cell.from_dict(keys)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return repeated(path.stem, own, size, boundary, set)
    name = one_of("lattice", _spelling(cell), [*CELLS, "FILE.toml"])
    return repeated(name, CELLS[name], size, boundary, set)


def is_file(cell: object) -> bool:
    """Whether `named` takes this for a path. A built-in name comes before a file of that name."""
    if not isinstance(cell, str):
        return isinstance(cell, os.PathLike)
    return _spelling(cell) not in CELLS and ("." in cell or os.sep in cell or os.access(cell, os.R_OK))


def repeated(name: str, cell: Cell, size: Size, boundary: Boundary, chosen: Mapping[str, float] | None) -> Lattice:
    if not isinstance(chosen, Mapping | None):
        raise InputError(f"set must be a table of the lattice's parameters and their values, not {chosen!r}")
    values = cell.values(chosen or {})
    shape, edges = _parse_size(name, len(cell.vectors), size), _parse_boundary(name, len(cell.vectors), boundary)
    check_count(len(cell.sites) * math.prod(shape))
    closed, twisted = np.array(edges) != "open", np.array(edges) == "antiperiodic"
    fitting = [(m, signs) for m, signs in sublattices.patterns(cell) if not np.any(m * closed * shape % 2)]
    if not fitting:
        raise InputError(
            f"a periodic or antiperiodic {name} lattice with an odd size ({'x'.join(map(str, shape))}) is not "
            "bipartite: use even sizes or the open boundary"
        )
    alternation, signs = fitting[0]
    parity = np.outer(1 - 2 * (np.tensordot(alternation, np.indices(shape), 1) % 2), signs).ravel()

    sites, crossings = sublattices.repeat(cell, shape)
    kept = ~crossings[..., ~closed].any(axis=-1)
    if not kept.any():
        raise InputError("the size is too small: no bond fits inside the open boundary")
    factors = np.array([[evaluate(t, values) for t in (bond.t_up, bond.t_down)] for bond in cell.bonds])
    hopping = (factors.T[..., None] * (1 - 2 * (crossings @ twisted % 2)))[:, kept]

    strengths = [evaluate(site.U, values) for site in cell.sites]
    if min(strengths) < 0:
        raise InputError(
            f"U of the site {cell.sites[np.argmin(strengths)].name!r} is {min(strengths):g}, but it is a factor on the "
            "model's U and cannot be negative: interactions of both signs have a sign problem"
        )
    return Lattice(
        name=name,
        shape=shape,
        boundaries=edges,
        bonds=sites[kept],
        parity=parity,
        hopping=hopping,
        interaction=np.tile(strengths, math.prod(shape)),
        crossings=crossings[kept],
        cell=cell,
        parameters=values,
        alternation=tuple(alternation.tolist()),
        built_in=cell is CELLS.get(name),
    )


def _parse_size(name: str, dimension: int, size: Size) -> tuple[int, ...]:
    lengths: list[object]
    if isinstance(size, str):
        try:
            lengths = [int(part) for part in size.lower().replace("×", "x").split("x")]
        except ValueError:
            raise InputError(f"size must look like 8 or 4x3, not {size!r}") from None
    else:
        lengths = list(np.atleast_1d(np.array(size, dtype=object)))
    return tuple(whole("size", length) for length in lengths) * _repeats(name, dimension, f"size {size!r}", lengths)


def _parse_boundary(name: str, dimension: int, boundary: Boundary) -> tuple[str, ...]:
    parts = boundary if isinstance(boundary, list | tuple) else str(boundary).split(",")
    words = tuple(one_of("boundary", str(part).strip().lower().replace("-", ""), BOUNDARIES) for part in parts)
    return words * _repeats(name, dimension, f"boundary {boundary!r}", words)


def _repeats(name: str, dimension: int, what: str, given: Sequence[object]) -> int:
    """One value holds for every direction."""
    if len(given) not in (1, dimension):
        raise InputError(f"the lattice {name} has {dimension} direction(s), but {what} gives {len(given)}")
    return dimension // len(given)


def _spelling(name: object) -> object:
    return name.strip().lower().replace("_", "-") if isinstance(name, str) else name
