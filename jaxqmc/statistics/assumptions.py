"""Tests of the assumptions behind an error bar."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.support.arrays import Floats, Numbers, namespace, special_functions

LARGEST_TRANSIENT = 5.0
"""Chains with a larger `transient` had not warmed up. By chance, less than one series in a thousand exceeds it."""
_FEWEST_CHAINS = 6
"""Fewer chains are not tested for a common trend. Their halves have enough blocks for `disagreement` to see it."""


def split_r_hat(series: Sequence[Floats], step: int, variance: float) -> float:
    """√(pooled variance / variance within half chains).

    `series` holds (points, chains) means over `step` sweeps each; `variance` is that of single sweeps within
    half chains.
    """
    halves = [half for x in series if len(x) > 1 for half in np.array_split(x, 2)]
    if not halves or not variance > 0:
        return math.nan
    means = np.concatenate([half.mean(axis=0) for half in halves])
    sizes = np.concatenate([np.full(half.shape[1], len(half) * step) for half in halves])
    between = sizes @ (means - np.average(means, weights=sizes)) ** 2 / (len(means) - 1)
    return math.sqrt(1 + (between / variance - 1) / sizes.mean())


def within_variance(series: Sequence[Floats]) -> float:
    """The variance of (sweeps, chains) arrays about the mean of each half chain."""
    halves = [half for x in series if len(x) > 3 for half in np.array_split(x, 2)]
    freedom = sum(half.size - half.shape[1] for half in halves)
    return sum(((half - half.mean(axis=0)) ** 2).sum() for half in halves) / freedom if halves else math.nan


def tail_index(values: Floats) -> tuple[float, float]:
    """Hill's estimate from the 2√n largest distances to the median, and its standard error."""
    count = min(int(2 * math.sqrt(len(values))), len(values) // 10)
    largest = np.sort(np.abs(values - np.median(values)))[-count - 1 :]
    if count < 10 or largest[0] <= 1e-9 * largest[-1]:
        return math.nan, math.nan
    excess = float(np.log(largest[1:] / largest[0]).mean())
    index = 1 / excess if excess > 0 else math.inf
    if index < 2 and (deep := _deep_index(largest)) > 2:
        index = deep
    if index < 2 and (shape := _excess_shape(largest)) < 0.4:
        index = 1 / max(shape, 0.1)
    return index, index / math.sqrt(count)


def _deep_index(largest: Floats) -> float:
    """Hill's estimate from the top quarter of these. A power law that is cut off is steeper there."""
    top = largest[-max(10, len(largest) // 4) - 1 :]
    return 1 / max(float(np.log(top[1:] / top[0]).mean()), 0.1)


def _excess_shape(largest: Floats) -> float:
    """1/α of a generalised Pareto fit. Unlike Hill's, it is not misled by a narrow peak with bounded shoulders."""
    from scipy import stats

    excess = largest[1:] - largest[0]
    return float(stats.genpareto.fit(excess / excess.mean(), floc=0)[0])


def dominated(deviations: Floats) -> NDArray[np.bool_]:
    """For each entry, whether one block gives most of the variance, and more than chance would.

    This is Cochran's test. The jackknife's `deviations` have the shape (blocks, entries).
    """
    n = len(deviations)
    by_chance = special.betaincinv(0.5, (n - 2) / 2, 1 - 1e-5 / n) if n >= 8 else math.inf
    return np.max(deviations**2, axis=0) > max(0.8, by_chance) * np.sum(deviations**2, axis=0)


def disagreement(values: Floats, counts: NDArray[Any], labels: NDArray[Any]) -> float:
    """The chance that blocks with different labels differ so much in any of (blocks, entries), if they share one mean.

    This is an F test for each entry, with Bonferroni's correction.
    """
    labels = np.unique(labels, return_inverse=True)[1]
    sizes = np.bincount(labels, counts)
    between, within = len(sizes) - 1, len(values) - len(sizes)
    if between < 1 or within < 4:
        return 1.0
    means = (np.eye(len(sizes))[labels].T * counts) @ values / sizes[:, None]
    signal = sizes @ (means - np.average(means, 0, sizes)) ** 2 / between
    noise = counts @ (values - means[labels]) ** 2 / within
    return float(values.shape[1] * special.fdtrc(between, within, np.max(signal / noise)))


def common_trend(series: Sequence[Floats]) -> float:
    """The chance that the chains in these (points, chains) arrays would move together so much, were they stationary.

    Each chain gives the correlation of its values' ranks with time, and Student's test asks whether those have the mean
    zero. The chains are independent, so this holds for any autocorrelation. Ranks keep heavy tails from hiding a trend.
    """
    from scipy import stats

    ranks = [stats.rankdata(x, axis=0) / len(x) for x in series if len(x) > 3]
    trends = [trend for x in ranks for trend in np.linspace(-1, 1, len(x)) @ x / len(x)]
    if len(trends) < _FEWEST_CHAINS or not np.ptp(trends):
        return 1.0
    score = np.mean(trends) * math.sqrt(len(trends)) / np.std(trends, ddof=1)
    return float(2 * special.stdtr(len(trends) - 1, -abs(score)))


def may_be_cold(warmup: int, sweeps: Numbers, tau: Numbers) -> Numbers:
    """Whether chains of so many `sweeps` may still remember their start, though no test of a trend can see it.

    Many short chains give a small error bar, but each moves too little to show a trend. An autocorrelation time that
    is a good part of their length is only a lower bound. JAX may trace it.
    """
    return (sweeps < 4 * tau) | (sweeps < 4) | ((sweeps < 32 * tau) & (warmup < 6 * tau))


def transient(series: Numbers) -> float:
    """By how many errors the start of a (points, chains) series differs from its later half. JAX may trace it.

    The start is the first 1, 2, 4, ... points, whichever differs most. The values are replaced by normal scores of
    their ranks, so that heavy tails neither hide a difference nor fake one.
    """
    xp, half, chains = namespace(series), len(series) // 2, series.shape[1]
    if half < 2:
        return xp.zeros(())
    ordered = xp.sort(series.ravel())
    ranks = xp.searchsorted(ordered, series, "left") + xp.searchsorted(ordered, series, "right")
    scores = special_functions(series).ndtri(ranks.astype(series.dtype) / (2 * series.size))
    late = scores[half:]
    noise = Autocorrelation.of([late])

    def variance(points: int) -> float:
        """That of a mean over so many points of all the chains. Independent scores would have a spread of 1."""
        return xp.maximum(noise.spread(points), 1) / (points * chains)

    lengths = [*(2 ** np.arange(half.bit_length() - 1)), half]
    return xp.stack(
        [abs(scores[:n].mean() - late.mean()) / xp.sqrt(variance(n) + variance(len(late))) for n in lengths]
    ).max()
