"""A lattice from a list of bonds."""

import warnings
from collections.abc import Iterable, Iterator, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqmc.models.geometry import Lattice, check_count
from jaxqmc.models.sublattices import two_colour
from jaxqmc.support.arrays import Integers
from jaxqmc.support.errors import InputError, whole


def graph(bonds: ArrayLike | Iterable[Iterable[int]], n_sites: int | None = None) -> Lattice:
    """Build a lattice from the bonds of any graph.

    Any sublattices are found from the bonds. A graph has no positions or momenta, so its correlation functions
    are indexed by the two sites. A `UserWarning` points out two likely mistakes: a bond that is listed in both
    directions, and, unless `n_sites` is given, a site without a bond.

    Args:
        bonds: Pairs of site numbers, which count from 0. A pair that is listed twice is a double bond. The bonds
            keep their order, except that a Python `set` of pairs is sorted.
        n_sites: The number of sites. By default it is the highest site number plus one.

    Returns:
        The `Lattice`.

    Raises:
        InputError: If the bonds are not pairs of site numbers, or if one joins a site to itself.

    Example:
        >>> import jaxqmc
        >>> star = jaxqmc.graph([(0, 1), (0, 2), (0, 3)])
        >>> star.n_sites, star.parity.tolist()
        (4, [1, -1, -1, -1])
    """
    lattice = from_bonds(bonds, n_sites)
    for message in _likely_mistakes(lattice, n_sites_given=n_sites is not None):
        warnings.warn(message, stacklevel=2)
    return lattice


def from_bonds(bonds: object, n_sites: int | None) -> Lattice:
    """Build the same lattice as `graph`, but give no warnings. This is for bonds that are read from a result."""
    pairs = _pairs(bonds)
    count = int(pairs.max()) + 1 if n_sites is None else whole("n_sites", n_sites, 2)
    if pairs.min() < 0 or pairs.max() >= count:
        raise InputError(f"bonds must join sites numbered from 0 to {count - 1}")
    check_count(count)
    if len(loops := pairs[pairs[:, 0] == pairs[:, 1]]):
        raise InputError(f"the bond {tuple(loops[0].tolist())} joins a site to itself")
    parity = two_colour(pairs, count)
    hopping, crossings = np.ones((2, len(pairs))), np.zeros_like(pairs[:, :1])
    return Lattice(
        "graph", (count,), ("open",), pairs, parity, hopping, np.ones(count), np.zeros((2, count)), crossings
    )


def _pairs(bonds: Any) -> Integers:
    try:
        if not hasattr(bonds, "__array__"):
            rows = [sorted(pair) if isinstance(pair, Set) else list(pair) for pair in bonds]
            bonds = sorted(rows) if isinstance(bonds, Set) else rows
        pairs = np.array(bonds)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    numbers = pairs.dtype.kind in "iuf" and np.all(np.abs(pairs) < 2**53) and not np.any(pairs % 1)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or not numbers:
        raise InputError("bonds must be a non-empty list of pairs of whole site numbers")
    return pairs.astype(np.int64)


def _likely_mistakes(lattice: Lattice, n_sites_given: bool) -> Iterator[str]:
    lone = np.setdiff1d(np.arange(lattice.n_sites), lattice.bonds)
    if len(lone) and not n_sites_given:
        cause = "Are the sites numbered from 1, not from 0?" if lone[0] == 0 else "Is a number skipped?"
        yield f"site {lone[0]} has no bond, yet is one of {lattice.n_sites}. {cause} If that is meant, give n_sites."
    listed = set(map(tuple, lattice.bonds.tolist()))
    if both := sorted((i, j) for i, j in listed if i < j and (j, i) in listed):
        yield (
            f"{len(both)} bond(s), such as {both[0]}, are listed in both directions, which doubles their hopping. "
            "Do they come from a symmetric adjacency matrix? Take np.argwhere(np.triu(adjacency)). "
            "If a double bond is meant, list it twice in the same direction."
        )
