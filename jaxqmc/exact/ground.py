"""The ground state at N↑ = N↓ = N/2. A degenerate level is averaged with equal weights."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from jaxqmc.exact.fock import Sector, Species
from jaxqmc.exact.measure import Tally
from jaxqmc.exact.symmetry import blocks
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_DEGENERATE = 1e-13
"""Levels closer than this fraction of the norm of H are one level: rounding cannot tell them apart."""
_ROUGH = 1e-6
_DENSE = 500
_MAX_STATES = 16
_MAX_RESTARTS = 2000


def ground_state(model: Hubbard) -> Tally:
    n = model.lattice.n_sites
    sector, tally = Sector(model, n // 2, n // 2), Tally(model)
    hopping, interactions = model.hopping_matrices(), model.site_interactions()
    norm = np.abs(np.linalg.eigvalsh(hopping)).sum() / 2 + np.abs(interactions).sum() / 4
    if not interactions.any():
        tally.add_product(sector, *(_fermi_seas(sector.up, h, _DEGENERATE * norm) for h in hopping))
    elif not (hopping[0].any() and hopping[1].any()):
        # One spin is frozen, and each of its configurations is a potential for the other, which is free.
        potentials = hopping.sum(axis=0) + interactions * (sector.up.occupied[:, None] - 0.5) * np.eye(n)
        energies = np.linalg.eigvalsh(potentials)[:, : n // 2].sum(axis=1) - np.einsum("xii->x", potentials) / 2
        for index in np.flatnonzero(energies <= energies.min() + _DEGENERATE * norm):
            mobile = _fermi_seas(sector.up, potentials[index], _DEGENERATE * norm)
            frozen = np.eye(len(energies), 1, -int(index))
            tally.add_product(sector, *((mobile, frozen) if hopping[0].any() else (frozen, mobile)))
    else:
        for state in _lowest_level(sector, norm):
            tally.add(sector, state.reshape(*sector.shape, 1))
    return tally


def _fermi_seas(spin: Species, one_body: Floats, tolerance: float) -> Floats:
    """Every Slater determinant of lowest energy, as columns."""
    energies, orbitals = np.linalg.eigh(one_body)
    fillings = np.array(list(combinations(range(spin.n_sites), spin.count)))
    totals = energies[fillings].sum(axis=1)
    rows = orbitals[np.nonzero(spin.occupied)[1].reshape(len(spin), -1)]
    return np.column_stack([np.linalg.det(rows[..., f]) for f in fillings[totals <= totals[0] + tolerance]])


def _lowest_level(sector: Sector, norm: float) -> list[Floats]:
    """An orthonormal basis of the lowest level.

    States even and odd under particle-hole exchange are found separately. That parts the two combinations of
    the Néel states, whose splitting at small t↓ is far below what an iteration could resolve.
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
    """The eigenpairs of a matrix of norm below one, from the bottom, until one lies clearly above `lowest`.

    A Lanczos run sees one state of a degenerate level, so each starts anew with the known ones lifted away.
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
