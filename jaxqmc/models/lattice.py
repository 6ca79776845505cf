"""Lattices that repeat a unit cell, built-in or the user's, with their sizes and boundaries as users spell them."""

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
"""This gives the number of directions of each built-in lattice, by its name."""


def chain(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """Build a one-dimensional lattice: a ring, or a chain with two ends.

    Args:
        size: The number of sites. A ring of odd size is not bipartite, and so is never half filled by symmetry.
        boundary: "periodic", "antiperiodic" or "open".

    Returns:
        The `Lattice`.

    Raises:
        InputError: If the size or the boundary is not valid.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.chain(4)
        Lattice(chain 4, periodic, 4 sites)
        >>> jaxqmc.chain(3, "open").bonds.tolist()
        [[0, 1], [1, 2]]
    """
    return named("chain", size, boundary)


def square(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """Build a square lattice.

    Args:
        size: The number of sites along each direction: 8 for 8 × 8, or (4, 2) or "4x2" for a rectangle. The
            lattice is bipartite if it is even along each direction that is not open.
        boundary: "periodic", "antiperiodic" or "open", or one for each direction, as in "periodic,open".

    Returns:
        The `Lattice`. The site at (x, y) has the number x L₂ + y, where L₂ is the second length.

    Raises:
        InputError: If the size or the boundary is not valid.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.square(4)
        Lattice(square 4, periodic, 16 sites)
        >>> jaxqmc.square("4x3", "periodic,open")
        Lattice(square 4x3, periodic,open, 12 sites)
    """
    return named("square", size, boundary)


def cubic(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """Build a simple cubic lattice.

    Args:
        size: The number of sites along each direction: 4 for 4 × 4 × 4, or (4, 4, 2) or "4x4x2". The lattice is
            bipartite if it is even along each direction that is not open.
        boundary: "periodic", "antiperiodic" or "open", or one for each direction, as in "periodic,periodic,open".

    Returns:
        The `Lattice`.

    Raises:
        InputError: If the size or the boundary is not valid.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.cubic(4)
        Lattice(cubic 4, periodic, 64 sites)
    """
    return named("cubic", size, boundary)


def honeycomb(size: Size, boundary: Boundary = "periodic") -> Lattice:
    """Build a honeycomb lattice, which has two sites in each unit cell.

    The primitive vectors are (1, 0) and (½, √3/2). The site A of a cell is at its origin, and B at (½, √3/6).

    Args:
        size: The number of cells along each direction, even or odd: 6 for 6 × 6, or (6, 3) or "6x3". With a
            periodic boundary, the Dirac points are among the momenta if both numbers are multiples of 3.
        boundary: "periodic", "antiperiodic" or "open", or one for each direction, as in "periodic,open".

    Returns:
        The `Lattice`, with 2L² sites for the size L.

    Raises:
        InputError: If the size or the boundary is not valid.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.honeycomb(3)
        Lattice(honeycomb 3, periodic, 18 sites)
    """
    return named("honeycomb", size, boundary)


def named(
    cell: PathLike | Mapping[str, Any],
    size: Size,
    boundary: Boundary = "periodic",
    set: Mapping[str, float] | None = None,
) -> Lattice:
    """Build a lattice by repeating a unit cell, which is either built in or your own.

    Args:
        cell: The name of a built-in cell, the path of a lattice file in TOML, or a dictionary with the keys of such
            a file. The built-in cells are "chain", "square", "cubic", "triangular", "honeycomb", "pi-flux", "lieb"
            and "bilayer". The keys are `vectors`, `sites`, `bonds` and optionally `parameters`, as
            docs/reference/models.md describes.
        size: The number of cells along each direction: one number for all, or one for each, as in (4, 2) or "4x2".
        boundary: "periodic", "antiperiodic" or "open", or one for each direction, as in "periodic,open".
        set: Values for the cell's named parameters, in place of their defaults.

    Returns:
        The `Lattice`.

    Raises:
        InputError: If the cell is unknown, cannot be read or is malformed, or if the size, the boundary or a
            parameter is not valid.

    Example:
        >>> import jaxqmc
        >>> jaxqmc.lattice("bilayer", 4, set={"t_perp": 1.5})
        Lattice(bilayer 4, periodic, 32 sites, t_perp=1.5)

        This is a chain whose bonds are alternately strong and weak:

        >>> cell = {
        ...     "vectors": [[2.0]],
        ...     "sites": [{"name": "a", "position": [0.0]}, {"name": "b", "position": [1.0]}],
        ...     "bonds": [{"from": "a", "to": "b"}, {"from": "b", "to": "a", "cell": [1], "t": 0.5}],
        ... }
        >>> jaxqmc.lattice(cell, 3)
        Lattice(custom 3, periodic, 6 sites)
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
    """Whether `named` takes `cell` for a path. A built-in name has precedence over a file of the same name."""
    if not isinstance(cell, str):
        return isinstance(cell, os.PathLike)
    return _spelling(cell) not in CELLS and ("." in cell or os.sep in cell or os.access(cell, os.R_OK))


def repeated(name: str, cell: Cell, size: Size, boundary: Boundary, chosen: Mapping[str, float] | None) -> Lattice:
    """Repeat a checked cell to the given size, with the `chosen` values of its parameters."""
    if not isinstance(chosen, Mapping | None):
        raise InputError(f"set must be a table of the lattice's parameters and their values, not {chosen!r}")
    values = cell.values(chosen or {})
    shape, edges = _parse_size(name, len(cell.vectors), size), _parse_boundary(name, len(cell.vectors), boundary)
    check_count(len(cell.sites) * math.prod(shape))
    closed, twisted = np.array(edges) != "open", np.array(edges) == "antiperiodic"
    sites, crossings = sublattices.repeat(cell, shape)
    kept = ~crossings[..., ~closed].any(axis=-1)
    if not kept.any():
        raise InputError("the size is too small: no bond fits inside the open boundary")
    if (loops := np.flatnonzero((kept & (sites[..., 0] == sites[..., 1])).any(axis=1))).size:
        raise InputError(
            f"the size is too small: {cell.label(loops[0])} would lead around the lattice and back to its own site. "
            "Use a larger size, or the open boundary in that direction"
        )
    factors = np.array([[evaluate(t, values) for t in (bond.t_up, bond.t_down)] for bond in cell.bonds])
    hopping = (factors.T[..., None] * (1 - 2 * (crossings @ twisted % 2)))[:, kept]

    # A bond without hopping still says which sites are neighbours, unless that would rule out any sublattices.
    periods, hopping_bonds = closed * shape, [x for x, t in zip(cell.bonds, factors, strict=True) if t.any()]
    pattern = sublattices.pattern(cell, cell.bonds, periods) or sublattices.pattern(cell, hopping_bonds, periods)
    alternation, signs = pattern or (np.zeros(len(shape), int), np.zeros(len(cell.sites), int))
    parity = np.outer(1 - 2 * (np.tensordot(alternation, np.indices(shape), 1) % 2), signs).ravel()

    energies = np.array([[evaluate(x, values) for x in (site.energy_up, site.energy_down)] for site in cell.sites])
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
        energies=np.tile(energies.T, math.prod(shape)),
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
    """Return how often to repeat the `given` values. A single value holds for every direction."""
    if len(given) not in (1, dimension):
        raise InputError(f"the lattice {name} has {dimension} direction(s), but {what} gives {len(given)}")
    return dimension // len(given)


def _spelling(name: object) -> object:
    return name.strip().lower().replace("_", "-") if isinstance(name, str) else name
