"""Pairs of sites grouped by displacement, and Fourier sums over them."""

import math
from functools import lru_cache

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
        if lattice.has_cell:
            basis = lattice.orbitals
            cells = np.unravel_index(np.arange(n) // basis, lattice.shape)
            self.shape = tuple(m if lattice.periodic else 2 * m - 1 for m in lattice.shape)
            axes = [cell[second] - cell[first] for cell in cells]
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

    def average(self, matrix: Floats) -> Floats:
        """Average an (N, N) matrix over each class."""
        return self._sum(matrix) / self.counts

    def fourier(self, correlation: Floats, staggered: bool) -> Floats:
        """(1/N) Σ_ij [η_i η_j] cos(q·(r_j − r_i)) C_ij at q = Σ_a n_a b_a / L_a, indexed by n.

        Leading axes of `correlation` beyond `shape` are kept.
        """
        lattice = self.lattice
        dimension = len(lattice.shape)
        terms: NDArray[np.inexact] = correlation * (self.staggered if staggered else self.counts)
        for length, extent in zip(lattice.shape, self.shape[-dimension:], strict=True):
            phase = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(extent, 1 / extent), np.fft.fftfreq(length)))
            terms = np.tensordot(terms, phase, axes=(-dimension, 0))
        if lattice.offsets is not None and lattice.orbitals > 1:
            q = np.stack(np.meshgrid(*map(np.fft.fftfreq, lattice.shape), indexing="ij"))
            phase = np.exp(2j * np.pi * np.tensordot(lattice.offsets[None] - lattice.offsets[:, None], q, 1))
            terms = (terms * phase).sum(axis=(-dimension - 2, -dimension - 1))
        return np.real(terms) / lattice.n_sites


@lru_cache(maxsize=4)
def pairs_of(lattice: Lattice) -> Pairs:
    return Pairs(lattice)
