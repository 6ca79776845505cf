"""The mirror symmetries of a model, and the blocks into which they split a sector.

A *mirror* is a permutation of the sites that is its own inverse and leaves the Hamiltonian unchanged.
"""

from itertools import permutations

import numpy as np
from scipy import linalg, sparse

from jaxqmc.exact.fock import Indices, Sector
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats


def mirrors(model: Hubbard) -> tuple[list[Indices], Indices]:
    """A set of mirrors that commute with each other, and the group that they generate, with a row for each element.

    The search tries every permutation, which suits custom graphs and is quick up to eight sites.
    """
    hopping, interactions, parity = model.hopping_matrices(), model.site_interactions(), model.lattice.parity
    energies, sites = model.site_energies(), np.arange(len(parity))
    candidates = np.array(list(permutations(sites)))
    candidates = candidates[(np.take_along_axis(candidates, candidates, axis=1) == sites).all(axis=1)]
    generators, group = [], sites[None]
    for g in sorted(candidates, key=lambda g: int(np.sum(g == sites))):
        if (
            np.array_equal(hopping[:, g][:, :, g], hopping)
            and np.array_equal(interactions[g], interactions)
            and np.array_equal(energies[:, g], energies)
            and abs(parity[g] @ parity) == parity @ parity
            and np.array_equal(g[group], group[:, g])
            and not (group == g).all(axis=1).any()
        ):
            generators.append(g)
            group = np.vstack([group, g[group]])
    return generators, group


def distinct_pairs(group: Indices) -> tuple[Indices, Indices]:
    """Sort the pairs of sites into classes that the `group`, or exchanging i and j, maps onto each other.

    Returns:
        One pair of each class, with the shape (2, classes), and the class of each pair (i, j).
    """
    n = group.shape[1]
    codes = (group[:, :, None] * n + group[:, None, :]).min(axis=0)
    distinct, classes = np.unique(np.minimum(codes, codes.T), return_inverse=True)
    return np.array(np.divmod(distinct, n)), classes.reshape(n, n)


def diagonalise(sector: Sector, involutions: list[sparse.csr_array]) -> tuple[Floats, Floats]:
    """The energies and the states ψ[x, y, m] of a sector, which has the `involutions` as symmetries.

    They are sorted by falling |E|, so those that are most probable together with any images at −E come first.
    """
    hamiltonian = sector.hamiltonian()
    bases = blocks(hamiltonian.shape[0], involutions)
    solved = [linalg.eigh((basis.T @ hamiltonian @ basis).toarray(), driver="evd") for basis in bases]
    energies = np.concatenate([values for values, _ in solved])
    order = np.argsort(-np.abs(energies))
    vectors = linalg.block_diag(*(vectors for _, vectors in solved)).take(order, axis=1)
    return energies[order], (sparse.hstack(bases, format="csr") @ vectors).reshape(*sector.shape, -1)


def blocks(size: int, involutions: list[sparse.csr_array]) -> list[sparse.csc_array]:
    """An orthonormal basis, as columns, of each joint eigenspace of the `involutions`.

    Those are signed permutation matrices of the order `size` that commute and square to one.
    """
    bases = [sparse.eye_array(size, format="csc")]
    for involution in involutions:
        bases = [half for basis in bases for half in _halves(basis, involution) if half.shape[1]]
    return bases


def _halves(basis: sparse.csc_array, involution: sparse.csr_array) -> list[sparse.csc_array]:
    """Split the span of `basis` into the parts on which the involution is +1 and −1."""
    # Among the columns of `basis` the involution is again a signed permutation.
    image = sparse.csc_array(involution @ basis)
    action = sparse.coo_array(basis.T @ image)
    halves = []
    for side in (1, -1):
        fixed = (action.row == action.col) & (side * action.data > 0.5)
        columns = action.col[fixed | (action.row < action.col)]
        norms = np.where(np.isin(columns, action.col[fixed]), 2, np.sqrt(2))
        halves.append(sparse.csc_array((basis[:, columns] + side * image[:, columns]) * (1 / norms)))
    return halves
