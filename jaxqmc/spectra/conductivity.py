"""The optical conductivity along x, from the spectrum S(ω) of the current's correlation ∫ dω S(ω) exp(−τω).

    Re σ(ω) = π S(ω) (1 − exp(−βω))/ω.

It is even in ω, and its integral over all ω is π times the current's susceptibility χ.
"""

import numpy as np
from scipy import special

from jaxqmc.models.problem import Problem
from jaxqmc.results import Result
from jaxqmc.spectra import maxent
from jaxqmc.support.arrays import Arrays, Floats
from jaxqmc.support.errors import InputError

_LEAST_SIGNAL = 3.0
"""A susceptibility within so many errors of zero gives the conductivity no scale."""
_NOTICEABLE = 0.2
"""An uncertainty of more than this share of the conductivity's typical height gets a warning."""
_SLOWEST = 1.0
"""A ground state's data cannot place weight below this over `tau_max`, so none is allowed there."""


def poles(problem: Problem, omega: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """From the current's exact poles, those of the conductivity in ascending order, and one row with their weights."""
    if problem.ground_state and not omega.all():
        raise InputError("the current connects degenerate ground states, so the conductivity is infinite: use beta")
    weights = _over_spectrum(omega, problem.beta) * weights / problem.model.lattice.n_sites
    return np.r_[-omega[::-1], omega], np.r_[weights[::-1], weights][None]


def continued(result: Result, grid: maxent.Grid, deviations: Arrays) -> tuple[Floats, list[str]]:
    """One row with the conductivity's weight at each frequency of the grid, and any warning.

    The entropy is that of σ itself, whose total weight χ fixes. That of S would let the noise at late times pass for a
    peak at ω = 0, which the division by ω would magnify. The `deviations` are those of `channels.deviations`.
    """
    correlation, chi = result["current_tau"].mean, result["chi_current"]
    if not chi.mean > _LEAST_SIGNAL * chi.error:
        return 0 * grid.omega[None], [f"The conductivity is lost in the noise: chi_current is {chi}. Run longer."]
    relative = deviations["current_tau"] - np.outer(deviations["chi_current"], correlation / chi.mean)
    kept = grid.omega > (0 if grid.beta else _SLOWEST / grid.tau[-1])
    omega, tau = grid.omega[kept], grid.tau[: (len(grid.tau) + 1) // 2 if grid.beta else None]
    kernel = np.exp(-np.outer(tau, omega)) + (np.exp(-np.outer(grid.beta - tau, omega)) if grid.beta else 0)
    kernel *= np.pi * chi.mean / 2 / _over_spectrum(omega, grid.beta) / correlation[0]
    data = correlation[: len(tau)] / correlation[0], relative[:, : len(tau)] / correlation[0]
    shares, p_value = maxent.solve(kernel, *data, np.zeros((0, len(omega))), grid.prior[kept], 1.0)
    weights = np.zeros(len(grid.omega))
    weights[kept] = np.pi * chi.mean / 2 * shares
    warnings = maxent.complaints("conductivity", {"0": p_value})
    return (weights + weights[::-1])[None], warnings + _unresolved(result, grid, weights)


def _unresolved(result: Result, grid: maxent.Grid, weights: Floats) -> list[str]:
    """A warning if the noise hides the low frequencies, which only the last time shows.

    A constant σ gives the correlation πσ/β² at β/2, and σ/πτ² in a ground state.
    """
    last = len(grid.tau) // 2 if grid.beta else -1
    noise = result["current_tau"].error[last] * (grid.beta**2 / np.pi if grid.beta else np.pi * grid.tau[last] ** 2)
    message = (
        f"Below ω ≈ {3 / grid.tau[last]:.2g} the noise leaves the conductivity uncertain by about {noise:.2g}, so do "
        "not trust a peak or a gap there. Run longer."
    )
    return [message] * bool(noise > _NOTICEABLE * np.average(weights / np.gradient(grid.omega), weights=weights))


def _over_spectrum(omega: Floats, beta: float | None) -> Floats:
    """Re σ(ω)/S(ω) for ω ≥ 0."""
    return np.asarray(np.pi * beta * special.exprel(-beta * omega) if beta else np.pi / omega)
