"""Equal-time observables of a mixture of states.

If the model is symmetric under the exchange of particles and holes, a state stands for both itself and its image. Each
spin then has the density ½, and ⟨c†_i c_j⟩ vanishes between different sites of one sublattice. η is the sublattice
sign.
"""

from itertools import combinations
from typing import Any

import numpy as np

from jaxqmc.exact.fock import Sector, Species
from jaxqmc.models.hubbard import Hubbard, asymmetry
from jaxqmc.models.pairs import pairs_of
from jaxqmc.observables import doping
from jaxqmc.support.arrays import Floats


class EnsembleSums:
    """Weighted sums over the states of an ensemble. `observables` divides them by the total weight."""

    def __init__(self, model: Hubbard) -> None:
        self.model, self._symmetric = model, not asymmetry(model)
        n = model.lattice.n_sites
        self.occupations = np.zeros((2, n))
        """⟨n_i − ½⟩ of each spin."""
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
        self.hops[0] += _hops(sector.up, states)
        self.hops[1] += _hops(sector.down, states.swapaxes(0, 1))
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
        hop_up, hop_down = self._allowed() * [_hops(sector.up, up), _hops(sector.down, down)]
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
        self.occupations += [weight.sum(axis=1) @ up, weight.sum(axis=0) @ down]
        mixed = up.T @ weight @ down
        equal = (up.T * weight.sum(axis=1)) @ up + (down.T * weight.sum(axis=0)) @ down
        self.szsz += (equal - mixed - mixed.T) / 4
        self.density += equal + mixed + mixed.T

    def _allowed(self) -> Floats:
        """1 for the pairs of sites on which symmetry lets ⟨c†_i c_j⟩ differ from δ_ij/2, and 0 for the others."""
        parity = self.model.lattice.parity
        return (np.not_equal.outer(parity, parity) | (not self._symmetric)).astype(float)

    def means(self) -> dict[str, Any]:
        """The `doping.sums`, the correlators by displacement, and the fourth moments of the staggered orders."""
        n, total, pairs = len(self.szsz), self.distribution.sum(), pairs_of(self.model.lattice)
        szsz, density, identity = self.szsz / total, self.density / total, np.eye(n)
        up, down = identity / 2 - self._allowed() * (self.hops + self.occupations[:, None] * identity) / total
        correlators = {
            "szsz": szsz,
            "sxsx": szsz * identity - self.exchange / (2 * total),
            "green_up": up,
            "green_down": down,
            "density_correlation": density,
            "pair_correlation": density * identity + 2 * self.pair_hops / total,
        }
        return doping.sums(doping.Couplings.of(self.model), correlators, 1.0) | {
            **{name: pairs.average(x * pairs.sign if "green" in name else x) for name, x in correlators.items()},
            "m4": self.distribution @ (np.arange(-n, n + 1) / (2 * n)) ** 4 / total,
            "m4_cdw": self.charge_moment / total / n**4,
        }

    def observables(self, beta: float | None = None) -> dict[str, Any]:
        """The observables of a symmetric model, from which `jaxqmc.observables.derived.derive` computes the rest.

        With a `beta`, they include the compressibility and the uniform spin susceptibility.
        """
        values = self.means()
        charge, spin = values.pop("charge_squared"), values.pop("spin_squared")
        unwanted = ["interaction_energy", "density", "magnetisation", *doping.PROFILES]
        unwanted += ["interacting_double_occupancy"] * self.model.lattice.uniform_interaction
        values = {name: x for name, x in values.items() if name not in unwanted}
        both_signs = self.distribution + self.distribution[::-1]
        values["magnetisation_distribution"] = both_signs / both_signs.sum()
        return values if beta is None else values | {"compressibility": beta * charge, "chi_uniform_z": beta * spin}


def _hops(spin: Species, states: Floats) -> Floats:
    """Σ ⟨ψ|c†_i c_j|ψ⟩ for i ≠ j, for states whose first axis is that of `spin`."""
    rows = states.reshape(len(spin), -1)
    result = np.zeros((spin.n_sites,) * 2)
    density = rows @ rows.T
    for i, j in combinations(range(spin.n_sites), 2):
        source, target, sign = spin.hop(i, j)
        result[i, j] = sign @ density[target, source]
    return result + result.T
