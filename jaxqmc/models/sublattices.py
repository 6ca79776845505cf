"""The two sublattices, found from the bonds. Every listed bond counts, whatever its hopping."""

import itertools

import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxqmc.models.cell import Cell
from jaxqmc.support.arrays import Integers
from jaxqmc.support.errors import InputError

_WIDEST_PATCH = 24


def two_colour(bonds: Integers, n_sites: int) -> tuple[Integers, Integers]:
    """Signs that alternate along the bonds, +1 on the lowest site of each connected part, and the bonds that fail."""
    edges = coo_array((np.ones(len(bonds)), tuple(bonds.T)), shape=(n_sites, n_sites)).tocsr()
    _, part = csgraph.connected_components(edges, directed=False)
    roots = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(edges, directed=False, indices=roots, unweighted=True, min_only=True)
    parity = 1 - 2 * (depth.astype(np.int64) % 2)
    return parity, np.flatnonzero(parity[bonds[:, 0]] == parity[bonds[:, 1]])


def patterns(cell: Cell) -> list[tuple[Integers, Integers]]:
    """Each m of zeros and ones, with signs s, such that η = s_a (−1)^(m·R) alternates along every bond.

    A connected bipartite lattice has exactly one, since a translation keeps or exchanges its sublattices.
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
    """For each bond of the cell and each cell: its two sites on the torus, and how often it crosses each edge."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    sites, crossings = [], []
    for bond in cell.bonds:
        crossed, target = np.divmod(cells + bond.step, shape)
        ends = np.column_stack([np.arange(len(cells)), np.ravel_multi_index(tuple(target.T), shape)])
        sites.append(len(cell.sites) * ends + [bond.start, bond.end])
        crossings.append(crossed)
    return np.array(sites), np.array(crossings)


def _cause(cell: Cell) -> str:
    """Name the first bond with which an open patch has a loop of odd length."""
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
