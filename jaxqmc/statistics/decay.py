"""The limit of values that approach it roughly exponentially with a length, from a few noisy points.

Three points cannot fix a rate and an amplitude well, and flat ones do not fix them at all. So this averages over both,
with the model y(θ) = y∞ + A exp(−x (θ/Θ)^γ), where Θ is the longest length. γ < 1 stands for a sum of several rates.
"""

import numpy as np
from scipy import special

from jaxqmc.support.arrays import Floats

_RATES = np.geomspace(0.1, 100, 61)
_STRETCHES = np.array([0.7, 0.85, 1.0, 1.15])
_AMPLITUDES = np.array([0.03, 0.1, 0.3, 1.0])
"""The widths of the normal priors of A, in units of the largest |y|. Every x, γ and width is equally likely."""
_SPREAD = special.ndtri(np.linspace(0.1, 0.9, 5))
"""Equally likely points of a normal distribution."""


class Decay:
    """The posterior, on a grid of x, γ and the prior of A. Given those, y∞ and A are normal."""

    def __init__(self, lengths: Floats, means: Floats, errors: Floats) -> None:
        self._longest = lengths.max()
        self._rate, self._stretch, width = (x.ravel() for x in np.meshgrid(_RATES, _STRETCHES, _AMPLITUDES))
        shapes = np.exp(-self._rate[:, None] * (lengths / self._longest) ** self._stretch[:, None])
        weights, prior = errors**-2.0, (width * np.abs(means).max()) ** -2.0
        level, mean_shape = np.average(means, weights=weights), np.average(shapes, 1, weights)
        shapes, values = shapes - mean_shape[:, None], means - level
        precision = shapes**2 @ weights + prior
        self._amplitude, self._spread = shapes @ (weights * values) / precision, precision**-0.5
        misfit = (values - self._amplitude[:, None] * shapes) ** 2 @ weights
        self._chance = special.softmax((np.log(prior / precision) - misfit - prior * self._amplitude**2) / 2)
        self.chi2 = float(self._chance @ misfit)
        """Averaged over the posterior."""
        self._limits = level - self._amplitude * mean_shape, np.sqrt(1 / weights.sum() + mean_shape**2 / precision)

    def _quantile(self, values: Floats, share: float) -> float:
        """Of values with an axis for the grid and one for `_SPREAD`."""
        chances = np.broadcast_to(self._chance[:, None], values.shape)
        return float(np.quantile(values, share, weights=chances, method="inverted_cdf"))

    def _amplitudes(self) -> Floats:
        return self._amplitude[:, None] + np.outer(self._spread, _SPREAD)

    def bias(self) -> float:
        """The median of y − y∞ at the longest length."""
        return self._quantile(self._amplitudes() * np.exp(-self._rate)[:, None], 0.5)

    def length_for(self, bias: float, confidence: float) -> float:
        """The length at which |y − y∞| is below `bias` with this probability."""
        exponent = np.log(np.maximum(np.abs(self._amplitudes()) / bias, 1)) / self._rate[:, None]
        return float(self._longest * self._quantile(exponent ** (1 / self._stretch[:, None]), confidence))

    def limit(self) -> tuple[float, float]:
        """The median of y∞, and an error such that ±1.96 of them hold its central 95%."""
        centre, width = self._limits
        values = centre[:, None] + np.outer(width, special.ndtri((np.arange(100) + 0.5) / 100))
        low, median, high = (self._quantile(values, share) for share in (0.025, 0.5, 0.975))
        return median, max(median - low, high - median) / 1.96
