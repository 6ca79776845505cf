"""The limit of an observable at infinite projection length, from a few noisy values at finite lengths θ.

The model is y(θ) = y∞ + A exp(−(κθ)^γ), where a stretching exponent γ < 1 stands for a sum of several rates. Three
points cannot fix both the rate κ and the amplitude A well, and equal points do not fix them at all. So the fit is
Bayesian, and averages over κ, A and γ.
"""

import numpy as np
from scipy import special

from jaxqmc.support.arrays import Floats

_RATES = np.geomspace(0.03, 300, 65)[:, None, None]
"""The grid of κ times the longest length. It runs from hardly any decay to one that is over at every length."""
_STRETCHES = np.array([0.7, 0.85, 1.0, 1.15, 1.6])[:, None]
"""The values of the stretching exponent γ, which are equally likely before the fit.

The last stands for an order that the trial state lacks, and that takes a while to set in. It counts only in the range
of a bias, since the medians and lengths are meant to err on the safe side.
"""
_AMPLITUDES = np.array([0.03, 0.1, 0.3, 1.0])
"""The widths of the normal priors of A, in units of the largest |y|. They are equally likely before the fit."""
_GUESS_WIDTH = 0.8
"""The standard deviation of ln κ about its guess, in the prior."""
_GUESS_WRONG = 0.02
"""The prior probability that κ has nothing to do with its guess, which lets the data overrule a bad one."""
_SPREAD = special.ndtri(np.linspace(0.1, 0.9, 5))
"""These equally weighted points stand for the normal distribution of A when quantiles are taken."""


def around(rate: float) -> Floats:
    """The prior probabilities on the grid of κ times the longest length, given the guess `rate` of that product."""
    near = np.exp(-0.5 * (np.log(_RATES.ravel() / np.clip(rate, _RATES.min(), _RATES.max())) / _GUESS_WIDTH) ** 2)
    return (1 - _GUESS_WRONG) * near / near.sum() + _GUESS_WRONG / len(near)


class Decay:
    """The posterior of the model, on a grid of κ, γ and the width of the prior of A.

    At each point of that grid, y∞ and A are normally distributed. The prior of y∞ is flat.

    Args:
        lengths: The projection lengths θ.
        means: The observable at each length.
        errors: Its independent errors.
        rates: The prior probabilities of κ, from `around` or from the `rates` of another fit.
    """

    def __init__(self, lengths: Floats, means: Floats, errors: Floats, rates: Floats) -> None:
        self._longest = lengths.max()
        grid = np.broadcast_arrays(_RATES, _STRETCHES, _AMPLITUDES, rates[:, None, None])
        self._rate, self._stretch, width, expected = (x.ravel() for x in grid)
        shapes = np.exp(-(np.outer(self._rate, lengths / self._longest) ** self._stretch[:, None]))
        weights, prior = errors**-2.0, (width * (np.abs(means).max() or errors.max())) ** -2.0
        level, mean_shape = np.average(means, weights=weights), np.average(shapes, 1, weights)
        shapes, values = shapes - mean_shape[:, None], means - level
        precision = shapes**2 @ weights + prior
        self._amplitude, self._spread = shapes @ (weights * values) / precision, precision**-0.5
        misfit = (values - self._amplitude[:, None] * shapes) ** 2 @ weights
        evidence = (np.log(prior / precision) - misfit - prior * self._amplitude**2) / 2
        evidence += np.log(expected + 1e-300)
        self._chance = special.softmax(np.where(self._stretch < _STRETCHES.max(), evidence, -np.inf))
        self._any_chance = special.softmax(evidence)
        self.rates: Floats = self._chance.reshape(len(rates), -1).sum(1)
        """The posterior probabilities of κ, which can serve as the prior for another observable."""
        self.chi2 = float(self._chance @ misfit)
        """The χ² of the most probable y∞ and A, averaged over the posterior on the grid."""
        self.variation = float(values**2 @ weights)
        """The χ² of a constant, which says whether the values differ by more than their noise."""
        self._limits = level - self._amplitude * mean_shape, np.sqrt(1 / weights.sum() + mean_shape**2 / precision)

    def _quantile(self, values: Floats, share: float, any_stretch: bool = False) -> float:
        """The posterior quantile `share` of `values`, which have a row of equally likely ones for each grid point."""
        chances = np.broadcast_to((self._any_chance if any_stretch else self._chance)[:, None], values.shape)
        return float(np.quantile(values, share, weights=chances, method="inverted_cdf"))

    def _amplitudes(self) -> Floats:
        return self._amplitude[:, None] + np.outer(self._spread, _SPREAD)

    def _biases(self) -> Floats:
        return self._amplitudes() * np.exp(-(self._rate**self._stretch))[:, None]

    def bias(self) -> float:
        """The median of y − y∞ at the longest length."""
        return self._quantile(self._biases(), 0.5)

    def bias_range(self) -> tuple[float, float]:
        """The central 90% of its posterior."""
        return self._quantile(self._biases(), 0.05, True), self._quantile(self._biases(), 0.95, True)

    def length_for(self, bias: float, confidence: float) -> float:
        """The length at which |y − y∞| is below `bias` with the probability `confidence`."""
        exponent = np.log(np.maximum(np.abs(self._amplitudes()) / bias, 1)) ** (1 / self._stretch[:, None])
        return float(self._longest * self._quantile(exponent / self._rate[:, None], confidence))

    def limit(self) -> tuple[float, float]:
        """The median of y∞, and an error such that the median ± 1.96 errors covers the central 95% of the posterior."""
        centre, width = self._limits
        values = centre[:, None] + np.outer(width, special.ndtri((np.arange(100) + 0.5) / 100))
        low, median, high = (self._quantile(values, share) for share in (0.025, 0.5, 0.975))
        return median, max(median - low, high - median) / 1.96
