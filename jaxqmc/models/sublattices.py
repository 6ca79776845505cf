"""Finding the two sublattices from the bonds."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxqmc.models.cell import Bond, Cell
from jaxqmc.support.arrays import Integers


def two_colour(bonds: Integers, n_sites: int) -> Integers:
    """Give the sites signs that alternate along the bonds, with +1 on the lowest site of each connected part.

    If there are no such signs, since the bonds close a loop of odd length, every site gets 0.
    """
    edges = coo_array((np.ones(len(bonds)), tuple(bonds.T)), shape=(n_sites, n_sites)).tocsr()
    _, part = csgraph.connected_components(edges, directed=False)
    roots = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(edges, directed=False, indices=roots, unweighted=True, min_only=True)
    parity = 1 - 2 * (depth.astype(np.int64) % 2)
    return parity * int(np.all(parity[bonds[:, 0]] != parity[bonds[:, 1]]))


def pattern(cell: Cell, bonds: Sequence[Bond], periods: Integers) -> tuple[Integers, Integers] | None:
    """Find a division of the lattice into two sublattices that these bonds of the cell connect, or return None.

    It is a pair (m, s) such that the sign η = s_a (−1)^(m·R) of the site a in the cell R alternates along every bond.
    Here m has a 0 or a 1 for each direction, and s has a sign for each site of the cell. The signs must repeat after
    `periods` cells along each direction. An open direction has the period 0.
    """
    n = len(cell.sites)
    for m in itertools.product((0, 1), repeat=len(cell.vectors)):
        # The node n + a stands for the site a in a cell with m·R odd.
        edges = [(bond.start, bond.end + n * (np.dot(m, bond.step) % 2)) for bond in bonds]
        signs = two_colour(np.array([*edges, *((a, a + n) for a in range(n))]), 2 * n)
        if signs.any() and not np.any(periods * m % 2):
            return np.array(m), signs[:n]
    return None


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
