"""Finding the two sublattices from the bonds. Every listed bond counts, even if its hopping is zero."""

import itertools

import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxqmc.models.cell import Cell
from jaxqmc.support.arrays import Integers
from jaxqmc.support.errors import InputError

_WIDEST_PATCH = 24
"""If a cell is not bipartite, a patch this many cells wide is searched for a bond to name in the error."""


def two_colour(bonds: Integers, n_sites: int) -> tuple[Integers, Integers]:
    """Give the sites signs that alternate along the bonds, with +1 on the lowest site of each connected part.

    Returns the signs, and the indices of the bonds that join equal signs. A bipartite graph has no such bond.
    """
    edges = coo_array((np.ones(len(bonds)), tuple(bonds.T)), shape=(n_sites, n_sites)).tocsr()
    _, part = csgraph.connected_components(edges, directed=False)
    roots = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(edges, directed=False, indices=roots, unweighted=True, min_only=True)
    parity = 1 - 2 * (depth.astype(np.int64) % 2)
    return parity, np.flatnonzero(parity[bonds[:, 0]] == parity[bonds[:, 1]])


def patterns(cell: Cell) -> list[tuple[Integers, Integers]]:
    """Find the ways in which the infinite lattice divides into two sublattices.

    Each is a pair (m, s) such that the sign η = s_a (−1)^(m·R) of the site a in the cell R alternates along every
    bond. Here m has a 0 or a 1 for each direction, and s has a sign for each site of the cell. A connected bipartite
    lattice has exactly one such pair, since a translation either keeps or exchanges its sublattices.
    """
    n = len(cell.sites)
    found = []
    for m in itertools.product((0, 1), repeat=len(cell.vectors)):
        # The node n + a stands for the site a in a cell with m·R odd.
        edges = [(bond.start, bond.end + n * (np.dot(m, bond.step) % 2)) for bond in cell.bonds]
        signs, clashes = two_colour(np.array([*edges, *((a, a + n) for a in range(n))]), 2 * n)
        if not len(clashes):
            found.append((np.array(m), signs[:n]))
    if not found:
        raise InputError(_cause(cell))
    return found


def repeat(cell: Cell, shape: tuple[int, ...]) -> tuple[Integers, Integers]:
    """Repeat the bonds of a cell over a torus of `shape` cells.

    Returns the two sites of each bond, as (bonds of the cell, cells, 2), and how often it crosses each edge of the
    torus, as (bonds of the cell, cells, directions).
    """
    cells = np.indices(shape).reshape(len(shape), -1).T
    sites, crossings = [], []
    for bond in cell.bonds:
        crossed, target = np.divmod(cells + bond.step, shape)
        ends = np.column_stack([np.arange(len(cells)), np.ravel_multi_index(tuple(target.T), shape)])
        sites.append(len(cell.sites) * ends + [bond.start, bond.end])
        crossings.append(crossed)
    return np.array(sites), np.array(crossings)


def _cause(cell: Cell) -> str:
    """Explain why a cell is not bipartite, if possible by the first bond that closes a loop of odd length."""
    shape = (_WIDEST_PATCH,) * len(cell.vectors)
    sites, crossings = repeat(cell, shape)
    for last in range(1, len(sites) + 1):
        inside = sites[:last][~crossings[:last].any(axis=-1)]
        if len(two_colour(inside, sites.shape[1] * len(cell.sites))[1]):
            return f"the cell is not bipartite: {cell.label(last - 1)} closes a loop of odd length"
    return (
        "the cell is not bipartite as it stands: its bonds form separate lattices, whose sublattices do not "
        "repeat or alternate together from cell to cell. Connect them, or use a larger cell"
    )
