"""The ground state at N↑ = N↓ = N/2. A degenerate level is averaged with equal weights."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from jaxqmc.exact import lanczos
from jaxqmc.exact.fock import Sector, Species
from jaxqmc.exact.measure import EnsembleSums
from jaxqmc.exact.operators import Operator
from jaxqmc.exact.symmetry import blocks
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_DEGENERATE = 1e-13
"""Levels closer than this fraction of the norm of H count as one level, because rounding cannot tell them apart."""
_ROUGH = 1e-6
"""The tolerance of a quick first Lanczos run, which is enough to show that a state lies above the lowest level."""
_DENSE = 500
"""Matrices up to this order are diagonalised in full, and larger ones by the Lanczos iteration."""
_MAX_STATES = 16
"""The most degenerate ground states that are followed by Lanczos runs, which bounds the time. More are refused."""
_MAX_RESTARTS = 2000
"""ARPACK gives up after this many restarts, so that nearly degenerate levels end in an error and not in a hang."""


class Ground:
    """The lowest level of a model at N↑ = N↓ = N/2.

    If U is zero or one spin cannot hop, its states are products of Slater determinants, which are built directly.
    Otherwise they come from diagonalising H.
    """

    def __init__(self, model: Hubbard) -> None:
        self.model, n = model, model.lattice.n_sites
        self.counts = n // 2, n // 2
        self._sector = sector = Sector(model, *self.counts)
        hopping, interactions = model.hopping_matrices(), model.site_interactions()
        self._norm = norm = np.abs(np.linalg.eigvalsh(hopping)).sum() / 2 + np.abs(interactions).sum() / 4 or 1.0
        self.resolution = 10 * _DEGENERATE * norm
        """Excitation energies below this are rounding error."""
        self._states: list[Floats] = []
        self._products: list[tuple[Floats, ...]] = []
        """Pairs of matrices, for ↑ and for ↓. A column of the first times one of the second is a ground state."""
        if not interactions.any():
            self._products.append(tuple(_fermi_seas(sector.up, h, _DEGENERATE * norm) for h in hopping))
        elif not (hopping[0].any() and hopping[1].any()):
            # One spin is frozen, and each of its configurations is a potential for the other, which is free.
            potentials = hopping.sum(axis=0) + interactions * (sector.up.occupied[:, None] - 0.5) * np.eye(n)
            energies = np.linalg.eigvalsh(potentials)[:, : n // 2].sum(axis=1) - np.einsum("xii->x", potentials) / 2
            for index in np.flatnonzero(energies <= energies.min() + _DEGENERATE * norm):
                mobile = _fermi_seas(sector.up, potentials[index], _DEGENERATE * norm)
                frozen = np.eye(len(energies), 1, -int(index))
                self._products.append((mobile, frozen) if hopping[0].any() else (frozen, mobile))
        else:
            self._states = [state.reshape(*sector.shape, 1) for state in _lowest_level(sector, norm)]

    def sums(self) -> EnsembleSums:
        """The equal-time sums over the ground states."""
        sums = EnsembleSums(self.model)
        for up, down in self._products:
            sums.add_product(self._sector, up, down)
        for state in self._states:
            sums.add(self._sector, state)
        return sums

    @cached_property
    def _level(self) -> tuple[float, Floats]:
        """The ground-state energy in units of the norm of H, and the states ψ[x, y, m]."""
        count = sum(up.shape[1] * down.shape[1] for up, down in self._products)
        if count > _MAX_STATES and self._sector.interaction.size > _DENSE:
            raise InputError(
                f"the ground state is {count}-fold degenerate, too many states for exact diagonalisation to follow "
                "one by one: use a finite temperature"
            )
        products = [np.einsum("xa,yb->xyab", *pair).reshape(*self._sector.shape, -1) for pair in self._products]
        states = np.concatenate([*self._states, *products], axis=-1)
        first = states[..., 0].ravel()
        return float(first @ (self._hamiltonian((0, 0)) @ first)), states

    @property
    def states(self) -> Floats:
        """The ground states ψ[x, y, m]."""
        return self._level[1]

    def _hamiltonian(self, change: tuple[int, int]) -> sparse.csr_array:
        """H divided by its norm, in the sector with `change` more particles of each spin."""
        return Sector(self.model, *(self._sector.up.count + x for x in change)).hamiltonian() / self._norm

    def transitions(self, operator: Operator) -> tuple[Floats, Floats]:
        """The ascending excitation energies E_n − E₀, and the elements ⟨n|A†_i|0⟩/√g with the axes (i, n).

        A† is the `operator`. Each of the g degenerate ground states contributes transitions of its own.
        """
        n = self.model.lattice.n_sites
        images = (
            np.column_stack([operator.apply(self._sector, i, state).ravel() for i in range(n)])
            for state in np.split(self.states, self.states.shape[-1], axis=-1)
        )
        return self.reached(operator.change, images)

    def reached(self, change: tuple[int, int], images: Iterable[Floats]) -> tuple[Floats, Floats]:
        """The `transitions` of any operators that add `change` particles.

        For each ground state in turn, `images` has the columns into which the operators turn it.
        """
        hamiltonian = self._hamiltonian(change)
        found = [lanczos.reached(hamiltonian, columns) for columns in images]
        levels, elements = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
        order = np.argsort(levels)
        return self._norm * (levels[order] - self._level[0]), elements[:, order] / np.sqrt(len(found))

    def gap(self, change: tuple[int, int]) -> float:
        """The lowest energy of the sector with `change` more particles of each spin, less the ground-state energy."""
        hamiltonian = self._hamiltonian(change)
        start = np.random.default_rng(0).standard_normal((hamiltonian.shape[0], 1))
        return float(self._norm * (lanczos.reached(hamiltonian, start / np.linalg.norm(start))[0][0] - self._level[0]))


def _fermi_seas(spin: Species, one_body: Floats, tolerance: float) -> Floats:
    """Every Slater determinant within `tolerance` of the lowest energy of the matrix `one_body`, as columns."""
    energies, orbitals = np.linalg.eigh(one_body)
    fillings = np.array(list(combinations(range(spin.n_sites), spin.count)))
    totals = energies[fillings].sum(axis=1)
    rows = orbitals[np.nonzero(spin.occupied)[1].reshape(len(spin), -1)]
    return np.column_stack([np.linalg.det(rows[..., f]) for f in fillings[totals <= totals[0] + tolerance]])


def _lowest_level(sector: Sector, norm: float) -> list[Floats]:
    """An orthonormal basis of the lowest level.

    States that are even and odd under the exchange of particles and holes are found separately. That separates the two
    combinations of the Néel states, whose splitting at small t↓ is far below what an iteration could resolve.
    """
    hamiltonian = sector.hamiltonian() / norm
    found: list[tuple[float, Floats]] = []
    for basis in blocks(hamiltonian.shape[0], [sector.particle_hole()]):
        block = sparse.csr_array(basis.T @ (hamiltonian @ basis))
        if block.shape[0] <= _DENSE:
            energies, vectors = np.linalg.eigh(block.toarray())
        else:
            energies, vectors = _deflate(block, min((energy for energy, _ in found), default=np.inf))
        found += [(energy, basis @ vector) for energy, vector in zip(energies, vectors.T, strict=True)]
    lowest = min(energy for energy, _ in found)
    return [state for energy, state in found if energy <= lowest + _DEGENERATE]


def _deflate(block: sparse.csr_array, lowest: float) -> tuple[Floats, Floats]:
    """The lowest eigenvalues and eigenvectors of a matrix of norm below one, as far as they do not exceed `lowest`.

    `lowest` is the least energy found so far, or infinity. A Lanczos run finds only one state of a degenerate level. So
    each run starts anew, with the known states shifted to a high energy.
    """
    size = block.shape[0]
    energies, states = np.empty(0), np.empty((0, size))
    random = np.random.default_rng(0)

    def shifted(vector: Floats) -> Floats:
        # ARPACK's tolerance is relative to the eigenvalue, which the shift keeps away from zero.
        return block @ vector - vector + 2 * (states @ vector) @ states

    def bottom(start: Floats, tolerance: float) -> tuple[float, Floats]:
        operator = LinearOperator(block.shape, shifted, dtype=float)
        try:
            _, vector = eigsh(operator, 1, which="SA", v0=start, tol=tolerance, maxiter=_MAX_RESTARTS)
        except ArpackNoConvergence:
            raise InputError(
                "the lowest levels lie too close together for exact diagonalisation to single out the ground "
                "state: use a less extreme U or hopping, or a finite temperature"
            ) from None
        return float(vector[:, 0] @ (block @ vector[:, 0])), vector[:, 0]

    while len(energies) <= _MAX_STATES:
        state = random.standard_normal(size)
        if np.isfinite(lowest):
            energy, state = bottom(state, _ROUGH)
            if energy > lowest + 10 * _ROUGH:
                return energies, states.T
        energy, state = bottom(state, 0.0)
        if energy > lowest + _DEGENERATE:
            return energies, states.T
        lowest = min(lowest, energy)
        energies, states = np.append(energies, energy), np.vstack([states, state])
    raise InputError(
        f"the ground state is more than {_MAX_STATES}-fold degenerate, too many states for exact "
        "diagonalisation to average: connect the loose sites, or use a finite temperature"
    )
