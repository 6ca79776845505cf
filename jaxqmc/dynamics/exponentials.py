"""The slowest rate E of a correlation C(τ) = exp(−Eτ) (a + Σ_j b_j exp(−δ_j τ)), from correlated data.

A fit from some first time on is biased by the faster terms that it leaves out, most of all by those too close for χ² to
notice. So no first time is chosen. The b_j, on a grid of δ that begins at the limit of resolution, get normal priors
and are integrated out. They then add to the covariance, which discounts each time as far as they can contaminate it.
"""

import numpy as np
from scipy import special

from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats

FEWEST_TIMES = 4
LEAST_FREEDOM = 10

_CLEAR, _FAINT = 4.0, 2.0
"""In errors. Where the signal falls below the first sets the resolution, and below the second the last time."""
_MOST_POINTS = 14
_BLOCKS_PER_POINT = 5
_ROUNDING = 1e-7
_CLOSEST = 1.5
"""The least δ, in units of one over the last clear time."""
_RATIO = 1.5
"""Of successive δ."""
_SHARES, _LEEWAYS = np.array([(0.15, 0.15), (0.5, 0.5), (0.5, 10)]).T[..., None, None, None]
"""Of C(0), what the faster terms hold together, give or take. The last serves data too precise for the others."""
_GRID, _ZOOMS = np.linspace(-1, 1, 31), 4
_UNLIKELY = 9.0
"""Each zoom keeps the rates whose log-probability is within this of the best."""
_FITTING = 1e-4
"""The least probability of χ²."""


def usable(mean: Floats, deviations: Floats, errors: float = _CLEAR) -> int:
    """The number of leading times at which the mean over their neighbourhood exceeds so many errors."""
    index = np.arange(len(mean))
    first, end = index - index // 4, np.minimum(index + index // 4 + 1, len(mean))
    sums = np.pad(np.cumsum(np.vstack([mean, deviations]), axis=1), ((0, 0), (1, 0)))
    around = (sums[:, end] - sums[:, first]) / (end - first)
    clear = around[0] > errors * np.hypot(np.linalg.norm(around[1:], axis=0), _ROUNDING * mean[0])
    return int(np.argmin(np.append(clear, False)))


def slowest_rate(step: float, mean: Floats, deviations: Floats, freedom: int) -> Estimate | None:
    """Of values at the times 0, step, …, whose covariance deviationsᵀ deviations has so many degrees of freedom.

    None if fewer than `FEWEST_TIMES` are `usable`, if the freedom is less than `LEAST_FREEDOM`, or if no such sum fits.
    """
    clear, count = usable(mean, deviations), usable(mean, deviations, _FAINT)
    if clear < FEWEST_TIMES or freedom < LEAST_FREEDOM:
        return None
    bins = _bins(count, int(np.clip(freedom // _BLOCKS_PER_POINT, FEWEST_TIMES + 1, _MOST_POINTS)))
    values, spread = bins @ mean[:count] / mean[0], deviations[:, :count] @ bins.T / mean[0]
    # The inverse of a sampled covariance is too large, and its noise makes the fit less than the best.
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
    """(bins, times) means over neighbouring times, which grow wider with the time."""
    edges = np.arange(min(count, most) + 1)
    edges = edges + np.rint((count - edges[-1]) * (edges / edges[-1]) ** 2.5)
    members = np.searchsorted(edges, np.arange(count), "right") == np.arange(1, len(edges))[:, None]
    return members / members.sum(axis=1, keepdims=True)


def _posterior(
    times: Floats, bins: Floats, values: Floats, covariance: Floats, fall: float
) -> tuple[Floats, Floats, float]:
    """Rates, their probabilities and the mean χ². Each prior has a grid of its own, which closes in on its peak."""
    distances = _CLOSEST * _RATIO ** np.arange(max(4, np.log(3 / times[1] / _CLOSEST) / np.log(_RATIO)))
    expected, widths = _SHARES / len(distances), _LEEWAYS / np.sqrt(len(distances))
    faster = (bins[:, None] * np.exp(-np.outer(np.r_[0, distances], times))).reshape(-1, len(times))
    ceiling = values.clip(0) + 3 * np.sqrt(np.diag(covariance))
    centre, reach = np.full(len(_SHARES), fall / 2), np.full(len(_SHARES), 0.8 * abs(fall) + 1)
    for _ in range(_ZOOMS):
        rates = centre[:, None] + np.outer(reach, _GRID)
        shapes = (np.exp(-rates[..., None] * times) @ faster.T).reshape(*rates.shape, len(bins), -1)
        slowest, others = shapes[..., 0], shapes[..., 1:]
        # No term exceeds the whole. So a faint slowest term has faint neighbours.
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
