"""The free Green's function G_ij(τ) = ⟨c_i(τ) c†_j⟩, tabulated as piecewise polynomials."""

import math

import numpy as np

from jaxqmc.models.hubbard import Hubbard, energy_bound, translation_invariant
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats, Integers, Numbers, namespace

DEGREE = 7
"""The degree of the polynomials that interpolate G in time. It sets the accuracy of the table; see `table_shape`."""


def level_bound(model: Hubbard) -> float:
    """An upper bound of the free levels |E|, which rises with the magnitude of each hopping, of μ and of h."""
    return energy_bound(model) + float(np.abs(model.site_energies()).max()) + abs(model.mu) + abs(model.field) / 2


def table_shape(model: Hubbard, beta: float) -> tuple[int, int, int, int]:
    """The numbers of entries, of intervals in time, of spins and of coefficients in the table of G.

    There is an entry for each displacement and sign from the boundary, or for each pair of sites if the model is not
    translation invariant. No interval is longer than 1/|E| for any free level E, so the interpolation errs by less than
    4 (1/4)⁸/8! < 1.6e-9.
    """
    lattice = model.lattice
    n = lattice.n_sites
    signs = 2 if "antiperiodic" in lattice.boundaries else 1
    count = signs * n * lattice.orbitals if translation_invariant(model) else n * (n + 1) // 2
    intervals = 2 ** math.ceil(math.log2(max(beta * level_bound(model), 32)))
    return count, intervals, 2, DEGREE + 1


def tabulate(model: Hubbard, beta: float) -> tuple[Floats, Integers]:
    """Tabulate G_ij(τ) = Σ_m ψ_m(i) ψ_m(j) exp(−τE_m)/(1 + exp(−βE_m)) for 0 ≤ τ ≤ β.

    ψ_m and E_m are the free orbitals and their levels. On each interval, G is replaced by the polynomial through its
    values at the Chebyshev-Lobatto points.

    Returns:
        The coefficients, in rising powers of the position in the interval, which runs from 0 to 1; and the entry of the
        table for each pair of sites.
    """
    return scaled(model, np.ones(2), beta, table_shape(model, beta)), entries(model)


def scaled(model: Hubbard, factors: Numbers, beta: Numbers, shape: tuple[int, ...]) -> Numbers:
    """The table in this shape, with each spin's hoppings times its factor. JAX may trace the `factors` and `beta`."""
    levels, orbitals = zip(*map(np.linalg.eigh, model.hopping_matrices()), strict=True)
    return from_levels(model, factors[:, None] * np.stack(levels), np.stack(orbitals), beta, shape)


def from_levels(model: Hubbard, levels: Numbers, orbitals: Numbers, beta: Numbers, shape: tuple[int, ...]) -> Numbers:
    """The table in this shape, given the free levels and orbitals of each spin. JAX may trace them and `beta`."""
    xp, n, (count, intervals, *_) = namespace(levels, beta), model.lattice.n_sites, shape
    examples = np.zeros(count, int)
    used, places = np.unique(entries(model), return_index=True)
    examples[used] = places
    nodes = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
    times = (np.arange(intervals)[:, None] + nodes) * beta / intervals
    fit = np.linalg.inv(np.vander(nodes, increasing=True)[1:, 1:]).T
    # On the host the entries are taken a few at a time, so that no array has N³ elements.
    first, second = (np.array_split(x, math.ceil(count / n) if xp is np else 1) for x in np.divmod(examples, n))
    spins = []
    for energies, own in zip(xp.asarray(levels), xp.asarray(orbitals), strict=True):
        decay = level_green(energies[:, None, None], times[None], beta)
        polynomials = xp.concatenate([decay[..., :1], (decay[..., 1:] - decay[..., :1]) @ fit], axis=-1)
        rows = [xp.tensordot(own[i] * own[j], polynomials, 1) for i, j in zip(first, second, strict=True)]
        spins.append(xp.concatenate(rows))
    return xp.stack(spins, axis=2)


def entries(model: Hubbard) -> Integers:
    """The entry of the table for each pair of sites."""
    if translation_invariant(model):
        pairs = pairs_of(model.lattice)
        return pairs.index + pairs.counts.size * (pairs.sign < 0)
    low, high = np.sort(np.indices((model.lattice.n_sites,) * 2), axis=0)
    return high * (high + 1) // 2 + low


def level_green(energy: Numbers, time: Numbers, beta: Numbers) -> Numbers:
    """The Green's function exp(−τE)/(1 + exp(−βE)) of one free level E, computed without overflow."""
    xp = namespace(energy, beta)
    return xp.exp(-time * energy - xp.logaddexp(0, -beta * energy))
