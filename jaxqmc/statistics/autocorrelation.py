"""The autocorrelation function of several chains, and what it does to binned errors. JAX may trace it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxqmc.support.arrays import Floats, Numbers, namespace


@dataclass(frozen=True)
class Autocorrelation:
    covariance: Floats
    """The covariance at the lags 0, 1, ... It is zero from where it is lost in noise."""
    step: int = 1
    """The sweeps between neighbouring points of the series."""

    @classmethod
    def of(cls, series: Sequence[Numbers], step: int = 1) -> "Autocorrelation":
        """Estimate it from arrays of shape (points, chains), and cut it off by Geyer's initial monotone sequence.

        Deviations are taken from the mean of all chains, so chains that disagree look slow.
        """
        xp, count = namespace(*series), sum(x.size for x in series)
        mean = sum(x.sum() for x in series) / count
        covariance = xp.zeros(max(map(len, series)) + 1)
        for x in series:
            size = 1 << (2 * len(x)).bit_length()
            power = xp.abs(xp.fft.rfft(x - mean, size, axis=0)) ** 2
            covariance += xp.pad(xp.fft.irfft(power.sum(axis=1), size)[: len(x)] / count, (0, len(covariance) - len(x)))
        pairs = covariance[: len(covariance) // 2 * 2].reshape(-1, 2)
        sums = pairs.sum(axis=1)
        bounded = xp.minimum.accumulate(sums)
        kept = xp.repeat((bounded > 0) | (np.arange(len(sums)) == 0), 2)
        covariance = kept * (pairs * xp.where(sums > 0, bounded / xp.where(sums > 0, sums, 1), 1)[:, None]).ravel()
        # Subtracting the sample mean lowered every lag by the variance of that mean.
        return cls(covariance + kept * xp.maximum(0.0, 2 * covariance.sum() - covariance[0]) / count, step)

    def spread(self, sweeps: float = np.inf) -> float:
        """b Var(mean of b sweeps) = Σ_{|k|<b} (1 − |k|/b) C_k, for b = `sweeps`."""
        taper = np.maximum(0, 1 - np.arange(len(self.covariance)) * self.step / sweeps)
        return self.step * (2 * taper @ self.covariance - self.covariance[0])

    @property
    def tau(self) -> float:
        """½ + Σ_{k>0} C_k/C_0, in points of the series, and never below ½."""
        return _at_least(0.5, self.spread(), 2 * self.step * self.covariance[0])

    @property
    def memory(self) -> float:
        """The time in sweeps that a bin must be long against: τ, or more if a weak mode is slower."""
        if self.tau == 0.5:
            return 0.5 * self.step
        moment = 2 * np.arange(len(self.covariance)) @ self.covariance * self.step / self.spread()
        return self.step * max(self.tau, float(moment))

    def correction(self, block: float, chain: float) -> float:
        """The factor by which blocks of `block` sweeps, in chains of `chain`, understate the variance."""
        return _at_least(1.0, self.spread(chain), self.spread(block))


def _at_least(least: float, numerator: float, denominator: float) -> float:
    """The ratio, but no less than `least`. That is also the result if the denominator is not positive."""
    xp = namespace(numerator, denominator)
    return xp.maximum(least, numerator / xp.where(denominator > 0, denominator, np.inf))
