"""Correlations in imaginary time, susceptibilities and spectra, as sums over the transitions of an ensemble.

For eigenstates m and n with the energies E and the probabilities w, the Lehmann representation is

    ⟨A_i(τ) A†_j⟩ = Σ_mn w_m exp(−τ(E_n − E_m)) ⟨m|A_i|n⟩⟨n|A†_j|m⟩.

At finite temperature the ensemble lists only half of the transitions. The other half are their images under the
exchange of particles and holes. An image leads from n to m, and has a factor η_i η_j if A is a fermion, where η is the
sublattice sign.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import special

from jaxqmc.dynamics import correlations
from jaxqmc.exact.fock import Indices
from jaxqmc.exact.ground import Ground
from jaxqmc.exact.operators import OPERATORS
from jaxqmc.exact.thermal import Ensemble
from jaxqmc.models.hubbard import Hubbard, energy_bound
from jaxqmc.models.pairs import pairs_of
from jaxqmc.support.arrays import Floats

REACHED = 1e-14
"""A level with a smaller share of an operator's weight has it only by rounding error, and is ignored."""
_LINE = 1e-3
"""At finite temperature there are up to 10⁸ poles, so they are joined in bins of this fraction of the energy scale."""


def observables(ensemble: Ensemble | Ground, tau: Floats) -> dict[str, Any]:
    """The correlations at the times `tau` and the susceptibilities, and for a ground state its gaps, by name.

    A susceptibility is ∫₀^β dτ ⟨O(τ) O†⟩ for O = Σ η_i A_i/√N, without the η for pairs. In a ground state that is 2 Σ_n
    |⟨n|O†|0⟩|²/(E_n − E₀), which is infinite if O reaches a level no higher than the ground state.
    """
    lattice = ensemble.model.lattice
    pairs, channels = pairs_of(lattice), {name: channel for channel, name in correlations.CHANNELS.items()}
    values, displaced = {}, {}
    for name, operator in OPERATORS.items():
        order = (np.ones(lattice.n_sites) if name == "pair_correlation" else lattice.parity) / lattice.n_sites**0.5
        local = name == "szsz"
        if isinstance(ensemble, Ensemble):
            matrices, chi, on_sites = _thermal(ensemble, name, tau, order, local)
        else:
            gaps, elements = ensemble.transitions(operator)
            matrices = np.array([(elements * np.exp(-time * gaps)) @ elements.T for time in tau])
            chi, gap = response(gaps, (order @ elements) ** 2, ensemble.resolution)
            on_sites = response(gaps, np.mean(elements**2, axis=0), ensemble.resolution)[0] if local else 0.0
            if local and gap is not None:
                values["gap_af_z"] = gap
        sign = pairs.sign if operator.fermionic else 1
        displaced[f"{name}_tau"] = np.array([pairs.average(sign * matrix) for matrix in matrices])
        if name in channels:
            values[f"chi_{channels[name]}"] = chi
        if local:
            values[correlations.LOCAL] = on_sites
    if isinstance(ensemble, Ground):
        values |= {"gap_up": ensemble.gap((1, 0)), "gap_down": ensemble.gap((0, 1))}
    return values | correlations.derive(lattice, displaced)


def response(gaps: Floats, weights: Floats, resolution: float) -> tuple[float, float | None]:
    """χ = 2 Σ w/Δ over the `gaps` Δ and their `weights` w, and the lowest Δ that has any weight."""
    kept = weights > REACHED * max(weights.sum(), 1e-6)
    gaps, weights = gaps[kept], weights[kept]
    if not kept.any():
        return 0.0, None
    return (float(2 * np.sum(weights / gaps)), gaps.min()) if gaps.min() > resolution else (np.inf, 0.0)


def integrated(beta: float, before: Floats, after: Floats) -> Floats:
    """∫₀^β dτ exp(−(β − τ) E_m − τ E_n), for each level E_m of `before` and each E_n of `after`."""
    likelier = np.maximum.outer(np.exp(-beta * before), np.exp(-beta * after))
    return np.asarray(beta * likelier * special.exprel(-beta * np.abs(np.subtract.outer(before, after))))


def level_starts(ground: Ground, gaps: Floats) -> Indices:
    """The index at which each level begins, among ascending `gaps` that repeat a degenerate level."""
    return np.flatnonzero(np.diff(gaps, prepend=-np.inf) > 1e4 * ground.resolution)


def _image_signs(model: Hubbard, name: str) -> Floats:
    parity = model.lattice.parity
    return np.outer(parity, parity).astype(float) ** OPERATORS[name].fermionic


def _thermal(ensemble: Ensemble, name: str, tau: Floats, order: Floats, local: bool) -> tuple[Floats, float, float]:
    """The correlation `name` with the axes (τ, i, j), the susceptibility of Σ order_i A_i, and if `local` that of A_i.

    The times must be symmetric about β/2, since the image of a transition contributes at β − τ.
    """
    beta, (pairs, classes) = ensemble.beta, ensemble.distinct_pairs()
    sums, chi, on_sites = np.zeros((len(tau), pairs.shape[1])), 0.0, 0.0
    for before, after, elements in ensemble.transitions(OPERATORS[name]):
        left, right = np.exp(-np.outer(beta - tau, before)), np.exp(-np.outer(tau, after))
        for total, i, j in zip(sums.T, *pairs, strict=True):
            total += np.sum((left @ (elements[i] * elements[j])) * right, axis=1)
        if not OPERATORS[name].fermionic:
            kernel = integrated(beta, before, after)
            chi += 2 * np.sum(kernel * np.tensordot(order, elements, 1) ** 2)
            on_sites += 2 * np.einsum("mn,imn,imn->", kernel, elements, elements) / len(elements) if local else 0
    half = sums[:, classes]
    return half + _image_signs(ensemble.model, name) * half[::-1], float(chi), float(on_sites)


def line_width(model: Hubbard) -> float:
    """The width of the bins in which the poles are joined at finite temperature."""
    return float(_LINE * (energy_bound(model) + np.abs(model.site_interactions()).max() or 1) / 4)


def poles(ensemble: Ensemble | Ground, name: str) -> tuple[Floats, Floats]:
    """The ascending frequencies ω and the weights, with the axes (ω, i, j), of ⟨A_i(τ) A†_j⟩ = Σ weight exp(−τω).

    `name` is a key of `OPERATORS`. Poles that are joined lie at their mean frequency, weighted by their traces.
    """
    if isinstance(ensemble, Ground):
        gaps, elements = ensemble.transitions(OPERATORS[name])
        starts = level_starts(ensemble, gaps)
        return gaps[starts], np.add.reduceat(np.einsum("ip,jp->pij", elements, elements), starts)
    model, (pairs, classes) = ensemble.model, ensemble.distinct_pairs()
    width = line_width(model)
    signs = _image_signs(model, name)[tuple(pairs)]
    reach = int(ensemble.bandwidth / width) + 2
    sums: dict[object, Floats] = defaultdict(lambda: np.zeros(2 * reach + 1))
    for before, after, elements in ensemble.transitions(OPERATORS[name]):
        gaps = np.add.outer(-before, after)
        lines = np.rint(gaps / width).astype(int).ravel() + reach
        forward, backward = np.exp(-ensemble.beta * before)[:, None], np.exp(-ensemble.beta * after)
        trace = np.einsum("imn,imn->mn", elements, elements)
        terms: list[tuple[object, Floats, float]] = [("moment", trace * gaps, -1.0), ("trace", trace, 1.0)]
        terms += [(p, elements[i] * elements[j], signs[p]) for p, (i, j) in enumerate(pairs.T)]
        for key, term, sign in terms:
            there, back = (np.bincount(lines, (term * w).ravel(), 2 * reach + 1) for w in (forward, backward))
            sums[key] += there + sign * back[::-1]
    kept = sums["trace"] > REACHED
    weights = np.array([sums[p][kept] for p in range(pairs.shape[1])]).T
    return sums["moment"][kept] / sums["trace"][kept], weights[:, classes]
