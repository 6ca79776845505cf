"""Equal-time observables of a mixture of states.

Every ensemble here is symmetric under the exchange of particles and holes. So a state stands for both itself and its
image, each spin has the density ½, and ⟨c†_i c_j⟩ vanishes between different sites of one sublattice. η is the
sublattice sign.
"""

from itertools import combinations
from typing import Any

import numpy as np

from jaxqmc.exact.fock import Indices, Sector, Species
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats


class EnsembleSums:
    """Weighted sums over the states of an ensemble. `observables` divides them by the total weight."""

    def __init__(self, model: Hubbard) -> None:
        self.model = model
        n = model.lattice.n_sites
        self.distribution = np.zeros(2 * n + 1)
        """The weight of each value −N, ..., N of Σ η_i (n_i↑ − n_i↓)."""
        self.charge_moment = 0.0
        """⟨(Σ η_i (n_i − 1))⁴⟩."""
        self.szsz = np.zeros((n, n))
        self.density = np.zeros((n, n))
        """⟨(n_i − 1)(n_j − 1)⟩."""
        self.hops = np.zeros((2, n, n))
        """⟨c†_i c_j⟩ of each spin, for i ≠ j."""
        self.exchange = np.zeros((n, n))
        """⟨c†_i↑ c_j↑ c†_j↓ c_i↓⟩ = −⟨S⁺_i S⁻_j⟩, for i ≠ j."""
        self.pair_hops = np.zeros((n, n))
        """⟨c†_i↑ c_j↑ c†_i↓ c_j↓⟩ = ⟨Δ†_i Δ_j⟩, for i ≠ j, where Δ annihilates a pair."""

    def add(self, sector: Sector, states: Floats) -> None:
        """Add the states ψ[x, y, m], each scaled by the square root of its weight."""
        states = np.ascontiguousarray(states)
        self._add_diagonal(sector, np.einsum("xym,xym->xy", states, states))
        self.hops[0] += _hops(sector.up, sector.parity, states)
        self.hops[1] += _hops(sector.down, sector.parity, states.swapaxes(0, 1))
        for i, j in combinations(range(len(sector.parity)), 2):
            from_up, to_up, sign_up = sector.up.hop(i, j)
            for total, sites in ((self.exchange, (j, i)), (self.pair_hops, (i, j))):
                from_down, to_down, sign_down = sector.down.hop(*sites)
                before, after = states[np.ix_(from_up, from_down)], states[np.ix_(to_up, to_down)]
                total[[i, j], [j, i]] += sign_up @ np.einsum("xym,xym->xy", after, before) @ sign_down

    def add_product(self, sector: Sector, up: Floats, down: Floats) -> None:
        """Add every product of a column of `up` and a column of `down`, with weight one."""
        weights = [np.sum(states**2, axis=1) for states in (up, down)]
        self._add_diagonal(sector, np.outer(*weights))
        hop_up, hop_down = _hops(sector.up, sector.parity, up), _hops(sector.down, sector.parity, down)
        self.hops += [hop_up * weights[1].sum(), hop_down * weights[0].sum()]
        self.exchange += hop_up * hop_down
        self.pair_hops += hop_up * hop_down

    def _add_diagonal(self, sector: Sector, weight: Floats) -> None:
        """Add the observables that are diagonal in the occupations, from the weight of each configuration (x, y)."""
        n = len(sector.parity)
        up, down = sector.up.occupied - 0.5, sector.down.occupied - 0.5
        staggered = np.subtract.outer(up @ sector.parity, down @ sector.parity).astype(int)
        self.distribution += np.bincount(staggered.ravel() + n, weight.ravel(), 2 * n + 1)
        self.charge_moment += np.sum(weight * np.add.outer(up @ sector.parity, down @ sector.parity) ** 4)
        mixed = up.T @ weight @ down
        equal = (up.T * weight.sum(axis=1)) @ up + (down.T * weight.sum(axis=0)) @ down
        self.szsz += (equal - mixed - mixed.T) / 4
        self.density += equal + mixed + mixed.T

    def observables(self, beta: float | None = None) -> dict[str, Any]:
        """The observables from which `jaxqmc.observables.derived.derive` computes the rest, by name.

        With a `beta`, they include the compressibility and the uniform spin susceptibility.
        """
        lattice = self.model.lattice
        n, parity, bonds = lattice.n_sites, lattice.parity, tuple(lattice.bonds.T)
        total = self.distribution.sum()
        distribution = (self.distribution + self.distribution[::-1]) / (2 * total)
        szsz, hops = self.szsz / total, self.hops / total
        sxsx = np.diag(np.diag(szsz)) - self.exchange / (2 * total)
        kinetic = np.sum(self.model.hopping_matrices() * hops, axis=(1, 2)) / n
        density = self.density / total
        pair = np.diag(np.diag(density)) + 2 * self.pair_hops / total
        average, sign = pairs_of(lattice).average, pairs_of(lattice).sign
        values = {
            "kinetic_up": kinetic[0],
            "kinetic_down": kinetic[1],
            "double_occupancy": 0.5 - 2 * np.trace(szsz) / n,
            "s_af_z": parity @ szsz @ parity / n,
            "s_af_x": parity @ sxsx @ parity / n,
            "m4": distribution @ (np.arange(-n, n + 1) / (2 * n)) ** 4,
            "szsz_nn": szsz[bonds].mean(),
            "sxsx_nn": sxsx[bonds].mean(),
            "szsz": average(szsz),
            "sxsx": average(sxsx),
            "green_up": average(np.eye(n) / 2 - sign * hops[0]),
            "green_down": average(np.eye(n) / 2 - sign * hops[1]),
            "magnetisation_distribution": distribution,
            "s_cdw": parity @ density @ parity / n,
            "s_pair": pair.sum() / n,
            "m4_cdw": self.charge_moment / total / n**4,
            "density_correlation": average(density),
            "pair_correlation": average(pair),
        }
        if not lattice.uniform_interaction:
            values["interacting_double_occupancy"] = np.average(np.diag(density), weights=lattice.interaction) / 2
        if beta is not None:
            values |= {"compressibility": beta * density.sum() / n, "chi_uniform_z": beta * szsz.sum() / n}
        return values


def _hops(spin: Species, parity: Indices, states: Floats) -> Floats:
    """Σ ⟨ψ|c†_i c_j|ψ⟩ between the sublattices, for states whose first axis is that of `spin`."""
    rows = states.reshape(len(spin), -1)
    result = np.zeros((len(parity), len(parity)))
    density = rows @ rows.T
    for i, j in np.argwhere(np.greater.outer(parity, parity)):
        source, target, sign = spin.hop(i, j)
        result[i, j] = sign @ density[target, source]
    return result + result.T
