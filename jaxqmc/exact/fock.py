"""The occupation basis at fixed particle numbers, the Hamiltonian in it, and its symmetries.

A state is an array ψ[x, y] over the configurations x of the up and y of the down spins.
"""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxqmc.model import Hubbard
from jaxqmc.pairs import Floats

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

    def create(self, i: int) -> tuple[Indices, Indices, Floats]:
        """c†_i as sources, targets among the configurations with one more particle, and signs."""
        source = np.flatnonzero(1 - self.occupied[:, i])
        larger = species(self.n_sites, self.count + 1)
        return source, np.searchsorted(larger.codes, self.codes[source] | 1 << i), self._string[source, i]

    def hop(self, i: int, j: int) -> tuple[Indices, Indices, Floats]:
        """c†_i c_j for i ≠ j as sources, targets and signs."""
        source = np.flatnonzero(self.occupied[:, j] > self.occupied[:, i])
        target = np.searchsorted(self.codes, self.codes[source] ^ (1 << i | 1 << j))
        return source, target, self._string[source, j] * self._string[target, i]

    def kinetic(self, hopping: Floats) -> sparse.csr_array:
        matrix = np.zeros((len(self), len(self)))
        for i, j in np.argwhere(hopping):
            source, target, sign = self.hop(i, j)
            matrix[target, source] = hopping[i, j] * sign
        return sparse.csr_array(matrix)

    def gauge(self, signs: Indices) -> Floats:
        """The factor that c†_i → signs_i c†_i gives each configuration."""
        return np.prod(np.where(self.occupied, signs, 1.0), axis=1)

    def hole_signs(self) -> Floats:
        """The factor with which c†_i ↔ c_i takes each configuration to its complement."""
        return self.gauge((-1) ** np.arange(self.n_sites))


@cache
def species(n_sites: int, count: int) -> Species:
    return Species(n_sites, count)


class Sector:
    """The states with `n_up` and `n_down` particles."""

    def __init__(self, model: Hubbard, n_up: int, n_down: int) -> None:
        self.parity = model.lattice.parity
        self.up, self.down = (species(len(self.parity), count) for count in (n_up, n_down))
        self.shape = (len(self.up), len(self.down))
        hopping = model.hopping_matrices()
        self.kinetic = (self.up.kinetic(hopping[0]), self.down.kinetic(hopping[1]))
        self.interaction = model.U * (self.up.occupied - 0.5) @ (self.down.occupied - 0.5).T

    def hamiltonian(self) -> sparse.csr_array:
        return sparse.csr_array(
            sparse.kronsum(self.kinetic[1], self.kinetic[0]) + sparse.diags_array(self.interaction.ravel())
        )

    def particle_hole(self) -> Floats:
        """Signs s such that ψ → (sψ)[::-1, ::-1] exchanges particles and holes of both spins. H is unchanged."""
        return np.outer(*(spin.hole_signs() * spin.gauge(self.parity) for spin in (self.up, self.down)))

    def chiral(self, spin: int) -> Floats:
        """Signs s such that ψ → flip(sψ, spin) exchanges particles and holes of one spin, and H → −H."""
        if spin == 0:
            return np.outer(self.up.hole_signs(), self.down.gauge(self.parity))
        return np.outer(self.up.gauge(self.parity), self.down.hole_signs())


def halves(signs: Floats, axes: tuple[int, ...]) -> list[sparse.csr_array]:
    """Orthonormal columns that span the even and the odd states of the involution ψ → flip(signs ψ, axes)."""
    index = np.arange(signs.size)
    image = np.flip(index.reshape(signs.shape), axes).ravel()
    first = index[index < image]
    identity = sparse.eye_array(signs.size, format="csc")
    mirrored = identity[:, image[first]] * signs.ravel()[first]
    return [sparse.csr_array(identity[:, first] + side * mirrored) / np.sqrt(2) for side in (1, -1)]
