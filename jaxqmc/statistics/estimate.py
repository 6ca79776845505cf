"""A mean with its error bar and diagnostics."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """The value of one observable, with its error bar and the diagnostics of that error bar.

    Every attribute is a float, or for an array observable an array of its shape. A diagnostic that could not be
    measured is NaN.

    Attributes:
        mean: The estimate of the expectation value.
        error: One standard error, scaled so that ±1.96 errors is a 95% interval.
        tau: The integrated autocorrelation time in sweeps. It is 0.5 for independent sweeps.
        r_hat: The split R̂, which is near 1 if all the chains, and the two halves of each, agree.
        tail_index: The exponent α of the samples' tail, P(|x| > s) ~ s^−α. Below 2 the variance is infinite.
        bias: In a projected ground state, the estimated difference of `mean` from its value at infinite projection.
            It is the median of a range that is often wide.
        bias_low: The lower end of that range, which holds the bias with a probability of 90%.
        bias_high: Its upper end.

    Example:
        >>> import jaxqmc
        >>> print(jaxqmc.Estimate(0.123456, 0.0021))
        0.1235 ± 0.0021
    """

    mean: Any
    error: Any
    tau: Any = math.nan
    r_hat: Any = math.nan
    tail_index: Any = math.nan
    bias: Any = field(default=math.nan, compare=False)
    bias_low: Any = field(default=math.nan, compare=False)
    bias_high: Any = field(default=math.nan, compare=False)

    def __post_init__(self) -> None:
        shape = np.shape(self.mean)
        for name, value in vars(self).items():
            array = np.asarray(value, dtype=float)
            if array.shape != shape:
                array = np.broadcast_to(array, shape)
            object.__setattr__(self, name, array if shape else float(array))

    def __str__(self) -> str:
        if np.ndim(self.mean):
            return f"{self.mean}\n± {self.error}"
        return " ± ".join(self.rounded())

    def rounded(self) -> tuple[str, str]:
        """Write a scalar to two digits of its error.

        Returns:
            The mean and the error, as text.
        """
        if not 0 < self.error < math.inf:
            return f"{self.mean:.10g}", f"{self.error:g}"
        decimals = max(0, 1 - math.floor(math.log10(self.error)))
        if decimals > 10:
            return f"{self.mean:.10g}", f"{self.error:.1e}"
        return f"{self.mean:.{decimals}f}", f"{self.error:.{decimals}f}"
