"""The slowest decay rate E of a correlation C(τ) = exp(−Eτ) (a + Σ_j b_j exp(−δ_j τ)), from correlated data.

The usual fit of one exponential from some first time on is biased by the faster terms that it leaves out, most of all
by those too close to the slowest for χ² to notice. So this fit uses all times. The δ_j lie on a grid that begins at the
smallest difference that the data can resolve. The b_j get normal priors and are integrated out. They then add to the
covariance, which discounts each time by as much as the faster terms can contaminate it.
"""

import numpy as np
from scipy import special

from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats

FEWEST_TIMES = 4
"""A fit needs at least this many times at which the correlation stands clear of the noise."""
LEAST_FREEDOM = 10
"""A fit needs a covariance that was estimated with at least this many degrees of freedom."""

_CLEAR, _FAINT = 4.0, 2.0
"""These are two ratios of signal to error. The *clear* times, until the signal falls below the first, set the
resolution in the rate. The fit ends where the signal falls below the second.
"""
_MOST_POINTS = 14
"""The times are averaged into at most this many points, which keeps the covariance small enough to estimate."""
_BLOCKS_PER_POINT = 5
"""The fit has one point for every so many degrees of freedom of the covariance, but no fewer than five."""
_ROUNDING = 1e-7
"""No error is taken to be below this fraction of C(0), which keeps the covariance invertible."""
_CLOSEST = 1.5
"""The smallest δ is this over the last clear time. A closer term cannot be told from the slowest."""
_RATIO = 1.5
"""Each δ of the grid is this multiple of the one before."""
_SHARES, _LEEWAYS = np.array([(0.15, 0.15), (0.5, 0.5), (0.5, 10)]).T[..., None, None, None]
"""These are the means and standard deviations of three equally likely priors for Σ b_j/C(0), the share of the faster
terms. The last and widest serves data that are too precise to fit the others.
"""
_GRID, _ZOOMS = np.linspace(-1, 1, 31), 4
"""The rate E is sought on this grid, which is laid out this many times, each time closer around the peak."""
_UNLIKELY = 9.0
"""Each new grid spans the rates whose log-probability is within this of the best."""
_FITTING = 1e-4
"""A fit is rejected if the p-value of its χ² is not above this."""


def usable(mean: Floats, deviations: Floats, errors: float = _CLEAR) -> int:
    """The number of leading times at which the correlation is more than `errors` error bars above zero.

    The value at each time τ is first averaged from 3τ/4 to 5τ/4. `mean` and `deviations` are as in `slowest_rate`.
    """
    index = np.arange(len(mean))
    first, end = index - index // 4, np.minimum(index + index // 4 + 1, len(mean))
    sums = np.pad(np.cumsum(np.vstack([mean, deviations]), axis=1), ((0, 0), (1, 0)))
    around = (sums[:, end] - sums[:, first]) / (end - first)
    clear = around[0] > errors * np.hypot(np.linalg.norm(around[1:], axis=0), _ROUNDING * mean[0])
    return int(np.argmin(np.append(clear, False)))


def slowest_rate(step: float, mean: Floats, deviations: Floats, freedom: int) -> Estimate | None:
    """Estimate the slowest decay rate of a correlation.

    Args:
        step: The spacing of the times, which start at zero.
        mean: The correlation at each time.
        deviations: A matrix with a column for each time, such that deviationsᵀ deviations is the covariance of `mean`.
        freedom: The number of degrees of freedom of that covariance.

    Returns:
        The median of the posterior, with an error such that 2 × 1.96 errors span its central 95%. It is None if fewer
        than `FEWEST_TIMES` times are `usable`, if `freedom` is below `LEAST_FREEDOM`, or if no sum of exponentials
        fits.
    """
    clear, count = usable(mean, deviations), usable(mean, deviations, _FAINT)
    if clear < FEWEST_TIMES or freedom < LEAST_FREEDOM:
        return None
    bins = _bins(count, int(np.clip(freedom // _BLOCKS_PER_POINT, FEWEST_TIMES + 1, _MOST_POINTS)))
    values, spread = bins @ mean[:count] / mean[0], deviations[:, :count] @ bins.T / mean[0]
    # Inflate the covariance: the inverse of a sampled one is too large, and its noise adds to the error of the fit.
    covariance = spread.T @ spread * (freedom / (freedom - len(bins))) ** 2 + _ROUNDING**2 * np.eye(len(bins))
    times, span = np.arange(count) / (clear - 1), step * (clear - 1)
    fall = np.log(mean[0] / max(mean[clear - 2 : clear].mean(), _ROUNDING * mean[0]))
    try:
        with np.errstate(all="ignore"):
            rates, chances, chi2 = _posterior(times, bins, values, covariance, fall)
    except np.linalg.LinAlgError:
        return None
    if not special.chdtrc(len(bins) - 1, chi2) > _FITTING:
        return None
    order = np.argsort(rates)
    below = np.cumsum(chances[order]) - chances[order] / 2
    low, median, high = np.interp([0.025, 0.5, 0.975], below, rates[order]) / span
    return Estimate(median, (high - low) / (2 * 1.96))


def _bins(count: int, most: int) -> Floats:
    """The matrix that averages `count` times into at most `most` bins, which grow wider with the time."""
    edges = np.arange(min(count, most) + 1)
    edges = edges + np.rint((count - edges[-1]) * (edges / edges[-1]) ** 2.5)
    members = np.searchsorted(edges, np.arange(count), "right") == np.arange(1, len(edges))[:, None]
    return members / members.sum(axis=1, keepdims=True)


def _posterior(
    times: Floats, bins: Floats, values: Floats, covariance: Floats, fall: float
) -> tuple[Floats, Floats, float]:
    """A grid of rates E, their posterior probabilities, and the posterior mean of χ².

    `times` are in units of the last clear time, and the rates in its inverse. `values` are the binned C(τ)/C(0). `fall`
    is the fall of ln C over the clear times, which places the first grid. Each prior has a grid of its own, which
    closes in on its peak.
    """
    distances = _CLOSEST * _RATIO ** np.arange(max(4, np.log(3 / times[1] / _CLOSEST) / np.log(_RATIO)))
    expected, widths = _SHARES / len(distances), _LEEWAYS / np.sqrt(len(distances))
    faster = (bins[:, None] * np.exp(-np.outer(np.r_[0, distances], times))).reshape(-1, len(times))
    ceiling = values.clip(0) + 3 * np.sqrt(np.diag(covariance))
    centre, reach = np.full(len(_SHARES), fall / 2), np.full(len(_SHARES), 0.8 * abs(fall) + 1)
    for _ in range(_ZOOMS):
        rates = centre[:, None] + np.outer(reach, _GRID)
        shapes = (np.exp(-rates[..., None] * times) @ faster.T).reshape(*rates.shape, len(bins), -1)
        slowest, others = shapes[..., 0], shapes[..., 1:]
        # No term may exceed the whole correlation. That narrows the priors of the terms close to a faint slowest one.
        others = others * np.min(ceiling[:, None] / others, axis=-2, keepdims=True).clip(max=1)
        factor = np.linalg.cholesky(covariance + (others * widths) @ (others * widths).mT)
        both = np.linalg.solve(factor, np.stack([slowest, values - np.sum(others * expected, axis=-1)], axis=-1))
        (precision, overlap), (_, square) = np.moveaxis(both.mT @ both, (-2, -1), (0, 1))
        chi2, volume = square - overlap**2 / precision, np.log(np.einsum("...ii->...i", factor)).sum(axis=-1)
        # The amplitude a is positive, and otherwise free.
        evidence = special.log_ndtr(overlap / np.sqrt(precision)) - np.log(precision) / 2 - chi2 / 2 - volume
        evidence += np.log(reach)[:, None]
        near = np.where(evidence >= evidence.max(axis=1, keepdims=True) - _UNLIKELY, rates, np.nan)
        low, high = np.fmin.reduce(near, axis=1), np.fmax.reduce(near, axis=1)
        centre, reach = (low + high) / 2, (high - low) / 2 + reach * (_GRID[1] - _GRID[0])
    chances = special.softmax(evidence)
    return rates.ravel(), chances.ravel(), float(np.sum(chances * chi2))
