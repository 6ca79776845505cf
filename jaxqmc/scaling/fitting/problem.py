"""The data of a fit in reduced units, its parameters, and the forms that F may take."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.scaling.data import Data, Mask
from jaxqmc.scaling.fitting.model import CRITICAL, INVERSE_NU, MAX_CORRECTIONS, MAX_TERMS, OMEGA, Points, SeriesBasis
from jaxqmc.scaling.fitting.optimiser import Box
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, finite, one_of, positive

_NU_RANGE = (0.125, 10.0)
"""The fit looks for ν between these limits, and warns if it reaches one."""
_OMEGA_RANGE = (0.2, 5.0)
"""It looks for ω between these. Below them G is hard to tell from F, and above them it fits the smallest size alone."""
_LARGEST_EXPONENT = 20.0
"""An observable's exponent is at most this large in magnitude, so that L^exponent stays finite."""


class Form(NamedTuple):
    """One observable's series in asinh(u/width), for y or ln y, with `terms` terms in F and `corrections` in G."""

    width: float
    logarithmic: bool
    terms: int
    corrections: int


class ScalingProblem:
    """Observables padded to one shape, with x mapped to [−1, 1] and L relative to a typical size."""

    def __init__(
        self, data: Sequence[Data], chosen: Sequence[Mask], fixed: Mapping[str, float], correction: bool
    ) -> None:
        self.data, self.correction = tuple(data), correction
        self._length = _padded(max(map(len, data)))
        self.allowed = self.pad(chosen, False)
        self.size = self.pad([d.size for d in data], data[0].size[0])
        x = self.pad([d.x for d in data], data[0].x[0])
        low, high = x[self.allowed].min(), x[self.allowed].max()
        self.x_middle, self.x_unit = (low + high) / 2, (high - low) / 2
        self.x = (x - self.x_middle) / self.x_unit
        self.typical_size = float(np.exp(np.log(np.unique(self.size[self.allowed])).mean()))
        self.log_size = np.log(self.size / self.typical_size)
        self.y_unit = np.array([np.median(d.error) for d in data])[:, None]
        self.y = self.pad([d.y for d in data], 0.0) / self.y_unit
        self.error = self.pad([d.error for d in data], np.inf) / self.y_unit
        self.names = _parameter_names(data)
        self.fixed = self._checked(fixed)
        self.box = self._box()
        self.free = self.box.low < self.box.high

    def pad(self, columns: Sequence[Any], fill: Any) -> Any:
        """Stack one array for each observable, filling the last axis up to the common length."""
        widths = [[(0, 0)] * (c.ndim - 1) + [(0, self._length - c.shape[-1])] for c in columns]
        return np.stack([np.pad(c, w, constant_values=fill) for c, w in zip(columns, widths, strict=True)])

    def points(self, mask: Mask, error: Floats | None = None) -> Points:
        weight = mask / (self.error if error is None else error)
        return Points(self.log_size, self.x, self.y, weight, np.zeros_like(weight))

    def basis(self, forms: Sequence[Form]) -> SeriesBasis:
        width, logarithmic, terms, corrections = map(np.array, zip(*forms, strict=True))
        of_g = np.arange(MAX_CORRECTIONS if self.correction else 0) < corrections[:, None]
        return SeriesBasis(width, logarithmic, np.hstack([of_g, np.arange(MAX_TERMS) < terms[:, None]]))

    def scaled(self, theta: Floats) -> Floats:
        """The scaled variable u in reduced units."""
        return np.exp(theta[INVERSE_NU] * self.log_size) * (self.x - theta[CRITICAL])

    def scaled_unit(self, theta: Floats) -> float:
        """What turns the reduced u into L^(1/ν) (x − x_c)."""
        return self.x_unit * self.typical_size ** theta[INVERSE_NU]

    def physical(self, theta: Floats) -> Floats:
        """(x_c, ν, ω, exponents…) from θ, along the last axis."""
        values = np.array(theta)
        values[..., CRITICAL] = self.x_middle + self.x_unit * values[..., CRITICAL]
        values[..., INVERSE_NU] = 1 / values[..., INVERSE_NU]
        return values

    def slopes(self, theta: Floats) -> Floats:
        """The derivatives of `physical`."""
        slopes = np.ones(len(theta))
        slopes[[CRITICAL, INVERSE_NU]] = self.x_unit, -1 / theta[INVERSE_NU] ** 2
        return slopes

    def physical_covariance(self, theta: Floats, covariance: Floats) -> Floats:
        return covariance * np.outer(self.slopes(theta), self.slopes(theta))

    def reduced(self, name: str, value: Any) -> Any:
        """The entry of θ that stands for this value of a named parameter."""
        if name == "critical_point":
            return (value - self.x_middle) / self.x_unit
        return 1 / value if name == "nu" else value

    @property
    def reported(self) -> list[int]:
        """The positions in θ that a user sees, in the order they are shown."""
        shown = [i for i in range(len(self.names)) if i != OMEGA]
        return [*shown, OMEGA] if self.correction else shown

    def at_bound(self, theta: Floats) -> Mask:
        return self.free & (np.minimum(theta - self.box.low, self.box.high - theta) < 1e-6)

    def holding(self, index: int, value: float) -> Box:
        """The box with one more parameter fixed."""
        low, high = self.box.low.copy(), self.box.high.copy()
        low[index] = high[index] = value
        return Box(low, high)

    def _checked(self, fixed: Mapping[str, float]) -> dict[str, float]:
        values = {name: 0.0 for name, d in zip(self.names[3:], self.data, strict=True) if d.dimensionless}
        for name, value in fixed.items():
            if name == "omega" and not self.correction:
                raise InputError("omega can be fixed only in a fit with the correction to scaling")
            one_of("parameter", name, [self.names[i] for i in self.reported])
            values[name] = (positive if name in ("nu", "omega") else finite)(name, value)
        return values

    def _box(self) -> Box:
        bounds = [(-2.0, 2.0), (1 / _NU_RANGE[1], 1 / _NU_RANGE[0])]
        bounds += [_OMEGA_RANGE if self.correction else (1.0, 1.0)]
        bounds += [(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)] * len(self.data)
        for name, value in self.fixed.items():
            bounds[self.names.index(name)] = (self.reduced(name, value),) * 2
        return Box(*np.array(bounds).T.copy())


def _padded(length: int) -> int:
    """Round up to a power of two, and beyond 256 to a multiple of 256, to share compilations."""
    return max(32, 1 << (length - 1).bit_length()) if length <= 256 else -(-length // 256) * 256


def _parameter_names(data: Sequence[Data]) -> list[str]:
    """`exponent` belongs to the first observable that has one; the others carry their names."""
    first = next((i for i, d in enumerate(data) if not d.dimensionless), 0)
    exponents = ["exponent" if i == first else f"exponent_{d.name}" for i, d in enumerate(data)]
    return ["critical_point", "nu", "omega", *exponents]
