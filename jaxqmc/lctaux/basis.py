"""The eigenbasis of the hopping matrix K, in which the sampler works, and the trial state of the projector.

K only connects the two sublattices. So its singular value decomposition gives each spin h pairs of orbitals with K
p_m = σ_m q_m, where p_m lies on the sites with D = +1 and q_m on those with D = −1. The metric D is the sublattice sign
η for ↑, and −η for ↓. The eigenmodes are (p_m + q_m)/√2 with the energy σ_m, followed by (p_m − q_m)/√2 with −σ_m.
Where the sublattices differ in size, the smaller one is padded with isolated orbitals, which never meet a vertex.
"""

from typing import NamedTuple

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.support.arrays import Floats


class Basis(NamedTuple):
    modes: Floats
    """The amplitude of each mode on each site, by spin, with the shape (2, N, 2h)."""
    energies: Floats
    """The energies of the modes, by spin, with the shape (2, 2h)."""
    trial: Floats
    """The trial state, as the (2h, 2h) matrix S₀ that maps an orbital's amplitudes on the q to those on the p."""


def half_size(model: Hubbard) -> int:
    """The number h of sites in the larger sublattice."""
    parity = model.lattice.parity
    return int(len(parity) + abs(parity.sum())) // 2


def eigenbasis(model: Hubbard) -> Basis:
    """Diagonalise the hopping, and choose a free ground state as the trial state.

    The trial state's orbitals are the columns of (S₀; 1)/√2, with the rows that have D = +1 first, and

        S₀ = −K₊₋ (K₊₋ᵀ K₊₋)^(−1/2).

    This is equation (7) of docs/reference/theory.md. Between the p and the q, S₀ is −1 except among the levels of zero
    energy. There a fixed weak disorder of the bonds selects it.
    """
    parity, h = model.lattice.parity, half_size(model)
    on_a, on_b = np.flatnonzero(parity > 0), np.flatnonzero(parity < 0)
    modes, energies, trial = np.zeros((2, len(parity), 2 * h)), np.zeros((2, 2 * h)), np.zeros((2 * h, 2 * h))
    noise = np.random.default_rng(0).standard_normal((len(parity), len(parity)))
    noise += noise.T
    lifting = _lifting(model, noise)
    for spin, hopping in enumerate(model.hopping_matrices()):
        plus, minus = (on_a, on_b) if spin == 0 else (on_b, on_a)
        p, levels, q_transposed = np.linalg.svd(_padded(hopping, plus, minus, h))
        q = q_transposed.T
        modes[spin, plus] = np.hstack([p, p])[: len(plus)] / np.sqrt(2)
        modes[spin, minus] = np.hstack([q, -q])[: len(minus)] / np.sqrt(2)
        energies[spin] = np.concatenate([levels, -levels])
        # The levels that the hopping leaves degenerate are filled as a perturbation of it would fill them.
        filled = -np.eye(h)
        if (zero := levels <= DEGENERATE * levels[0]).any():
            changes = [p[:, zero].T @ _padded(x, plus, minus, h) @ q[:, zero] for x in (lifting[spin], noise)]
            filled[np.ix_(zero, zero)] = -_polar(*changes)
        trial[spin * h : (spin + 1) * h, spin * h : (spin + 1) * h] = filled
    return Basis(modes, energies, trial)


def _padded(matrix: Floats, rows: np.ndarray, columns: np.ndarray, size: int) -> Floats:
    block = np.zeros((size, size))
    block[: len(rows), : len(columns)] = matrix[np.ix_(rows, columns)]
    return block


def _polar(matrix: Floats, fallback: Floats) -> Floats:
    """The orthogonal factor in the polar decomposition of `matrix`.

    On the null space of a singular matrix that factor is arbitrary. There `fallback` decides it, so that it does not
    depend on LAPACK's rounding.
    """
    left, values, right = np.linalg.svd(matrix)
    if (null := values <= DEGENERATE * max(values[0], 1e-3)).any():
        first, _, second = np.linalg.svd(left[:, null].T @ fallback @ right[null].T)
        left[:, null] = left[:, null] @ first @ second
    return left @ right


def _lifting(model: Hubbard, noise: Floats) -> list[Floats]:
    """The perturbation that lifts the degeneracy: each spin's hopping, with a fixed 1% disorder that both share.

    A spin that does not hop borrows the other's hopping, so that each of its configurations has a fair share of the
    trial state.
    """
    hopping = model.hopping_matrices()
    fallback = hopping.sum(axis=0) if hopping.any() else Hubbard(model.lattice, 0).hopping_matrices()[0]
    return [(matrix if matrix.any() else fallback) * (1 + 0.01 * noise) for matrix in hopping]
