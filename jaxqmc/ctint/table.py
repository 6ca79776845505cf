"""The free Green's function G_ij(τ) = ⟨c_i(τ) c†_j⟩, tabulated on the host as piecewise polynomials."""

import math

import numpy as np

from jaxqmc.models.hubbard import Hubbard, energy_bound, translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats, Integers

DEGREE = 7
"""The degree of the polynomials that interpolate G in time. It sets the accuracy of the table; see `table_shape`."""


def table_shape(model: Hubbard, beta: float) -> tuple[int, int, int, int]:
    """The numbers of entries, of intervals in time, of spins and of coefficients in the table of G.

    There is an entry for each displacement and sign from the boundary, or for each pair of sites if the model is not
    translation invariant. No interval is longer than 1/|E| for any free level E, so the interpolation errs by less than
    4 (1/4)⁸/8! < 1.6e-9.
    """
    lattice = model.lattice
    n = lattice.n_sites
    signs = 2 if "antiperiodic" in lattice.boundaries else 1
    entries = signs * n * lattice.orbitals if translation_invariant(model) else n * (n + 1) // 2
    intervals = 2 ** math.ceil(math.log2(max(beta * energy_bound(model), 32)))
    return entries, intervals, 2, DEGREE + 1


def tabulate(model: Hubbard, beta: float) -> tuple[Floats, Integers]:
    """Tabulate G_ij(τ) = Σ_m ψ_m(i) ψ_m(j) exp(−τE_m)/(1 + exp(−βE_m)) for 0 ≤ τ ≤ β.

    ψ_m and E_m are the free orbitals and their levels. On each interval, G is replaced by the polynomial through its
    values at the Chebyshev-Lobatto points.

    Returns:
        The coefficients, in rising powers of the position in the interval, which runs from 0 to 1; and the entry of the
        table for each pair of sites.
    """
    n = model.lattice.n_sites
    if translation_invariant(model):
        pairs = pairs_of(model.lattice)
        entry = pairs.index + pairs.counts.size * (pairs.sign < 0)
    else:
        low, high = np.sort(np.indices((n, n)), axis=0)
        entry = high * (high + 1) // 2 + low
    table = np.empty(table_shape(model, beta))
    examples = np.zeros(len(table), int)
    used, places = np.unique(entry, return_index=True)
    examples[used] = places
    first, second = np.divmod(examples, n)
    intervals = table.shape[1]
    nodes = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
    times = (np.arange(intervals)[:, None] + nodes) * beta / intervals
    fit = np.linalg.inv(np.vander(nodes, increasing=True)[1:, 1:]).T
    for spin, hopping in enumerate(model.hopping_matrices()):
        energies, orbitals = np.linalg.eigh(hopping)
        decay = level_green(energies[:, None, None], times, beta)
        polynomials = np.concatenate([decay[..., :1], (decay[..., 1:] - decay[..., :1]) @ fit], axis=-1)
        for start in range(0, len(table), n):
            rows = slice(start, start + n)
            table[rows, :, spin] = np.tensordot(orbitals[first[rows]] * orbitals[second[rows]], polynomials, 1)
    return table, entry


def level_green(energy: Floats, time: Floats, beta: float) -> Floats:
    """The Green's function exp(−τE)/(1 + exp(−βE)) of one free level E, computed without overflow."""
    return np.exp(-time * energy - np.logaddexp(0, -beta * energy))
