"""A mean with its error bar and diagnostics."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

_CORRELATED = (
    "two estimates may be correlated, so they cannot be combined. For observables of one run, use "
    'result.derive(lambda o: o["s_af_z"] / o["s_af_x"]). For independent runs, work with their mean and error'
)


@dataclass(frozen=True, repr=False)
class Estimate:
    """The value of one observable, with its error bar and the diagnostics of that error bar.

    Every attribute is a float, or for an array observable an array of its shape. A diagnostic that could not be
    measured is NaN.

    An estimate of an array can be indexed. Any estimate can be multiplied or divided by a number, be shifted by one,
    and be formatted like one. Arithmetic between two estimates raises a `TypeError`, since they may be correlated:
    `Result.derive` allows for that.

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
        >>> correlation = jaxqmc.Estimate([0.21, -0.052], [0.001, 0.002])
        >>> print(f"{4 * correlation[1]:.3f}")
        -0.208 ± 0.008
    """

    __array_ufunc__ = None  # With this, a NumPy number on the left of an operator leaves the work to this class.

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

    def __repr__(self) -> str:
        return f"Estimate({self})"

    def __format__(self, spec: str) -> str:
        if not re.search(r"\.\d+$|[eEfFgGn%]$", spec):
            return format(str(self), spec)
        unsigned = re.sub(r"^(.?[<>=^])?[+ ](?![<>=^])", r"\1", spec)
        if not np.ndim(self.mean):
            return f"{self.mean:{spec}} ± {self.error:{unsigned}}"
        entries = [format(Estimate(*pair), spec) for pair in zip(self.mean.flat, self.error.flat, strict=True)]
        return np.array2string(np.reshape(entries, self.mean.shape), separator=", ", formatter={"all": str})

    def __getitem__(self, index: Any) -> "Estimate":
        if not np.ndim(self.mean):
            raise TypeError("this estimate is a scalar, and cannot be indexed: its parts are .mean and .error")
        return Estimate(**{name: values[index] for name, values in vars(self).items()})

    def __mul__(self, other: Any) -> "Estimate":
        factor = _plain(other)
        ends = self.bias_low * factor, self.bias_high * factor
        scaled = {"mean": self.mean * factor, "error": self.error * np.abs(factor), "bias": self.bias * factor}
        return replace(self, **scaled, bias_low=np.minimum(*ends), bias_high=np.maximum(*ends))

    def __add__(self, other: Any) -> "Estimate":
        return replace(self, mean=self.mean + _plain(other))

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, other: Any) -> "Estimate":
        return self * (1 / _plain(other))

    def __sub__(self, other: Any) -> "Estimate":
        return self + -_plain(other)

    def __rsub__(self, other: Any) -> "Estimate":
        return -self + other

    def __neg__(self) -> "Estimate":
        return self * -1

    def __pow__(self, _: Any) -> "Estimate":
        raise TypeError('an estimate can only be scaled and shifted: use result.derive(lambda o: o["m2"] ** 0.5)')

    __rtruediv__ = __rpow__ = __pow__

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


def concise(mean: float, error: float) -> str:
    """A number as papers print it, with the error in the last digits: 0.1418(6), or 0.1418(16)."""
    if not 0 < error < math.inf:
        return f"{mean:.6g}"
    decimals = max(0, -math.floor(math.log10(error / 2)))
    return f"{mean:.{decimals}f}({error * 10**decimals:.0f})"


def bias_range(estimate: Estimate) -> str:
    """The range of a scalar's bias as text, to the digits of its error."""
    low, high = (Estimate(x, estimate.error).rounded()[0] for x in (estimate.bias_low, estimate.bias_high))
    return f"{low} to {high}" if float(low) or float(high) else "0"


def _plain(value: Any) -> Any:
    """The real number or array on the other side of an operator."""
    if any(isinstance(entry, Estimate) for entry in np.asarray(value, dtype=object).flat):
        raise TypeError(_CORRELATED)
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise TypeError(f"an estimate can be scaled and shifted by real numbers only, not by {value!r:.60}")
    return array.astype(float)
