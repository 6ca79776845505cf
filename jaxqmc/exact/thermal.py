"""The grand canonical ensemble at half filling, from every eigenstate.

Exchanging the particles and holes of one spin, with a change of sign on one sublattice for the other, turns H into −H.
So only the sectors with N↑, N↓ ≤ N/2 are diagonalised. Each of their states stands for four, itself and its *images*:
two at the energy E and two at −E.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxqmc.exact.fock import Indices, Sector, species
from jaxqmc.exact.measure import EnsembleSums
from jaxqmc.exact.operators import Operator
from jaxqmc.exact.symmetry import diagonalise, distinct_pairs, mirrors
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats

NEGLIGIBLE = 1e-16
"""States of a smaller probability are left out. There are at most 4⁸, so less than 1e-11 is lost in all."""
_ZERO = 1e-7
"""Levels within this of zero energy count as their own images under E → −E."""
CHUNK = 256
"""States are processed this many at a time, which bounds the memory."""


class Eigenstates(NamedTuple):
    """Every eigenstate of a model at a finite temperature, by its particle numbers (N↑, N↓)."""

    model: Hubbard
    beta: float
    levels: dict[tuple[int, int], Floats]
    """The energies less the total free energy, so that a state's probability is exp(−β level)."""
    states: Callable[[int, int], Floats]
    """Gives the states ψ[x, y, m] of one sector."""


class Ensemble:
    """The eigenstates of a model, with their probabilities w = exp(−βE)/Z.

    Attributes:
        n: The number of sites.
        bandwidth: The distance from the lowest to the highest many-body level.
        free_energy: F/N = −ln Z/(βN).
        entropy: The entropy per site, β(⟨E⟩ − F)/N.
    """

    def __init__(self, model: Hubbard, beta: float) -> None:
        self.model, self.beta = model, beta
        self.n = model.lattice.n_sites
        self._generators, self._group = mirrors(model)
        self._sectors = {
            (a, b): _diagonalise(Sector(model, a, b), self._generators)
            for a, b in product(range(self.n // 2 + 1), repeat=2)
        }
        levels = np.concatenate([self._energies(*counts) for counts in product(range(self.n + 1), repeat=2)])
        self._lowest = levels.min()
        self.bandwidth = float(np.ptp(levels))
        self._log_z = np.log(np.exp(-beta * (levels - self._lowest)).sum())
        self.free_energy = (self._lowest - self._log_z / beta) / self.n
        self.entropy = (self._log_z + beta * self._weights(levels) @ (levels - self._lowest)) / self.n

    def _weights(self, energies: Floats) -> Floats:
        return np.exp(-self.beta * (energies - self._lowest) - self._log_z)

    def _energies(self, a: int, b: int) -> Floats:
        """The levels of the sector with N↑ = a and N↓ = b."""
        sign = -1 if (2 * a > self.n) != (2 * b > self.n) else 1
        return sign * self._sectors[min(a, self.n - a), min(b, self.n - b)][0]

    def _states(self, a: int, b: int, which: NDArray[np.intp] | None = None) -> Floats:
        """The states ψ[x, y, m] that belong to `_energies`, or only those with the indices `which`."""
        if (a, b) in self._sectors:
            states = self._sectors[a, b][1]
            return states if which is None else states.take(which, axis=-1)
        spin, mirror = (0, (self.n - a, b)) if 2 * a > self.n else (1, (a, self.n - b))
        signs = Sector(self.model, *mirror).chiral(spin)
        return np.flip(signs[..., None] * self._states(*mirror, which), spin)

    def eigenstates(self) -> Eigenstates:
        sectors = product(range(self.n + 1), repeat=2)
        levels = {(a, b): self._energies(a, b) - self._lowest + self._log_z / self.beta for a, b in sectors}
        return Eigenstates(self.model, self.beta, levels, self._states)

    def sums(self) -> EnsembleSums:
        """The equal-time sums over all states, with their probabilities."""
        sums = EnsembleSums(self.model)
        for a, b in product(range(self.n + 1), repeat=2):
            counts, image = (a, b), (self.n - a, self.n - b)
            if counts <= image:
                sector, weights = Sector(self.model, *counts), self._weights(self._energies(*counts))
                kept = np.flatnonzero(weights > NEGLIGIBLE)
                for start in range(0, len(kept), CHUNK):
                    which = kept[start : start + CHUNK]
                    scale = np.sqrt(weights[which] * (1 if counts == image else 2))
                    sums.add(sector, self._states(*counts, which) * scale)
        return sums

    def green(self, spin: int, omega: Floats) -> NDArray[np.complex128]:
        """The Green's function of one spin at the Matsubara frequencies `omega`, with the axes (ω, i, j).

            G_ij(iω) = Σ_mn (w_m + w_n) ⟨m|c_i|n⟩⟨n|c†_j|m⟩ / (iω − Δ), with Δ = E_n − E_m.

        Summed with its images, 1/(iω − Δ) becomes −2iω/(ω² + Δ²) within a sublattice, and −2Δ/(ω² + Δ²) between the
        two.
        """
        pairs, classes = self.distinct_pairs()
        across = self.model.lattice.parity[pairs].prod(axis=0) < 0
        sums = np.zeros((len(omega), len(across)))
        for count, other in product(range((self.n + 1) // 2), range(self.n // 2 + 1)):
            share = (0.5 if 2 * count + 1 == self.n else 1) * (0.5 if 2 * other == self.n else 1)
            for elements, gap, weight in self._transitions(spin, count, other):
                kernel = share * weight / np.add.outer(omega**2, gap**2)
                products = elements[pairs[0]]
                products *= elements[pairs[1]]
                products[across] *= gap
                sums += kernel @ products.T
        green = np.asarray(-2 * sums * np.where(across, 1, 1j * omega[:, None]), dtype=complex)
        return green[:, classes]

    def distinct_pairs(self) -> tuple[Indices, Indices]:
        """One pair of sites from each class that the mirrors make, and the class of each pair."""
        return distinct_pairs(self._group)

    def transitions(self, operator: Operator) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the transitions m → n that the operator A† makes, in blocks.

        A block holds E_m − F, E_n − F, and ⟨n|A†_i|m⟩ with the axes (i, m, n), where F is the total free energy. Only
        half of the transitions are listed. The others are their images under the exchange of particles and holes.
        """
        for source in product(range(self.n + 1), range(self.n + 1)):
            target = source[0] + operator.change[0], source[1] + operator.change[1]
            image = self.n - target[0], self.n - target[1]
            if source > image or min(*target, *image) < 0:
                continue
            sector, scale = Sector(self.model, *source), np.sqrt(0.5 if source == image else 1)
            e_m, e_n = (self._energies(*counts) for counts in (source, target))
            likely_m, likely_n = (self._weights(e) > NEGLIGIBLE for e in (e_m, e_n))
            if not (likely_m.any() or likely_n.any()):
                continue
            origins, orbit, chi_m, chi_n = self._orbits(source, target)
            for rows, columns in ((likely_m, np.arange(len(e_n))), (~likely_m, np.flatnonzero(likely_n))):
                if not (rows.any() and len(columns)):
                    continue
                psi_m = self._states(*source, np.flatnonzero(rows))
                psi_n = self._states(*target, columns).reshape(-1, len(columns))
                for start in range(0, psi_m.shape[-1], CHUNK):
                    chunk = slice(start, start + CHUNK)
                    images = (operator.apply(sector, site, psi_m[..., chunk]) for site in origins)
                    elements = np.array([x.reshape(len(psi_n), -1).T @ psi_n for x in images])[orbit]
                    elements *= scale * chi_m[:, rows][:, chunk, None]
                    elements *= chi_n[:, None, columns]
                    yield (
                        e_m[rows][chunk] - self.n * self.free_energy,
                        e_n[columns] - self.n * self.free_energy,
                        elements,
                    )

    def _orbits(self, *sectors: tuple[int, int]) -> tuple[Indices, Indices, Floats, Floats]:
        """Choose one site from each orbit of the mirrors, since the matrix elements on the others follow from it.

        A mirror g gives ⟨m|A_g(i)|n⟩ = χ_m χ_n ⟨m|A_i|n⟩, where χ = ±1 is a state's eigenvalue under g.

        Returns:
            The chosen sites, the orbit of every site, and for each of the two sectors χ with the axes (site, state).
        """
        origins, orbit = np.unique(self._group.min(axis=0), return_inverse=True)
        chi_m, chi_n = (self._characters(counts, self._group[self._group.argmin(axis=0)]) for counts in sectors)
        return origins, orbit, chi_m, chi_n

    def _transitions(self, spin: int, count: int, other: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield the terms of `green` for each state m with `count` particles of `spin` and `other` of the other spin.

        They are ⟨m|c_i|n⟩ with the axes (i, n), Δ = E_n − E_m, and w_m + w_n summed with the images at −E.
        """
        fewer, more = ((other, c) if spin else (c, other) for c in (count, count + 1))
        e_m, e_n = self._energies(*fewer), self._energies(*more)
        w_m, w_n = (self._weights(e) + self._weights(-e) for e in (e_m, e_n))
        rows = np.arange(len(e_m))
        if 2 * other == self.n:
            # The image of each transition lies in these same sectors, so one of the two is enough.
            rows = rows[e_m < _ZERO]
        repeats = np.where((2 * other == self.n) & (e_m[rows] <= -_ZERO), 2, 1)
        e_m, w_m = e_m[rows], w_m[rows]
        psi_m, psi_n = self._states(*fewer, rows).swapaxes(0, spin), self._states(*more).swapaxes(0, spin)
        origins, orbit, chi_m, chi_n = self._orbits(fewer, more)
        # The likely states come first, and a transition counts if it has one at either end.
        kept_m, kept_n = (int(np.sum(w > NEGLIGIBLE)) for w in (w_m, w_n))
        for begin, end, width in ((0, kept_m, len(e_n)), (kept_m, len(e_m), kept_n)):
            if begin == end or not width:
                continue
            elements = np.empty((len(origins), end - begin, width))
            for site, matrix in zip(origins, elements, strict=True):
                source, target, sign = species(self.n, count).create(site)
                before = (sign[:, None, None] * psi_m[source, :, begin:end]).reshape(-1, end - begin)
                np.matmul(before.T, psi_n[target, :, :width].reshape(-1, width), out=matrix)
            for m in range(begin, end):
                row = elements[orbit, m - begin]
                row *= chi_n[:, :width]
                row *= chi_m[:, rows[m], None]
                yield row, e_n[:width] - e_m[m], repeats[m] * (w_n[:width] + w_m[m])

    def _characters(self, counts: tuple[int, int], images: Indices) -> Floats:
        """The eigenvalue ±1 of each state under each mirror in `images`, with the axes (mirror, state).

        It is the ratio of the state's overlaps with a random vector and with that vector's mirror image.
        """
        sector = Sector(self.model, *counts)
        vector = np.random.default_rng(0).standard_normal(sector.interaction.size)
        vectors = np.array([vector, *(sector.permutation(g) @ vector for g in images)])
        overlaps = vectors @ self._states(*counts).reshape(len(vector), -1)
        return np.sign(overlaps[1:] * overlaps[0])


def _diagonalise(sector: Sector, generators: list[Indices]) -> tuple[Floats, Floats]:
    involutions = [sector.permutation(g) for g in generators]
    if 2 * sector.up.count == 2 * sector.down.count == len(sector.parity):
        involutions.append(sector.particle_hole())
    return diagonalise(sector, involutions)
