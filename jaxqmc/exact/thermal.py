"""The grand canonical ensemble, from every eigenstate.

Exchanging particles and holes of one spin turns H into −H, so only the sectors with N↑, N↓ ≤ N/2 are
diagonalised. Each of their states stands for four: two at the energy E and two at −E.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from jaxqmc.exact.fock import Sector, halves, species
from jaxqmc.exact.measure import Tally
from jaxqmc.model import Hubbard
from jaxqmc.pairs import Floats

_NEGLIGIBLE = 1e-16
"""States of a smaller probability are left out: at most 4⁸ of them, so less than 1e-11 in all."""
_CHUNK = 256

Eigenpairs = tuple[Floats, Floats]
"""Energies, and the states as ψ[x, y, m]."""


class Ensemble:
    def __init__(self, model: Hubbard, beta: float) -> None:
        self.model, self.beta = model, beta
        self.n = model.lattice.n_sites
        self._sectors = {
            (a, b): _diagonalise(Sector(model, a, b)) for a, b in product(range(self.n // 2 + 1), repeat=2)
        }
        levels = np.concatenate([self._energies(*counts) for counts in product(range(self.n + 1), repeat=2)])
        self._lowest = levels.min()
        self._log_z = np.log(np.exp(-beta * (levels - self._lowest)).sum())
        self.free_energy = (self._lowest - self._log_z / beta) / self.n
        self.entropy = (self._log_z + beta * self._weights(levels) @ (levels - self._lowest)) / self.n

    def _weights(self, energies: Floats) -> Floats:
        return np.exp(-self.beta * (energies - self._lowest) - self._log_z)

    def _energies(self, a: int, b: int) -> Floats:
        sign = -1 if (2 * a > self.n) != (2 * b > self.n) else 1
        return sign * self._sectors[min(a, self.n - a), min(b, self.n - b)][0]

    def _states(self, a: int, b: int, which: NDArray[np.intp] | slice = slice(None)) -> Floats:
        if (a, b) in self._sectors:
            return self._sectors[a, b][1][..., which]
        spin, mirror = (0, (self.n - a, b)) if 2 * a > self.n else (1, (a, self.n - b))
        signs = Sector(self.model, *mirror).chiral(spin)
        return np.flip(signs[..., None] * self._states(*mirror, which), spin)

    def tally(self) -> Tally:
        tally = Tally(self.model)
        for counts in product(range(self.n + 1), repeat=2):
            image = (self.n - counts[0], self.n - counts[1])
            if counts <= image:
                sector, weights = Sector(self.model, *counts), self._weights(self._energies(*counts))
                kept = np.flatnonzero(weights > _NEGLIGIBLE)
                for start in range(0, len(kept), _CHUNK):
                    which = kept[start : start + _CHUNK]
                    scale = np.sqrt(weights[which] * (1 if counts == image else 2))
                    tally.add(sector, self._states(*counts, which) * scale)
        return tally

    def green(self, spin: int, omega: Floats) -> NDArray[np.complex128]:
        """G_ij(iω) = Σ_mn (w_m + w_n) ⟨m|c_i|n⟩⟨n|c†_j|m⟩ / (iω − Δ) with Δ = E_n − E_m, as (ω, i, j).

        With its mirror images a term is −2iω/(ω² + Δ²) within a sublattice and −2Δ/(ω² + Δ²) between the two.
        """
        first, second = np.triu_indices(self.n)
        across = self.model.lattice.parity[first] != self.model.lattice.parity[second]
        sums = np.zeros((len(omega), len(first)))
        for count, other in product(range((self.n + 1) // 2), range(self.n // 2 + 1)):
            share = (0.5 if 2 * count + 1 == self.n else 1) * (0.5 if 2 * other == self.n else 1)
            counts = [(other, c) if spin else (c, other) for c in (count, count + 1)]
            fewer, more = ((self._energies(*c), self._states(*c).swapaxes(0, spin)) for c in counts)
            sums += share * self._lehmann(count, fewer, more, omega, across)
        green = np.empty((len(omega), self.n, self.n), dtype=complex)
        green[:, first, second] = green[:, second, first] = (
            -2 * sums * np.where(across, 1, 1j * omega[:, None])
        )
        return green

    def _lehmann(
        self, count: int, fewer: Eigenpairs, more: Eigenpairs, omega: Floats, across: NDArray[np.bool_]
    ) -> Floats:
        """The sums over the transitions from `count` to `count + 1` particles on the states' first axis."""
        weights = [self._weights(energies) + self._weights(-energies) for energies, _ in (fewer, more)]
        kept_m, kept_n = (int(np.sum(w > _NEGLIGIBLE)) for w in weights)
        first, second = np.triu_indices(self.n)
        moves = [species(self.n, count).create(i) for i in range(self.n)]
        sums = np.zeros((len(omega), len(first)))
        # The likely states come first, and a transition counts if it has one at either end.
        for begin, end, width in ((0, kept_m, len(more[0])), (kept_m, len(fewer[0]), kept_n)):
            if begin == end or not width:
                continue
            elements = np.empty((end - begin, self.n, width))
            for i, (source, target, sign) in enumerate(moves):
                before = (sign[:, None, None] * fewer[1][source, :, begin:end]).reshape(-1, end - begin)
                np.matmul(before.T, more[1][target, :, :width].reshape(-1, width), out=elements[:, i])
            for m, element in enumerate(elements, begin):
                gap = more[0][:width] - fewer[0][m]
                kernel = (weights[0][m] + weights[1][:width]) / np.add.outer(omega**2, gap**2)
                products = (element[first] * element[second]).T
                sums += np.where(across, (kernel * gap) @ products, kernel @ products)
        return sums


def _diagonalise(sector: Sector) -> Eigenpairs:
    """Every eigenpair, by falling |E|: the order of the weight that a state has together with its images."""
    hamiltonian = sector.hamiltonian()
    n = len(sector.parity)
    half_filled = [spin for spin, kind in enumerate((sector.up, sector.down)) if 2 * kind.count == n]
    if len(half_filled) == 2:
        bases = halves(sector.particle_hole(), (0, 1))
        blocks = [linalg.eigh((basis.T @ hamiltonian @ basis).toarray(), driver="evd") for basis in bases]
        energies = np.concatenate([values for values, _ in blocks])
        states = np.hstack([basis @ vectors for basis, (_, vectors) in zip(bases, blocks, strict=True)])
    elif half_filled and n % 4 == 0:
        # The map that turns H into −H stays in this sector and squares to one, so H only joins its two halves.
        even, odd = halves(sector.chiral(half_filled[0]), (half_filled[0],))
        left, values, right = linalg.svd((even.T @ hamiltonian @ odd).toarray())
        left, right = even @ left / np.sqrt(2), odd @ right.T / np.sqrt(2)
        energies, states = np.concatenate([values, -values]), np.hstack([left + right, left - right])
    else:
        energies, states = linalg.eigh(hamiltonian.toarray(), driver="evd")
    order = np.argsort(-np.abs(energies))
    return energies[order], states.take(order, axis=1).reshape(*sector.shape, -1)
