"""The eigenvalues that some vectors overlap with, and those overlaps, by the block Lanczos iteration."""

import numpy as np
from scipy import linalg, sparse

from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_DENSE = 500
"""Matrices up to this order are diagonalised in full."""
_DEPENDENT = 1e-7
"""A new direction shorter than this counts as linearly dependent and is dropped. The weights change by its square."""
_UNREACHED = 1e-20
"""A level whose squared overlaps add up to less than this has them only by rounding error, and is dropped."""
_CONVERGED = 1e-10
"""The iteration ends when the lowest level and the scaled resolvent change by less than this between two checks."""
_DISTANCES = np.array([1e-2, 1e-4])
"""Convergence is checked on the resolvent at these distances below the lowest level."""
_FIRST_CHECK = 32
"""The number of steps before the first check of convergence. Each later check comes after a quarter more."""
_MOST_LEVELS = 5000
"""The iteration gives up beyond this many Lanczos vectors, since each check diagonalises a matrix of that order."""


def reached(matrix: sparse.csr_array, vectors: Floats) -> tuple[Floats, Floats]:
    """The levels of a symmetric matrix that some vectors overlap with.

    The low levels are converged. Each of the others stands for several, as a node of a Gaussian quadrature does.

    Args:
        matrix: The matrix, scaled to a norm below one.
        vectors: Columns whose norms are about one.

    Returns:
        The ascending levels, and the overlaps with the axes (vector, level).

    Raises:
        InputError: If the levels lie too close together to converge.
    """
    if matrix.shape[0] <= _DENSE:
        levels, states = np.linalg.eigh(matrix.toarray())
        return _pruned(levels, vectors.T @ states)
    block, start = _orthonormal(vectors, [])
    if not len(start):
        return np.zeros(0), start.T
    before, coupling = block[:, :0], np.zeros((len(start), 0))
    diagonal: list[Floats] = []
    beside: list[Floats] = []
    check, last = _FIRST_CHECK, None
    while True:
        image = matrix @ block
        image -= before @ coupling.T
        diagonal.append(block.T @ image)
        image -= block @ diagonal[-1]
        before, (block, coupling) = block, _orthonormal(image, [before, block])
        if len(diagonal) == check or not len(coupling):
            levels, overlaps = _solved(diagonal, beside, start)
            resolvent = np.array([(overlaps * (x / (levels - levels[0] + x))) @ overlaps.T for x in _DISTANCES])
            if not len(coupling) or (
                last and max(np.abs(resolvent - last[0]).max(), abs(levels[0] - last[1])) < _CONVERGED
            ):
                return levels, overlaps
            if sum(map(len, diagonal)) > _MOST_LEVELS:
                raise InputError(
                    "the excited levels lie too close together for exact diagonalisation to part them: "
                    "use a less extreme U or hopping, or a finite temperature"
                )
            check, last = check + check // 4, (resolvent, levels[0])
        beside.append(coupling)


def _orthonormal(vectors: Floats, others: list[Floats]) -> tuple[Floats, Floats]:
    """Factorise `vectors` as QR, where Q has as few orthonormal columns as will do.

    The vectors must be nearly orthogonal to the bases in `others`, and Q is kept so.
    """
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    kept = squares > _DEPENDENT**2
    lengths, axes = np.sqrt(squares[kept]), axes[:, kept]
    basis, factor = vectors @ (axes / lengths), (axes * lengths).T
    if kept.any() and lengths[0] < 1e-2:
        # Scaling a short vector up has scaled its rounding errors up too.
        for other in others:
            basis -= other @ (other.T @ basis)
        basis, again = _orthonormal(basis, [])
        factor = again @ factor
    return basis, factor


def _solved(diagonal: list[Floats], beside: list[Floats], start: Floats) -> tuple[Floats, Floats]:
    """The levels and overlaps from the block tridiagonal matrix. `start` gives the vectors in its first block."""
    matrix, width = linalg.block_diag(*diagonal), len(start)
    if beside:
        lower = linalg.block_diag(*beside)
        matrix[width:, : lower.shape[1]] += lower
    levels, states = linalg.eigh(matrix, lower=True, driver="evd")
    return _pruned(levels, start.T @ states[:width])


def _pruned(levels: Floats, overlaps: Floats) -> tuple[Floats, Floats]:
    kept = np.sum(overlaps**2, axis=0) > _UNREACHED
    return levels[kept], overlaps[:, kept]
