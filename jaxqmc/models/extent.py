"""How far a lattice reaches and how it ends: its size and its boundary, as users spell them."""

from collections.abc import Sequence

import numpy as np

from jaxqmc.support.errors import InputError, one_of, whole

Size = int | str | Sequence[int]
Boundary = str | Sequence[str]

BOUNDARIES = ("periodic", "antiperiodic", "open")
_MAX_SITES = 200_000


def parse_size(name: str, dimension: int, size: Size) -> tuple[int, ...]:
    lengths: list[object]
    if isinstance(size, str):
        try:
            lengths = [int(part) for part in size.lower().replace("×", "x").split("x")]
        except ValueError:
            raise InputError(f"size must look like 8 or 4x3, not {size!r}") from None
    else:
        lengths = list(np.atleast_1d(np.array(size, dtype=object)))
    return tuple(whole("size", length) for length in lengths) * _repeats(name, dimension, f"size {size!r}", lengths)


def parse_boundary(name: str, dimension: int, boundary: Boundary) -> tuple[str, ...]:
    parts = boundary if isinstance(boundary, list | tuple) else str(boundary).split(",")
    words = tuple(one_of("boundary", str(part).strip().lower().replace("-", ""), BOUNDARIES) for part in parts)
    return words * _repeats(name, dimension, f"boundary {boundary!r}", words)


def check_count(n_sites: int) -> None:
    if n_sites < 2:
        raise InputError("the size is too small: a lattice needs at least two sites")
    if n_sites > _MAX_SITES:
        raise InputError(f"{n_sites} sites cannot fit in memory: every method stores matrices of that order")


def _repeats(name: str, dimension: int, what: str, given: Sequence[object]) -> int:
    """One value holds for every direction."""
    if len(given) not in (1, dimension):
        raise InputError(f"the lattice {name} has {dimension} direction(s), but {what} gives {len(given)}")
    return dimension // len(given)
