"""Pairs of sites grouped by displacement, and Fourier sums over them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.lattice import Lattice
from jaxqmc.support.arrays import Floats, namespace


class Pairs:
    """The pairs of sites (i, j), grouped into the classes over which a correlation function is averaged.

    The pairs of a class have the same displacement R_j − R_i in cells. A correlation function has the shape `shape`,
    with an axis for each direction, on which negative indices are negative displacements. If the cell has several
    sites, two axes come first: the site of i within its cell, and that of j. On a graph, each pair is its own class.

    Attributes:
        lattice: The lattice.
        shape: The shape of a correlation function.
        index: The flat index of each pair's class, with the shape (N, N).
        sign: An (N, N) array that is −1 where the class's displacement leads from i to j across an antiperiodic
            edge, and +1 elsewhere. A Green's function must be multiplied by it before it is averaged. A product of
            two Green's functions needs no sign.
        counts: The number of pairs in each class.
        staggered: The sum of η_i η_j over each class, where η is the sublattice sign.
    """

    def __init__(self, lattice: Lattice) -> None:
        n = lattice.n_sites
        self.lattice = lattice
        first, second = np.indices((n, n))
        self.shape: tuple[int, ...] = (n, n)
        axes = [first, second]
        self.sign: Floats = np.ones((n, n))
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
        self.counts = self._sum(np.ones((n, n)))
        self.staggered = self._sum(np.outer(lattice.parity, lattice.parity))

    def _sum(self, matrix: NDArray[np.generic]) -> Floats:
        total = np.bincount(self.index.ravel(), matrix.astype(float).ravel(), math.prod(self.shape))
        return np.asarray(total, dtype=float).reshape(self.shape)

    def by_class(self, matrix: NDArray[Any], padding: float) -> NDArray[Any]:
        """Arrange the entries of an (N, N) matrix in one row for each class, and fill short rows with `padding`."""
        counts = self.counts.ravel().astype(int)
        rows = np.full((len(counts), counts.max()), padding, matrix.dtype)
        rows[np.arange(counts.max()) < counts[:, None]] = matrix.ravel()[np.argsort(self.index.ravel(), kind="stable")]
        return rows

    def average(self, matrix: Floats) -> Floats:
        """Average an (N, N) matrix over each class."""
        return self._sum(matrix) / self.counts

    def fourier(self, correlation: Floats, staggered: bool, fractions: list[Floats] | None = None) -> Floats:
        """Return the Fourier sum (1/N) Σ_ij cos(q·(r_j − r_i)) C_ij, with a factor η_i η_j inside it if `staggered`.

        The result has an axis for each direction a, and q = Σ_a f_a b_a with the reciprocal vectors b. The `fractions`
        f are by default those of the lattice. Any axes that `correlation` has in front of `shape` are kept.
        """
        lattice, xp = self.lattice, namespace(correlation)
        dimension, fractions = len(lattice.shape), fractions or lattice.fractions()
        terms: NDArray[np.inexact] = correlation * (self.staggered if staggered else self.counts)
        for steps, fraction in zip(lattice.steps, fractions, strict=True):
            terms = xp.tensordot(terms, np.exp(2j * np.pi * np.outer(steps, fraction)), axes=(-dimension, 0))
        if lattice.orbitals > 1:
            angles = lattice.basis @ lattice.reciprocal.T
            q = np.stack(np.meshgrid(*fractions, indexing="ij"))
            phase = np.exp(1j * np.tensordot(angles[None] - angles[:, None], q, 1))
            terms = (terms * phase).sum(axis=(-dimension - 2, -dimension - 1))
        return xp.real(terms) / lattice.n_sites


@lru_cache(maxsize=4)
def pairs_of(lattice: Lattice) -> Pairs:
    """Return the classes of a lattice's pairs. Those of the last few lattices are cached."""
    return Pairs(lattice)
