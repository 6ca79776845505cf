"""The occupation basis at fixed particle numbers, the Hamiltonian in it, and its symmetries.

A state is an array ψ[x, y] over the configurations x of the ↑ and y of the ↓ fermions. A last axis m, where there is
one, runs over several states. With the hopping K, the Hamiltonian is

    H = Σ_ijσ K_ijσ c†_iσ c_jσ + Σ_i U_i (n_i↑ − ½)(n_i↓ − ½) + Σ_iσ ε_iσ n_iσ.

The terms in μ and h are left out, since they are constant at fixed particle numbers.
"""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats

Indices = NDArray[np.int64]


class Species:
    """The configurations of `count` fermions of one spin, in ascending order of their bit patterns.

    Reversing that order exchanges particles and holes.
    """

    def __init__(self, n_sites: int, count: int) -> None:
        self.n_sites, self.count = n_sites, count
        self.codes = np.sort([sum(1 << i for i in sites) for sites in combinations(range(n_sites), count)])
        self.occupied: Indices = self.codes[:, None] >> np.arange(n_sites) & 1
        self._string = 1.0 - 2 * ((np.cumsum(self.occupied, axis=1) - self.occupied) % 2)

    def __len__(self) -> int:
        return len(self.codes)

    def changed(self, by: int) -> "Species":
        """The configurations with `by` more particles."""
        return species(self.n_sites, self.count + by)

    def create(self, i: int) -> tuple[Indices, Indices, Floats]:
        """The nonzero elements of c†_i: their sources, their targets with one more particle, and their signs."""
        source = np.flatnonzero(1 - self.occupied[:, i])
        return source, np.searchsorted(self.changed(1).codes, self.codes[source] | 1 << i), self._string[source, i]

    def hop(self, i: int, j: int) -> tuple[Indices, Indices, Floats]:
        """The nonzero elements of c†_i c_j for i ≠ j: their sources, targets and signs."""
        source = np.flatnonzero(self.occupied[:, j] > self.occupied[:, i])
        target = np.searchsorted(self.codes, self.codes[source] ^ (1 << i | 1 << j))
        return source, target, self._string[source, j] * self._string[target, i]

    def kinetic(self, hopping: Floats) -> sparse.csr_array:
        """The matrix of Σ_ij hopping_ij c†_i c_j."""
        matrix = np.zeros((len(self), len(self)))
        for i, j in np.argwhere(hopping):
            source, target, sign = self.hop(i, j)
            matrix[target, source] = hopping[i, j] * sign
        return sparse.csr_array(matrix)

    def permuted(self, sites: Indices) -> tuple[Indices, Floats]:
        """The configuration to which c†_i → c†_sites[i] takes each one, and the sign that it gains."""
        crossings = np.sum((self.occupied @ np.triu(np.greater.outer(sites, sites))) * self.occupied, axis=1)
        return np.searchsorted(self.codes, self.occupied @ (1 << sites)), (-1.0) ** crossings

    def gauge(self, signs: Indices) -> Floats:
        """The factor that c†_i → signs_i c†_i gives each configuration."""
        return np.prod(np.where(self.occupied, signs, 1.0), axis=1)

    def hole_signs(self) -> Floats:
        """The factor with which c†_i ↔ c_i takes each configuration to its complement."""
        return self.gauge((-1) ** np.arange(self.n_sites))


@cache
def species(n_sites: int, count: int) -> Species:
    """A `Species`, built once for each size and shared."""
    return Species(n_sites, count)


class Sector:
    """The states with `n_up` and `n_down` particles."""

    def __init__(self, model: Hubbard, n_up: int, n_down: int) -> None:
        self.parity = model.lattice.parity
        self.up, self.down = (species(len(self.parity), count) for count in (n_up, n_down))
        self.shape = (len(self.up), len(self.down))
        hopping = model.hopping_matrices()
        self.kinetic = (self.up.kinetic(hopping[0]), self.down.kinetic(hopping[1]))
        self.interaction = model.site_interactions() * (self.up.occupied - 0.5) @ (self.down.occupied - 0.5).T
        up, down = model.site_energies()
        self._potential = np.add.outer(self.up.occupied @ up, self.down.occupied @ down)

    def hamiltonian(self) -> sparse.csr_array:
        """H as a matrix that acts on the flattened ψ[x, y]."""
        diagonal = sparse.diags_array((self.interaction + self._potential).ravel())
        return sparse.csr_array(sparse.kronsum(self.kinetic[1], self.kinetic[0]) + diagonal)

    def particle_hole(self) -> sparse.csr_array:
        """The exchange of particles and holes of both spins, at N↑ = N↓ = N/2. It commutes with H."""
        signs = np.outer(*(spin.hole_signs() * spin.gauge(self.parity) for spin in (self.up, self.down)))
        return _signed_permutation(np.arange(signs.size)[::-1], signs)

    def permutation(self, sites: Indices) -> sparse.csr_array:
        """The operator that moves every particle from i to sites[i]."""
        (up, up_signs), (down, down_signs) = self.up.permuted(sites), self.down.permuted(sites)
        return _signed_permutation(np.add.outer(up * len(down), down), np.outer(up_signs, down_signs))

    def chiral(self, spin: int) -> Floats:
        """The signs s for which ψ → np.flip(s ψ, spin) takes an eigenstate at the energy E to one at −E.

        The map exchanges the particles and holes of `spin`, and changes the sign of the other spin's hopping.
        """
        if spin == 0:
            return np.outer(self.up.hole_signs(), self.down.gauge(self.parity))
        return np.outer(self.up.gauge(self.parity), self.down.hole_signs())


def _signed_permutation(target: Indices, signs: Floats) -> sparse.csr_array:
    return sparse.csr_array((signs.ravel(), (target.ravel(), np.arange(target.size))))
