"""A mean with its error bar and diagnostics."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """One observable. Every field is a float, or an array for an array observable.

    A diagnostic that could not be measured is NaN.
    """

    mean: Any
    error: Any
    """One standard error, scaled so that ±1.96 errors is a 95% interval."""
    tau: Any = math.nan
    """The integrated autocorrelation time in sweeps: 0.5 for independent sweeps."""
    r_hat: Any = math.nan
    """Split R̂: near 1 if all chains, and both halves of each, agree."""
    tail_index: Any = math.nan
    """α of the tail P(|x| > s) ~ s^−α. The variance is infinite below 2."""
    bias: Any = field(default=math.nan, compare=False)
    """In a projected ground state, the estimated difference of `mean` from its value at infinite projection."""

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
        """A scalar's mean and error as text, to two digits of the error."""
        if not 0 < self.error < math.inf:
            return f"{self.mean:.10g}", f"{self.error:g}"
        decimals = max(0, 1 - math.floor(math.log10(self.error)))
        if decimals > 10:
            return f"{self.mean:.10g}", f"{self.error:.1e}"
        return f"{self.mean:.{decimals}f}", f"{self.error:.{decimals}f}"
