"""The directions of a lattice's bonds, and the one-body operators that live on bonds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.geometry import Lattice
from jaxqmc.support.arrays import Floats


def ends(lattice: Lattice) -> tuple[Floats, Floats]:
    """The position of each bond's first site, and the vector to its second, which may lead across an edge."""
    first, second = lattice.positions[lattice.bonds.T]
    return first, second - first + (lattice.crossings * lattice.shape) @ lattice.vectors


def hopping_operator(lattice: Lattice, amplitudes: NDArray[Any]) -> NDArray[Any]:
    """The matrix (2, N, 2, N) of Σ a c†_iσ c_jσ + h.c., given the amplitudes a with the shape (2, bonds)."""
    matrix = np.zeros((2, lattice.n_sites) * 2, amplitudes.dtype)
    for spin, own in enumerate(amplitudes):
        np.add.at(matrix[spin, :, spin], tuple(lattice.bonds.T), own)
    return np.asarray(matrix + matrix.conj().transpose(2, 3, 0, 1))
