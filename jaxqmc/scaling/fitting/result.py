"""What a fit returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebval
from numpy.typing import ArrayLike

from jaxqmc.scaling.data import Data, Floats, Mask
from jaxqmc.scaling.fitting import model
from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.model import EXPONENTS, MAX_TERMS, OMEGA
from jaxqmc.statistics import Estimate
from jaxqmc.support.errors import one_of

_chi2 = jax.jit(model.chi2)


@dataclass(frozen=True)
class Parameter:
    """A value and its standard error, which is zero for a fixed parameter."""

    value: float
    error: float

    def __str__(self) -> str:
        return str(Estimate(self.value, self.error)) if self.error else f"{self.value:.10g} (fixed)"


@dataclass(frozen=True)
class Variant:
    """A row of the stability table: the fit to L ≥ `min_size` and |u| ≤ `window`."""

    min_size: float
    window: float
    points: int
    chi2_per_dof: float
    parameters: dict[str, Parameter]
    chosen: bool


class Collapsed(NamedTuple):
    """One observable's points in scaled variables, in the order of its `Data`."""

    u: Floats
    """L^(1/ν) (x − x_c)."""
    y: Floats
    """L^exponent y, less the fitted correction to scaling on the points that were used."""
    error: Floats
    used: Mask
    residuals: Floats
    """(y − fit)/error, and NaN for points that were not used."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Matrices and samples follow the order of `parameters`."""

    data: tuple[Data, ...]
    parameters: dict[str, Parameter]
    covariance: Floats
    """The full covariance, whose diagonal gives the errors of `parameters`."""
    hessian_covariance: Floats
    samples: Floats
    """(replicas, parameters) from the bootstrap."""
    chi2: float
    dof: int
    stability: tuple[Variant, ...]
    warnings: tuple[str, ...]
    with_correction: dict[str, Parameter] = field(default_factory=dict, kw_only=True)
    """What the parameters would be with a correction to scaling as large as the data allow. Empty if one was fitted."""
    _candidate: Candidate = field(kw_only=True)

    @property
    def chi2_per_dof(self) -> float:
        return self.chi2 / self.dof

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[one_of("parameter", name, self.parameters)]

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {p}" for name, p in self.parameters.items())
        return f"Fit({values}, chi2/dof = {self.chi2_per_dof:.3g}, {len(self.warnings)} warning(s))"

    def loss(self, parameters: Mapping[str, Any]) -> Array:
        """χ² as a JAX function of the named parameters; the rest stay at their fitted values.

        The points and the form of F are those of the fit, and the coefficients of F are solved anew.
        It is computed in float64, and returned in the caller's precision.
        """
        candidate, problem = self._candidate, self._candidate.problem
        names = [one_of("parameter", name, self.parameters) for name in parameters]
        values = jnp.array([parameters[name] for name in names], dtype=float)

        def exact(values: Array) -> Array:
            theta = jnp.asarray(candidate.theta)
            for name, value in zip(names, values.astype(jnp.float64), strict=True):
                theta = theta.at[problem.names.index(name)].set(problem.reduced(name, value))
            return _chi2(theta, problem.points(candidate.mask), problem.basis(candidate.forms))

        return exact(values) if values.dtype == jnp.float64 else _in_double(exact)(values)

    def collapsed(self, observable: str | None = None) -> Collapsed:
        """The points of an observable, by default the first, in scaled variables."""
        candidate, index = self._candidate, self._index(observable)
        data, theta = self.data[index], candidate.theta
        u = candidate.problem.scaled(theta)[index, : len(data)] * candidate.problem.scaled_unit(theta)
        used = candidate.mask[index, : len(data)].copy()
        factor = data.size ** theta[EXPONENTS + index]
        y = data.y * factor
        y[used] += self._series(index, u[used]) - self._series(index, u[used], data.size[used])
        residuals = np.where(used, np.asarray(candidate.local.residuals)[index, : len(data)], np.nan)
        return Collapsed(u, y, data.error * factor, used, residuals)

    def scaling_function(self, u: ArrayLike, observable: str | None = None) -> Floats:
        """F(u) of an observable, by default the first. NaN outside the fitted range of u."""
        return self._series(self._index(observable), np.asarray(u, dtype=np.float64))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values."""
        return {
            "parameters": {name: asdict(estimate) for name, estimate in self.parameters.items()},
            "chi2_per_dof": self.chi2_per_dof,
            "warnings": list(self.warnings),
            "x": self.data[0].x_name,
            "observables": [data.name for data in self.data],
            "sizes": {data.name: np.unique(data.size).tolist() for data in self.data},
            "points": self._candidate.n_points,
            "dof": self.dof,
            "covariance": self.covariance.tolist(),
            "hessian_covariance": self.hessian_covariance.tolist(),
            "stability": [asdict(variant) for variant in self.stability],
            "with_correction": {name: asdict(estimate) for name, estimate in self.with_correction.items()},
        }

    def _index(self, observable: str | None) -> int:
        names = [data.name for data in self.data]
        return 0 if observable is None else names.index(one_of("observable", observable, names))

    def _series(self, index: int, u: Floats, size: Floats | None = None) -> Floats:
        """F(u), or F(u) + L^(−ω) G(u) at the given sizes."""
        candidate, problem = self._candidate, self._candidate.problem
        form, theta = candidate.forms[index], candidate.theta
        fitted = np.arcsinh(problem.scaled(theta)[index, candidate.mask[index]] / form.width)
        t = np.arcsinh(u / problem.scaled_unit(theta) / form.width)
        t = (2 * t - fitted.min() - fitted.max()) / (np.ptp(fitted) + 1e-100)
        t = np.where(np.abs(t) <= 1 + 1e-9, model.SPAN * t, np.nan)
        coefficients = np.asarray(candidate.local.coefficients)[index]
        series = chebval(t, coefficients[-MAX_TERMS:])
        if size is not None and problem.correction:
            series += (size / problem.typical_size) ** -theta[OMEGA] * chebval(t, coefficients[:-MAX_TERMS])
        unit = problem.y_unit[index, 0] * problem.typical_size ** theta[EXPONENTS + index]
        return unit * (np.exp(series) if form.logarithmic else series)


def _in_double(function: Any) -> Any:
    """Wrap a float64 scalar function for float32 callers, so that no transpose meets a float64."""

    @jax.custom_jvp
    def single(values: Array) -> Array:
        with jax.enable_x64(True):
            return function(values).astype(values.dtype)

    @single.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        with jax.enable_x64(True):
            gradient = jax.jacfwd(function)(primals[0]).astype(primals[0].dtype)
        return single(primals[0]), gradient @ tangents[0]

    return single
