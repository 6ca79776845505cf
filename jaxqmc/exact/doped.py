"""The grand canonical ensemble of a model without the symmetry between particles and holes, from every eigenstate."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from jaxqmc.dynamics import matsubara
from jaxqmc.exact.fock import Sector
from jaxqmc.exact.measure import EnsembleSums
from jaxqmc.exact.operators import OPERATORS, Operator
from jaxqmc.exact.symmetry import diagonalise, distinct_pairs, mirrors
from jaxqmc.exact.thermal import CHUNK, NEGLIGIBLE, Eigenstates
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.observables import doping
from jaxqmc.support.arrays import Floats


class Spectrum:
    """The eigenstates of a model in every sector (N↑, N↓). Their energies leave out the terms in μ and h."""

    def __init__(self, model: Hubbard) -> None:
        self.model, self.n = model, model.lattice.n_sites
        generators, self._group = mirrors(model)
        self._energies: dict[tuple[int, ...], Floats] = {}
        self._states: dict[tuple[int, ...], Floats] = {}
        for counts in product(range(self.n + 1), repeat=2):
            sector = Sector(model, *counts)
            involutions = [sector.permutation(g) for g in generators]
            self._energies[counts], self._states[counts] = diagonalise(sector, involutions)

    def _levels(self, mu: float) -> dict[tuple[int, ...], Floats]:
        """The eigenvalues of the whole Hamiltonian, by sector."""
        return {(a, b): x - mu * (a + b) - self.model.field * (a - b) / 2 for (a, b), x in self._energies.items()}

    def _probabilities(self, beta: float, mu: float) -> dict[tuple[int, ...], Floats]:
        levels = self._levels(mu)
        lowest = min(x.min() for x in levels.values())
        weights = {counts: np.exp(-beta * (x - lowest)) for counts, x in levels.items()}
        total = sum(x.sum() for x in weights.values())
        return {counts: x / total for counts, x in weights.items()}

    def eigenstates(self, beta: float, mu: float) -> Eigenstates:
        levels = self._levels(mu)
        free = -special.logsumexp(-beta * np.concatenate(list(levels.values()))) / beta
        shifted = {(a, b): x - free for (a, b), x in levels.items()}
        return Eigenstates(self.model, beta, shifted, lambda *counts: self._states[counts])

    def chemical_potential(self, beta: float, density: float) -> float:
        """The μ at which the mean density has this value."""

        def excess(mu: float) -> float:
            return sum(sum(counts) * x.sum() for counts, x in self._probabilities(beta, mu).items()) / self.n - density

        reach = np.ptp(np.concatenate(list(self._levels(0.0).values()))) + 1 / beta
        while excess(-reach) > 0 or excess(reach) < 0:
            reach *= 2
        return float(optimize.brentq(excess, -reach, reach, xtol=1e-13 * reach))

    def observables(self, problem: Problem) -> dict[str, Any]:
        """The observables of a problem whose model differs from this one in μ at most."""
        beta, mu = problem.time, problem.model.mu
        weights, sums = self._probabilities(beta, mu), EnsembleSums(self.model)
        for counts, own in weights.items():
            sector, kept = Sector(self.model, *counts), np.flatnonzero(own > NEGLIGIBLE)
            for start in range(0, len(kept), CHUNK):
                which = kept[start : start + CHUNK]
                sums.add(sector, self._states[counts][..., which] * np.sqrt(own[which]))
        values = sums.means()
        green = [self._green(OPERATORS[name], problem, weights) for name in ("green_up", "green_down")]
        values |= matsubara.observables(problem, matsubara.reduce(self.model, np.stack(green)), half_filled=False)
        entropy = sum(special.entr(x).sum() for x in weights.values()) / self.n
        values |= {"entropy": entropy, "free_energy": values["energy"] - entropy / beta}
        return doping.observables(problem, values)

    def _green(
        self, creation: Operator, problem: Problem, weights: dict[tuple[int, ...], Floats]
    ) -> NDArray[np.complex128]:
        """G_ij(iω) = Σ_mn (w_m + w_n) ⟨m|c_i|n⟩⟨n|c†_j|m⟩ / (iω − Δ) with Δ = E_n − E_m, with the axes (ω, i, j)."""
        omega, levels = matsubara.frequencies(problem.time), self._levels(problem.model.mu)
        pairs, classes = distinct_pairs(self._group)
        total = np.zeros((len(omega), pairs.shape[1]), complex)
        for fewer in weights:
            more = tuple(np.add(fewer, creation.change))
            if more not in weights or max(weights[fewer].max(), weights[more].max()) <= NEGLIGIBLE:
                continue
            sector, after = Sector(self.model, *fewer), self._states[more].reshape(-1, len(weights[more]))
            for start in range(0, len(weights[fewer]), CHUNK):
                rows = slice(start, start + CHUNK)
                images = (creation.apply(sector, site, self._states[fewer][..., rows]) for site in range(self.n))
                elements = np.stack([x.reshape(len(after), -1).T @ after for x in images], axis=1)
                for row, energy, weight in zip(elements, levels[fewer][rows], weights[fewer][rows], strict=True):
                    gap, products = levels[more] - energy, (row[pairs[0]] * row[pairs[1]]).T
                    kernel = (weight + weights[more]) / np.add.outer(omega**2, gap**2)
                    total -= (kernel * gap) @ products + 1j * omega[:, None] * (kernel @ products)
        return total[:, classes]
