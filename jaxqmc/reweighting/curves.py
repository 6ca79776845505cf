"""Observables as continuous functions of U."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import optimize

from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.results import Result, queries
from jaxqmc.results.record import differences
from jaxqmc.reweighting.histograms import Histograms, Pooled
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, one_of

NEEDS = {name: x.terms for name, x in CATALOGUE.items() if x.terms}
"""The observables that can be reweighted, and the terms that each is made of."""

_FEWEST_SAMPLES = 50
_SMALLEST_SHARE = 0.05
"""Of the shortest run's samples. Below this the effective sample size is itself badly estimated."""
_GRID = 400


class Curve:
    """O(U), from `jaxqmc.reweight`. Call it inside `jax.grad`, `jit` or `vmap`, or ask for values with errors.

    Where the runs leave too few effective samples it raises `InputError`, or under `jit` and `vmap` gives NaN.
    """

    def __init__(self, results: Result | Iterable[Result], name: str) -> None:
        runs = _compatible([results] if isinstance(results, Result) else list(results))
        self._name = one_of("observable for reweighting", name, NEEDS)
        for run in runs:
            run[name]
        self._model = runs[0].problem.model
        self._sign = np.sign(self._model.U)
        self._histograms = Histograms(runs, NEEDS[name])
        self._fewest = max(_FEWEST_SAMPLES, _SMALLEST_SHARE * self._histograms.samples.min())
        self.warnings = [f"At U = {run.problem.model.U:g}: {text}" for run in runs for text in run.warnings]
        """Those of the runs."""
        self.ranges = self._ranges()
        """The intervals of U, as (low, high), in which the curve is offered."""

    def __call__(self, U: ArrayLike) -> Array:
        coupling = jnp.asarray(U, dtype=float)
        covered = self._covered(coupling)
        try:
            refused = not covered.all()
        except jax.errors.TracerBoolConversionError:
            refused = False
        if refused:
            raise self._refusal()
        # A factor and not a selection, so that the derivative is NaN too.
        return self._value(jnp, self._histograms.pooled, coupling) * jnp.where(covered, 1, jnp.nan)

    def estimate(self, U: ArrayLike) -> Estimate:
        """O(U) with its jackknife error, at one U or an array of them."""
        return self._with_error(U, derivative=False)

    def derivative(self, U: ArrayLike) -> Estimate:
        """dO/dU with its jackknife error."""
        return self._with_error(U, derivative=True)

    def crossing(self, other: "Curve") -> Estimate:
        """The U at which this curve meets `other`, which must come from other runs."""
        found = []
        for low, high in ((max(a, c), min(b, d)) for a, b in self.ranges for c, d in other.ranges):
            grid = np.linspace(low, high, _GRID if low < high else 0)
            signs = np.signbit(self._mean(grid) - other._mean(grid))
            for index in np.flatnonzero(signs[1:] != signs[:-1]):
                found.append(optimize.brentq(lambda u: self._mean(u) - other._mean(u), *grid[index : index + 2]))
        if len(found) != 1:
            where = f"cross at U = {', '.join(f'{u:.4g}' for u in found)}" if found else "do not cross"
            raise InputError(f"the curves {where} where both are known: run longer, or at other values of U")
        (root,) = found
        slopes = self.derivative(root), other.derivative(root)
        slope = abs(slopes[0].mean - slopes[1].mean)
        if slope < 3 * np.hypot(slopes[0].error, slopes[1].error):
            raise InputError(f"the curves meet at U = {root:.4g}, but their slopes agree within errors: run longer")
        return Estimate(root, np.hypot(self.estimate(root).error, other.estimate(root).error) / slope)

    def _value(self, xp: Any, pooled: Pooled, coupling: Any) -> Any:
        """With `xp` NumPy or jax.numpy. The axes are those of the replicas, then those of `coupling`."""
        histograms, flat = self._histograms, coupling.reshape(-1)
        seen = np.any([values != 0 for values in histograms.pooled.terms.values()], axis=0)
        # Measured from the middle, the logarithms stay small enough for single precision.
        middle, orders = histograms.log_couplings.mean(), histograms.orders[seen] - histograms.orders.mean()
        offset = pooled.offset[..., seen] - orders * middle
        offset -= offset.min(axis=-1, keepdims=True)
        log_weight = orders[:, None] * xp.log(flat / (self._sign * np.exp(middle))) - offset[..., None]
        weight = xp.exp(log_weight - log_weight.real.max(axis=-2, keepdims=True))
        sums = {name: (values[..., seen, None] * weight).sum(axis=-2) for name, values in pooled.terms.items()}
        means = {name: sums[name] / sums["weight"] for name in NEEDS[self._name]}
        if self._name == "energy":
            value = means["kinetic_up"] + means["kinetic_down"] + flat * (means["double_occupancy"] - 0.25)
        else:
            value = derive(self._model, means)[self._name]
        return value.reshape(value.shape[:-1] + coupling.shape)

    def _mean(self, coupling: Any) -> Any:
        return self._value(np, self._histograms.pooled, np.asarray(coupling))

    def _with_error(self, U: ArrayLike, derivative: bool) -> Estimate:
        coupling = np.asarray(U, dtype=float)
        if not self._covered(coupling).all():
            raise self._refusal()

        def evaluate(pooled: Pooled) -> Floats:
            # A tiny imaginary step gives the derivative of an analytic function to full precision.
            values = self._value(np, pooled, coupling + 1e-30j)
            return values.imag * 1e30 if derivative else values.real

        return Estimate(evaluate(self._histograms.pooled), self._histograms.error(evaluate))

    def _ranges(self) -> list[tuple[float, float]]:
        centres = self._histograms.log_couplings
        # No run is trusted beyond a factor of e, and the grid is finest next to the runs.
        steps = np.linspace(-1, 1, _GRID + 1) ** 3
        grid = np.unique(np.add.outer(centres, steps))
        good = self._histograms.effective_samples(grid) >= self._fewest
        edges = np.flatnonzero(np.diff(np.r_[False, good, False])).reshape(-1, 2) - np.arange(2)
        if not len(edges):
            raise InputError(f"reweighting needs at least {_FEWEST_SAMPLES} independent samples: run longer")
        return sorted((min(ends), max(ends)) for ends in (self._sign * np.exp(grid[edges])).tolist())

    def _covered(self, coupling: Any) -> Any:
        return sum((coupling >= low) & (coupling <= high) for low, high in self.ranges) > 0

    def _refusal(self) -> InputError:
        ranges = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in self.ranges)
        return InputError(
            f"the effective sample size is below {self._fewest:.0f} outside U = {ranges}: add a run nearer that U"
        )


def _compatible(results: list[Result]) -> list[Result]:
    """The runs in the order of |U|, if their weights differ by U^k alone."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("reweighting needs one or more results, as from jaxqmc.simulate, scan or load")
    shared, streams = [], []
    for result in results:
        U = result.problem.model.U
        if not queries.order_terms(result) or not U:
            raise InputError("reweighting needs Monte Carlo runs that have measured something, at U other than 0")
        shifts = sorted({round(settings.get("gamma", 0) / abs(U), 10) for settings in queries.all_settings(result)})
        if len(shifts) > 1:
            raise InputError("a result merged from runs with different gamma cannot be reweighted")
        shared.append(queries.identity(result) | {"U": None, "the sign of U": np.sign(U), "gamma/|U|": shifts[0]})
        streams += queries.streams(result)
        if found := differences(shared[0], shared[-1]):
            raise InputError(f"the runs must differ in U alone, but {found}")
    if len(set(streams)) < len(streams):
        raise InputError("the same random stream occurs twice among the runs: give each run once")
    return sorted(results, key=lambda result: abs(result.problem.model.U))
