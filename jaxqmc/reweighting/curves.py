"""Observables as continuous functions of U."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxqmc.observables import one_body
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive, doublon_name
from jaxqmc.record import differences, shared_operators
from jaxqmc.results import Result, queries
from jaxqmc.reweighting.histograms import Histograms, Pooled
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.crossings import find_crossings
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, concrete, one_of
from jaxqmc.support.tracing import one_if_allowed

NEEDS = {name: x.terms for name, x in CATALOGUE.items() if x.terms}
"""The built-in observables that can be reweighted, and the terms that each is made of."""

_FEWEST_SAMPLES = 50
"""A curve is refused at a U where the effective sample size is below this."""
_SMALLEST_SHARE = 0.05
"""It is also refused below this share of the shortest run's samples, where that size is itself badly estimated."""
_GRID = 400
"""The ends of a curve's ranges, and its crossings, are looked for on grids of this many points."""


class Curve:
    """An observable O as a function of U, as `jaxqmc.reweight` returns it.

    Call it to get O(U) as a JAX function, or use `estimate` and `derivative` for values with errors.

    Attributes:
        ranges: The intervals (low, high) of U in which the runs give enough effective samples. The curve is defined
            only there.
        warnings: The warnings of the runs, each with its U.
    """

    def __init__(self, results: Result | Iterable[Result], name: str) -> None:
        runs = _compatible([results] if isinstance(results, Result) else list(results))
        self._problem = replace(runs[0].problem, operators=shared_operators([run.problem for run in runs]))
        needs = NEEDS | {name: x.terms for name, x in one_body.catalogue(self._problem).items() if x.terms}
        self._name = one_of("observable for reweighting", name, needs)
        self._model = runs[0].problem.model
        self._sign = np.sign(self._model.U)
        doublons = doublon_name(self._model.lattice) if name == "energy" else "double_occupancy"
        self._needs = [doublons if term == "double_occupancy" else term for term in needs[name]]
        pools = defaultdict(list)
        for run in runs:
            if name in queries.functions(run):
                raise InputError(f"{name} is your own function in these runs, and those cannot be reweighted")
            run[name]
            # A merged result may withhold the order, whose τ is as a rule among the longest.
            tau = max(0.5, run[ORDER].tau if ORDER in run else max(np.max(run[x].tau) for x in run))
            for terms in queries.order_terms(run):
                pools[terms.weights].append((terms, tau))
        self._pools = [
            Histograms([x for x, _ in pool], [tau for _, tau in pool], self._needs) for pool in pools.values()
        ]
        """Runs share their histograms only if their weights differ by U^k alone."""
        self._fewest = max(_FEWEST_SAMPLES, _SMALLEST_SHARE * min(pool.samples.min() for pool in self._pools))
        self.warnings = [f"At U = {run.problem.model.U:g}: {text}" for run in runs for text in run.warnings]
        self.ranges = self._ranges()

    def __call__(self, U: ArrayLike) -> Array:
        """Evaluate O(U) in a way that `jax.grad`, `jax.jit` and `jax.vmap` can transform.

        Args:
            U: One value of the interaction, or an array of them.

        Returns:
            The mean, in the shape of `U` and in JAX's current precision. Under `jit` and `vmap` it is NaN outside
            `ranges`.

        Raises:
            InputError: If a U is outside `ranges`, except under `jit` and `vmap`.
        """
        coupling = jnp.asarray(U, dtype=float)
        return one_if_allowed(self._covered(coupling), self._refusal()) * self._mean(coupling, jnp)

    def estimate(self, U: ArrayLike) -> Estimate:
        """Estimate O(U).

        Args:
            U: One value of the interaction, or an array of them.

        Returns:
            The mean and its jackknife error, in the shape of `U`.

        Raises:
            InputError: If a U is outside `ranges`.
        """
        return self._with_error(U, derivative=False)

    def derivative(self, U: ArrayLike) -> Estimate:
        """Estimate dO/dU.

        Args:
            U: One value of the interaction, or an array of them.

        Returns:
            The derivative and its jackknife error, in the shape of `U`.

        Raises:
            InputError: If a U is outside `ranges`.
        """
        return self._with_error(U, derivative=True)

    def crossing(self, other: "Curve") -> Estimate:
        """Find the U at which this curve meets another, such as the Binder ratio of another size.

        Args:
            other: A curve from other runs. The errors of the two are taken as independent.

        Returns:
            That U and its error.

        Raises:
            InputError: If the curves do not cross exactly once where both are defined, or if their slopes there differ
                by less than three errors.
        """

        def difference(U: Any) -> Any:
            return self._mean(U) - other._mean(U)

        found = []
        for low, high in ((max(a, c), min(b, d)) for a, b in self.ranges for c, d in other.ranges):
            if low < high:
                grid = np.linspace(low, high, _GRID)
                roots = find_crossings(grid, difference(grid), difference)
                found += roots[np.isfinite(roots)].tolist()
        if len(found) != 1:
            where = f"cross at U = {', '.join(f'{u:.4g}' for u in found)}" if found else "do not cross"
            raise InputError(f"the curves {where} where both are known: run longer, or at other values of U")
        (root,) = found
        slopes = self.derivative(root), other.derivative(root)
        slope = abs(slopes[0].mean - slopes[1].mean)
        if slope < 3 * np.hypot(slopes[0].error, slopes[1].error):
            raise InputError(f"the curves meet at U = {root:.4g}, but their slopes agree within errors: run longer")
        return Estimate(root, np.hypot(self.estimate(root).error, other.estimate(root).error) / slope)

    def _value(self, xp: Any, pool: Histograms, pooled: Pooled, coupling: Any) -> Any:
        """One pool's share of O(U). The axes are those of the replicas, then those of `coupling`.

        `xp` is NumPy or jax.numpy. A pool counts with the square of its effective samples, so only near its runs.
        """
        flat = coupling.reshape(-1)
        log_coupling = xp.log(flat * self._sign)
        terms, weight = pool.weights(xp, pooled, log_coupling)
        sums = {name: (values * weight).sum(axis=-2) for name, values in terms.items()}
        means = {name: sums[name] / sums["weight"] for name in self._needs}
        if self._name == "energy":
            up, down, doublons = means.values()
            value = up + down + flat * self._model.lattice.interaction.mean() * (doublons - 0.25)
        else:
            value = derive(self._model, one_body.resolved(self._problem, means))[self._name]
        if len(self._pools) > 1:
            shares = {each: each.effective_samples(log_coupling, xp) ** 2 for each in self._pools}
            value = value * shares[pool] / sum(shares.values())
        return value.reshape(value.shape[:-1] + coupling.shape)

    def _mean(self, coupling: Any, xp: Any = np) -> Any:
        return sum(self._value(xp, pool, pool.pooled, xp.asarray(coupling)) for pool in self._pools)

    def _with_error(self, U: ArrayLike, derivative: bool) -> Estimate:
        coupling = np.asarray(concrete("U", U, "Call the curve itself for a JAX function"), dtype=float)
        if not self._covered(coupling).all():
            raise self._refusal()

        def evaluate(pool: Histograms, pooled: Pooled) -> Floats:
            # A tiny imaginary step gives the derivative of an analytic function to full precision.
            values = self._value(np, pool, pooled, coupling + 1e-30j)
            return values.imag * 1e30 if derivative else values.real

        errors = [pool.error(partial(evaluate, pool)) for pool in self._pools]
        return Estimate(sum(evaluate(pool, pool.pooled) for pool in self._pools), np.linalg.norm(errors, axis=0))

    def _ranges(self) -> list[tuple[float, float]]:
        centres = np.concatenate([pool.log_couplings for pool in self._pools])
        # No run is trusted beyond a factor of e, and the grid is finest next to the runs.
        steps = np.linspace(-1, 1, _GRID + 1) ** 3
        grid = np.unique(np.add.outer(centres, steps))
        good = np.max([pool.effective_samples(grid) for pool in self._pools], axis=0) >= self._fewest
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
    """The runs in the order of |U|, if they differ in U alone."""
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("reweighting needs one or more results, as from jaxqmc.simulate, scan or load")
    shared, streams = [], []
    for result in results:
        U = result.problem.model.U
        if queries.tracks_sign(result):
            raise InputError("reweighting needs half filling on a bipartite lattice: make a run at each U")
        if not queries.order_terms(result) or not U:
            raise InputError("reweighting needs Monte Carlo runs that have measured something, at U other than 0")
        shared.append(queries.without_times(result) | {"U": None, "the sign of U": np.sign(U)})
        streams += queries.streams(result)
        if found := differences(shared[0], shared[-1]):
            raise InputError(f"the runs must differ in U alone, but {found}")
    shifts = sorted({terms.weights[1] for result in results for terms in queries.order_terms(result)})
    if len(shifts) > 1 and any("gamma" in (queries.chosen_options(result) or {}) for result in results):
        raise InputError(f"the runs must differ in U alone, but gamma/|U| is {shifts[0]:g} and {shifts[-1]:g}")
    if len(set(streams)) < len(streams):
        raise InputError("the same random stream occurs twice among the runs: give each run once")
    return sorted(results, key=lambda result: abs(result.problem.model.U))
