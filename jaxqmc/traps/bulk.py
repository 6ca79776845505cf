"""The equation of state of the uniform lattice: a scan in μ and h, as smooth functions that reach to the vacuum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.problem import Problem
from jaxqmc.record import differences
from jaxqmc.results import Result
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

MEASURED = ("density", "magnetisation", "energy", "double_occupancy", "szsz_nn")
"""The observables that are read from each run."""

_PARTICLES = np.array([1, 1, 1, 2, 2])
"""Each of the `MEASURED` needs so many particles, so in a dilute gas it goes as that power of exp(βμ)."""
_FEWEST_POINTS = 6
"""The error of the interpolation comes from a spline of the fifth degree, which needs so many values of μ."""
_DILUTE = 0.06
"""The density at the lowest μ must be below this, so that the gas beyond the scan is nearly ideal."""


@dataclass(frozen=True)
class Scan:
    """Runs on a grid of μ and h. The arrays of values have the axes (observable, μ, h)."""

    problem: Problem
    mu: Floats
    field: Floats
    means: Floats
    draws: Floats
    """Values that scatter around the `means` as their errors say, along a leading axis."""

    @classmethod
    def of(cls, runs: list[Result], count: int) -> "Scan":
        """Check that the runs make such a grid, and draw `count` sets of values."""
        if not runs or not all(isinstance(run, Result) for run in runs):
            raise InputError("the local density approximation needs a list of results, as from jaxqmc.scan")
        _check_alike(runs)
        points = {(run.problem.model.mu, run.problem.model.field): run for run in runs}
        mu, field = (np.unique(x) for x in zip(*points, strict=True))
        if len(points) < len(runs):
            raise InputError("two of the runs have the same mu and field: merge them first")
        if missing := [(x, h) for x in mu for h in field if (x, h) not in points]:
            raise InputError(
                "each field needs the same values of mu, but mu = {:g} lacks field = {:g}".format(*missing[0])
            )
        if len(mu) < _FEWEST_POINTS:
            raise InputError(f"the scan has {len(mu)} values of mu, and a smooth curve needs {_FEWEST_POINTS} or more")
        values = np.array([_values(points[point], count, seed) for seed, point in enumerate(sorted(points))])
        values = values.transpose(2, 1, 0).reshape(count + 1, len(MEASURED), len(mu), len(field))
        if (density := values[0, 0, 0].max()) > _DILUTE:
            lower = mu[0] - np.log(3 * density / _DILUTE) / runs[0].problem.time
            raise InputError(
                f"at the lowest mu the density is still {density:.2g}, and the edge of the cloud needs one below "
                f"{_DILUTE:g}: extend the scan to mu = {lower:.3g} or lower"
            )
        return cls(runs[0].problem, mu, field, values[0], values[1:])


@dataclass(frozen=True)
class Bulk:
    """One set of values of a `Scan`, interpolated by splines, and continued to lower μ as an ideal gas.

    The `other` way has splines of another degree, and tails that fall twice as fast, as those of bound pairs would. Its
    difference from the usual way estimates the error of both steps.
    """

    scan: Scan
    values: Floats
    other: bool = False

    def at(self, mu: Floats, field: float) -> dict[str, Floats]:
        """The `MEASURED` observables and the entropy per site, at these chemical potentials.

        The pressure is p = ∫ n dμ from the vacuum, and the entropy s = β (e − μn − hm + p). Here the energy e is
        counted from that of the empty lattice.
        """
        scan, beta, model = self.scan, self.scan.problem.time, self.scan.problem.model
        values = self._spline(scan.field, self.values, 2)(field) if len(scan.field) > 1 else self.values[..., 0]
        empty = np.array([name == "energy" for name in MEASURED]) * model.site_interactions().mean() / 4
        spline, rates = self._spline(scan.mu, values - empty[:, None], 1), beta * _PARTICLES * (1 + self.other)
        inside, tails = np.maximum(mu, scan.mu[0]), np.exp(np.outer(rates, np.minimum(mu - scan.mu[0], 0)))
        found = dict(zip(MEASURED, spline(inside) * tails, strict=True))
        integral = spline.antiderivative()
        pressure = integral(inside)[0] - integral(scan.mu[0])[0] + values[0, 0] * tails[0] / rates[0]
        work = mu * found["density"] + field * found["magnetisation"]
        return found | {"entropy": beta * (found["energy"] - work + pressure)}

    def _spline(self, grid: Floats, values: Floats, axis: int) -> Any:
        from scipy import interpolate

        # With few points the other degree is much lower, since the next lower one gives the same for an even function.
        degree = {3: 1, 4: 1, 5: 2}.get(len(grid), 5) if self.other else min(3, len(grid) - 1)
        return interpolate.make_interp_spline(grid, values, degree, axis=axis)


def _shared(result: Result) -> dict[str, Any]:
    """What the runs of one scan in μ and h have in common."""
    free = ("mu", "field", "density", "tau_points", "tau_max")
    return {name: x for name, x in result.problem.to_dict().items() if name not in free}


def _check_alike(runs: list[Result]) -> None:
    problem = runs[0].problem
    if problem.ground_state or not translation_invariant(problem.model):
        raise InputError(
            "the local density approximation needs runs at a finite temperature on a uniform lattice, "
            "which has no trap and no open boundary"
        )
    if len(betas := {run.problem.beta or math.inf for run in runs}) > 1:
        found = ", ".join(f"{1 / beta:g}" for beta in sorted(betas, reverse=True))
        raise InputError(f"a cloud has one temperature, but these runs have {found}: give each its own folder")
    for run in runs:
        if found := differences(_shared(runs[0]), _shared(run)):
            raise InputError(f"the runs must differ in mu and field alone, but {found}")


def _values(run: Result, count: int, seed: int) -> Floats:
    """For each of the `MEASURED`, the mean followed by `count` joint draws."""
    try:
        draws = run.resample(MEASURED, count, seed)
    except InputError as error:
        raise InputError(f"at mu = {run.problem.model.mu:g}, field = {run.problem.model.field:g}: {error}") from None
    return np.array([np.append(run[name].mean, draws[name]) for name in MEASURED])
