"""The autocorrelation function of several chains, and what it does to binned errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxqmc.support.arrays import Floats


@dataclass(frozen=True)
class Autocorrelation:
    covariance: Floats
    """The covariance at the lags 0, 1, ..., up to where it is lost in noise."""
    step: int = 1
    """The sweeps between neighbouring points of the series."""

    @classmethod
    def of(cls, series: Sequence[Floats], step: int = 1) -> "Autocorrelation":
        """Estimate it from arrays of shape (points, chains), and cut it off by Geyer's initial monotone sequence.

        Deviations are taken from the mean of all chains, so chains that disagree look slow.
        """
        count = sum(x.size for x in series)
        mean = sum(x.sum() for x in series) / count
        covariance = np.zeros(max(map(len, series)) + 1)
        for x in series:
            size = 1 << (2 * len(x)).bit_length()
            power = np.abs(np.fft.rfft(x - mean, size, axis=0)) ** 2
            covariance[: len(x)] += np.fft.irfft(power.sum(axis=1), size)[: len(x)] / count
        pairs = covariance[: len(covariance) // 2 * 2].reshape(-1, 2)
        sums = pairs.sum(axis=1)
        bounded = np.minimum.accumulate(sums)
        kept = max(1, int(np.sum(bounded > 0)))
        shrink = np.divide(bounded[:kept], sums[:kept], out=np.ones(kept), where=sums[:kept] > 0)
        covariance = (pairs[:kept] * shrink[:, None]).ravel()
        # Subtracting the sample mean lowered every lag by the variance of that mean.
        return cls(covariance + max(0.0, 2 * covariance.sum() - covariance[0]) / count, step)

    def spread(self, sweeps: float = np.inf) -> float:
        """b Var(mean of b sweeps) = Σ_{|k|<b} (1 − |k|/b) C_k, for b = `sweeps`."""
        taper = np.maximum(0, 1 - np.arange(len(self.covariance)) * self.step / sweeps)
        return float(self.step * (2 * taper @ self.covariance - self.covariance[0]))

    @property
    def tau(self) -> float:
        """½ + Σ_{k>0} C_k/C_0, in points of the series, and never below ½."""
        return max(0.5, self.spread() / (2 * self.step * self.covariance[0])) if self.covariance[0] else 0.5

    @property
    def memory(self) -> float:
        """The time in sweeps that a bin must be long against: τ, or more if a weak mode is slower."""
        if self.tau == 0.5:
            return 0.5 * self.step
        moment = 2 * np.arange(len(self.covariance)) @ self.covariance * self.step / self.spread()
        return self.step * max(self.tau, float(moment))

    def correction(self, block: float, chain: float) -> float:
        """The factor by which blocks of `block` sweeps, in chains of `chain`, understate the variance."""
        binned = self.spread(block)
        return max(1.0, self.spread(chain) / binned) if binned > 0 else 1.0
