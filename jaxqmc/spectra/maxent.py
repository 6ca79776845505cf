"""Analytic continuation of one correlation function by the maximum entropy method."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqmc.support.arrays import Floats

_ERROR_FLOOR = 2e-5
"""No error counts as less than this share of the total weight, since a grid of frequencies cannot fit any closer."""
_MOMENT_ERROR = 1e-4
"""The known nth moment of a spectrum enters χ² with an error of this times (ω_max/4)^n."""
_MOST_DIRECTIONS = 14
"""The fit uses at most this many linear combinations of the times, since the kernel has few large singular values."""
_BLOCKS_PER_DIRECTION = 4
"""Each combination beyond the third needs this many blocks of data, so that their covariance can be inverted."""
_LEAST_SIGNAL = 4.0
"""A correlation whose total weight is within this many errors of zero gets a spectrum of zero."""
_ALPHAS = np.geomspace(1e8, 1e-1, 28)
"""These values of α, the weight of the entropy, are tried in turn. Each fit starts from the one before."""
_LEAST_P_VALUE = 1e-4
"""A spectrum gets a warning if noise alone would give so poor a fit with a lower probability than this."""
_EXTRA_CHI2 = 4.0
"""The smoothest spectrum is chosen whose χ² exceeds that of the best fit by no more than this."""


class Continued(NamedTuple):
    """A spectrum that was fitted to a correlation function.

    Attributes:
        weights: The spectral weight at each frequency of the grid.
        p_value: The probability that noise alone gives so large a χ².
    """

    weights: Floats
    p_value: float


class Grid(NamedTuple):
    """The times of the data and the frequencies of the spectrum.

    Attributes:
        tau: The imaginary times.
        beta: The inverse temperature, or None in the ground state.
        omega: The frequencies. They are symmetric about 0, and do not include it.
        prior: The default model: the relative weight that each frequency gets where the data say nothing.
    """

    tau: Floats
    beta: float | None
    omega: Floats
    prior: Floats


def continued(grid: Grid, mean: Floats, deviations: Floats, moments: Floats) -> Continued:
    """Find the spectral weights A(ω) dω of a fermion, or S(ω) dω of any other channel, by inverting

        G(τ) = ∫ dω A(ω) exp(−τω)/(1 + exp(−βω))      or      C(τ) = ∫ dω S(ω) exp(−τω).

    Detailed balance relates S(−ω) to S(ω), and A is even if G is the same for particles and holes. In both cases only
    ω > 0 is fitted, with the sum of the kernels at ±ω.

    Args:
        grid: The times and the frequencies.
        mean: The correlation, as (branch, times). G has two branches, particles and holes, and C has one.
        deviations: Its deviations, as (blocks, branch, times). Their products add up to the covariance of `mean`.
        moments: The known moments ∫ dω ω^n A(ω), for n = 1, 2 and so on. It is empty if none is known.
    """
    tau, beta, omega, prior = grid
    total, fermionic = mean[:, 0].sum(), len(mean) == 2
    if total <= max(1e-9, _LEAST_SIGNAL * float(np.linalg.norm(deviations[..., 0].sum(axis=1)))):
        return Continued(0 * omega, 1.0)
    log_share = special.log_expit(beta * omega) if beta else np.where(omega > 0, 0, -np.inf)
    times = slice((len(tau) + 1) // 2 if beta else None)
    kernel = np.exp(log_share - np.outer(tau[times], omega))
    mean, deviations = mean[:, times], deviations[..., times]
    powers = np.arange(1, len(moments) + 1)[:, None]
    sum_rules = (omega**powers - moments[:, None]) / (_MOMENT_ERROR * (omega[-1] / 4) ** powers)
    if fermionic and not np.allclose(mean[0], mean[1], rtol=0, atol=1e-9):
        both = np.vstack([kernel, kernel[:, ::-1]])
        return solve(both, mean.ravel(), deviations.reshape(len(deviations), -1), sum_rules, prior, total)
    half = len(omega) // 2
    kernel, sum_rules = ((x + x[:, ::-1])[:, half:] for x in (kernel, sum_rules))
    weights, p_value = solve(kernel, mean[0], deviations[:, 0], sum_rules, prior[half:], mean[0, 0])
    return Continued(np.r_[weights[::-1], weights] * (1 if fermionic else np.exp(log_share)), p_value)


def complaints(channel: str, p_values: Mapping[str, float]) -> list[str]:
    """A warning if some of a channel's fits are poor, given the p-value at each momentum."""
    poor = [label for label, x in p_values.items() if not x > _LEAST_P_VALUE]
    warning = (
        f"No positive spectrum fits the channel {channel} within its errors at {'; '.join(poor)}. "
        "Run longer, or with a longer projection, or raise omega_max."
    )
    return [warning] * bool(poor)


def solve(
    kernel: Floats, mean: Floats, deviations: Floats, sum_rules: Floats, prior: Floats, total: float
) -> Continued:
    """Fit `kernel @ weights` to `mean`, with weights that add up to `total` and obey `sum_rules @ weights = 0`.

    The covariance of all the times would be singular, or too noisy to invert. So the data are projected onto the
    leading singular vectors of the kernel, which are the directions in which a spectrum can change them most. The
    p-value is that of Hotelling's T², which allows for the noise of the estimated covariance.
    """
    mean, deviations = mean / total, deviations / total
    errors = np.hypot(np.linalg.norm(deviations, axis=0), _ERROR_FLOOR)
    count = min(_MOST_DIRECTIONS, max(3, len(deviations) // _BLOCKS_PER_DIRECTION))
    axes = np.linalg.svd(kernel * np.sqrt(prior) / errors[:, None], full_matrices=False)[0][:, :count] / errors[:, None]
    spread = deviations @ axes
    whiten = np.linalg.solve(np.linalg.cholesky(spread.T @ spread + _ERROR_FLOOR**2 * axes.T @ axes), axes.T)
    misfits = np.vstack([whiten @ (kernel - mean[:, None]), sum_rules])
    weights, chi2 = _maximum_entropy(misfits, np.log(prior / prior.sum()))
    count = len(whiten)
    freedom = max(len(deviations) - 1, count)
    p_value = special.betainc((freedom - count + 1) / 2, count / 2, freedom / (freedom + chi2))
    return Continued(total * weights, float(p_value))


def _maximum_entropy(misfits: Floats, log_prior: Floats) -> tuple[Floats, float]:
    """Return the weights w of sum 1 that minimise χ²/2 + α Σ w ln(w/prior), and their χ² = |misfits @ w|².

    α is the largest value whose χ² is within `_EXTRA_CHI2` of the best.
    """
    multipliers, found = np.zeros(len(misfits)), []
    for alpha in _ALPHAS:
        multipliers = _dual(misfits, log_prior, alpha, multipliers)
        weights = special.softmax(log_prior + multipliers @ misfits)
        found.append((weights, float(np.sum((misfits @ weights) ** 2))))
    best = min(chi2 for _, chi2 in found)
    return next(each for each in found if each[1] <= best + _EXTRA_CHI2)


def _dual(misfits: Floats, log_prior: Floats, alpha: float, start: Floats) -> Floats:
    """Return the Lagrange multipliers λ of the solution w ∝ prior exp(λ @ misfits) at one α.

    They minimise the convex function ln Σ prior exp(λ @ misfits) + α|λ|²/2.
    """
    from scipy import optimize

    def expansion(multipliers: Floats) -> tuple[float, Floats, Floats]:
        exponents = log_prior + multipliers @ misfits
        terms = np.exp(exponents - exponents.max())
        weights = terms / terms.sum()
        centred = misfits - (residual := misfits @ weights)[:, None]
        value = exponents.max() + np.log(terms.sum()) + alpha * multipliers @ multipliers / 2
        return value, residual + alpha * multipliers, (centred * weights) @ centred.T + alpha * np.eye(len(start))

    # Precondition the search, by variables in which the Hessian at the start is the unit matrix.
    scale = np.linalg.inv(np.linalg.cholesky(expansion(start)[2]))

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient, _ = expansion(start + step @ scale)
        return value, scale @ gradient

    def curvature(step: Floats) -> Floats:
        return scale @ expansion(start + step @ scale)[2] @ scale.T

    options = {"gtol": 1e-6, "maxiter": 100}
    return (
        start
        + optimize.minimize(objective, 0 * start, method="dogleg", jac=True, hess=curvature, options=options).x @ scale
    )
