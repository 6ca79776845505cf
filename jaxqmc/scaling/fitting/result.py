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

from jaxqmc.scaling.data import Data, Mask
from jaxqmc.scaling.fitting import model
from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.model import EXPONENTS, MAX_TERMS, OMEGA
from jaxqmc.statistics import Estimate
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import concrete, one_of

_chi2 = jax.jit(model.chi2)


@dataclass(frozen=True)
class Parameter:
    """A fitted number.

    Attributes:
        value: The estimate.
        error: Its standard error, which is zero for a fixed parameter.
    """

    value: float
    error: float

    def __str__(self) -> str:
        return str(Estimate(self.value, self.error)) if self.error else f"{self.value:.10g} (fixed)"


@dataclass(frozen=True)
class StabilityRow:
    """A row of the stability table: a refit of some of the points.

    Attributes:
        min_size: The smallest L among the points.
        window: The largest |u| among them.
        points: Their number.
        chi2_per_dof: χ² per degree of freedom.
        parameters: The parameters by name, with statistical errors only.
        chosen: Whether this is the fit that is reported.
    """

    min_size: float
    window: float
    points: int
    chi2_per_dof: float
    parameters: dict[str, Parameter]
    chosen: bool


class Collapsed(NamedTuple):
    """One observable's points in scaled variables, in the order of its `Data`.

    Attributes:
        u: The scaled variable L^(1/ν) (x − x_c).
        y: L^exponent y. A fitted correction to scaling is subtracted from the points that were used.
        error: The error of the scaled y.
        used: Whether the fit used each point.
        residuals: (y − fit)/error, and NaN for points that were not used.
    """

    u: Floats
    y: Floats
    error: Floats
    used: Mask
    residuals: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Index it by a parameter's name, as in `result["nu"].value`.

    Attributes:
        data: The observables that were given, with all their points.
        parameters: "critical_point", "nu", the exponents and, if a correction was fitted, "omega". Each has a `value`
            and an `error`. The matrices and `samples` follow this order.
        covariance: The full covariance matrix, whose diagonal gives the errors of `parameters`.
        hessian_covariance: The covariance from the Hessian of χ² alone, times χ²/dof if that exceeds one.
        samples: The bootstrap's refits, of shape (replicas, parameters).
        chi2: χ² of the points that were used.
        dof: Its degrees of freedom.
        stability: A `StabilityRow` for each smallest size and window that was fitted.
        warnings: Reasons to distrust the fit, and the warnings of the data.
        with_correction: The parameters if a correction to scaling of the order of 30% at the smallest size is allowed
            for. It is empty if a correction was fitted.
        caveat: A sentence that names the parameters which a correction to scaling would move by more than their
            errors. It is empty if there are none. Most fits have one, since data can seldom rule out a correction.
    """

    data: tuple[Data, ...]
    parameters: dict[str, Parameter]
    covariance: Floats
    hessian_covariance: Floats
    samples: Floats
    chi2: float
    dof: int
    stability: tuple[StabilityRow, ...]
    warnings: tuple[str, ...]
    with_correction: dict[str, Parameter] = field(default_factory=dict, kw_only=True)
    caveat: str = field(default="", kw_only=True)
    _candidate: Candidate = field(kw_only=True)

    @property
    def chi2_per_dof(self) -> float:
        """χ² per degree of freedom, which is near one for a good fit."""
        return self.chi2 / self.dof

    def __getitem__(self, name: str) -> Parameter:
        """Return the parameter of this name, or raise `InputError` if there is none."""
        return self.parameters[one_of("parameter", name, self.parameters)]

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {p}" for name, p in self.parameters.items())
        caveat = self.caveat and f"; {self.caveat}"
        return f"Fit({values}, chi2/dof = {self.chi2_per_dof:.3g}, {len(self.warnings)} warning(s){caveat})"

    def loss(self, parameters: Mapping[str, Any]) -> Array:
        """Compute χ² at other values of the parameters, in a way that `jax.grad` and `jax.jit` can transform.

        The points and the form of F are those of the fit, and the coefficients of F are solved anew.

        Args:
            parameters: Values by name, such as `{"nu": 0.9}`. The others stay at their fitted values.

        Returns:
            χ², computed in float64 and returned in JAX's current precision.

        Raises:
            InputError: If a name is not a parameter of the fit.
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
        """Scale an observable's points with the fitted parameters, as for a plot of the collapse.

        Args:
            observable: The name of one of `data`; by default the first.

        Returns:
            The arrays `u`, `y`, `error`, `used` and `residuals`, each with an entry for every point.

        Raises:
            InputError: If the fit has no such observable.
        """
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
        """Evaluate the fitted scaling function F.

        Args:
            u: Values of L^(1/ν) (x − x_c).
            observable: The name of one of `data`; by default the first.

        Returns:
            F(u) in the shape of `u`. It is NaN outside the range of the points that were used.

        Raises:
            InputError: If the fit has no such observable.
        """
        concrete("u", u, "A fit's `loss` can be differentiated in its parameters")
        return self._series(self._index(observable), np.asarray(u, dtype=np.float64))

    def to_dict(self) -> dict[str, Any]:
        """Convert the fit to plain values, as `jaxqmc fit --json` prints it.

        Returns:
            `parameters`, `chi2_per_dof`, `dof`, `warnings`, `covariance`, `hessian_covariance`, `stability`,
            `with_correction` and `caveat`, as in the attributes. `x` and `observables` hold the names in the data,
            `sizes` the sizes of each observable, and `points` the number of points that were used.
        """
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
            "stability": [asdict(row) for row in self.stability],
            "with_correction": {name: asdict(estimate) for name, estimate in self.with_correction.items()},
            "caveat": self.caveat,
        }

    def _exponent_name(self, data: Data) -> str:
        """The name of this observable's exponent among the parameters."""
        return self._candidate.problem.names[EXPONENTS + self._index(data.name)]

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
