"""Pairs of sites grouped by displacement, and Fourier sums over them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.lattice import Lattice
from jaxqmc.support.arrays import Floats


class Pairs:
    """The classes of site pairs (i, j) over which a correlation function is averaged.

    An array of `shape` is indexed by the displacement R_j − R_i in cells, where negative indices are negative
    displacements. A cell of several sites adds two axes in front, the orbitals of i and j. A lattice
    without a cell is indexed by (i, j).
    """

    def __init__(self, lattice: Lattice) -> None:
        n = lattice.n_sites
        self.lattice = lattice
        first, second = np.indices((n, n))
        self.shape: tuple[int, ...] = (n, n)
        axes = [first, second]
        self.sign: Floats = np.ones((n, n))
        """(N, N) −1 where the displacement of a pair's class leads from i to j across an antiperiodic edge.

        A Green's function times this depends on the class alone. Products of two need no sign.
        """
        if lattice.has_cell:
            basis = lattice.orbitals
            cells = np.unravel_index(np.arange(n) // basis, lattice.shape)
            self.shape = tuple(map(len, lattice.steps))
            axes = [cell[second] - cell[first] for cell in cells]
            for axis, steps, edge in zip(axes, lattice.steps, lattice.boundaries, strict=True):
                if edge == "antiperiodic":
                    self.sign[steps[axis] != axis] *= -1
            if basis > 1:
                self.shape = (basis, basis, *self.shape)
                axes = [first % basis, second % basis, *axes]
        self.index: NDArray[np.int64] = np.asarray(np.ravel_multi_index(axes, self.shape, mode="wrap"))
        """(N, N) the flat index of each pair's class."""
        self.counts = self._sum(np.ones((n, n)))
        """The number of pairs in each class."""
        self.staggered = self._sum(np.outer(lattice.parity, lattice.parity))
        """The sum of η_i η_j in each class."""

    def _sum(self, matrix: NDArray[np.generic]) -> Floats:
        total = np.bincount(self.index.ravel(), matrix.astype(float).ravel(), math.prod(self.shape))
        return np.asarray(total, dtype=float).reshape(self.shape)

    def by_class(self, matrix: NDArray[Any], padding: float) -> NDArray[Any]:
        """The N² entries of a matrix, with a row for each class."""
        counts = self.counts.ravel().astype(int)
        rows = np.full((len(counts), counts.max()), padding, matrix.dtype)
        rows[np.arange(counts.max()) < counts[:, None]] = matrix.ravel()[np.argsort(self.index.ravel(), kind="stable")]
        return rows

    def average(self, matrix: Floats) -> Floats:
        """Average an (N, N) matrix over each class."""
        return self._sum(matrix) / self.counts

    def fourier(self, correlation: Floats, staggered: bool, fractions: list[Floats] | None = None) -> Floats:
        """(1/N) Σ_ij [η_i η_j] cos(q·(r_j − r_i)) C_ij at q = Σ_a f_a b_a, with an axis for each direction.

        The `fractions` f are by default the lattice's. Leading axes of `correlation` beyond `shape` are kept.
        """
        lattice = self.lattice
        dimension, fractions = len(lattice.shape), fractions or lattice.fractions()
        terms: NDArray[np.inexact] = correlation * (self.staggered if staggered else self.counts)
        for steps, fraction in zip(lattice.steps, fractions, strict=True):
            terms = np.tensordot(terms, np.exp(2j * np.pi * np.outer(steps, fraction)), axes=(-dimension, 0))
        if lattice.orbitals > 1:
            angles = lattice.basis @ lattice.reciprocal.T
            q = np.stack(np.meshgrid(*fractions, indexing="ij"))
            phase = np.exp(1j * np.tensordot(angles[None] - angles[:, None], q, 1))
            terms = (terms * phase).sum(axis=(-dimension - 2, -dimension - 1))
        return np.real(terms) / lattice.n_sites


@lru_cache(maxsize=4)
def pairs_of(lattice: Lattice) -> Pairs:
    return Pairs(lattice)
