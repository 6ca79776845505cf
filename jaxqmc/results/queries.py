"""What studies, reweighting and figures ask of a result, beyond what its users do."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqmc import methods, record
from jaxqmc.projection import bias
from jaxqmc.record import Budget
from jaxqmc.results.result import Result
from jaxqmc.statistics.bins import OrderTable
from jaxqmc.summary import analyse, summarise
from jaxqmc.support.arrays import Arrays


def identity(result: Result) -> dict[str, Any]:
    """The model, the ensemble and the method."""
    return record.identity(result._run)


def without_times(result: Result) -> dict[str, Any]:
    """The `identity` but for the times of the dynamics and the operators, on which no other sampled scalar depends."""
    return record.without_measured(identity(result)) | {"tau_points": None, "tau_max": None}


def chosen_options(result: Result) -> dict[str, Any] | None:
    """The sampler's settings that the user fixed; None for an exact result."""
    return dict(result._run.groups[0].options) if result._run.groups else None


def tracks_sign(result: Result) -> bool:
    """Whether the result comes from the CT-INT for models that are not half filled."""
    return result._run.method == methods.SIGNED


def functions(result: Result) -> list[str]:
    """The names that are the user's own observables."""
    return list(result._run.functions)


def streams(result: Result) -> list[bytes]:
    """The random key of each chain."""
    return [stream.tobytes() for group in result._run.groups for stream in group.streams]


class Terms(NamedTuple):
    """The scalar observables by time and by expansion order, from chains that sample one distribution."""

    U: float
    weights: tuple[float | None, float]
    """The projection and Γ/|U|. Where these agree, the weights at two values of U differ by U^k alone."""
    tables: list[OrderTable]
    sweeps: int


def order_terms(result: Result) -> list[Terms]:
    """The terms by expansion order. A result merged from runs with several projections or Γ has an entry for each."""
    run, U = result._run, result.problem.model.U
    found: dict[tuple[float | None, float], Terms] = {}
    for group in run.groups:
        if group.accumulator:
            key = group.projection or run.problem.projection, round(group.settings.vertex_shift / abs(U or 1), 10)
            _, _, tables, sweeps = found.get(key, (U, key, [], 0))
            found[key] = Terms(U, key, [*tables, group.accumulator.terms], sweeps + group.sweeps * group.chains)
    return list(found.values())


def by_projection(result: Result, name: str) -> bias.ProjectionSeries:
    """A scalar at the run's own projection, and at those of its short chains if they measure it."""
    run, own = result._run, result[name]
    analysis = None if name in run.functions else analyse(run)
    alone = bias.ProjectionSeries(np.array([run.problem.time]), np.array([own.mean]), np.array([own.error]))
    return bias.series_of(run, analysis).get(name, alone) if analysis else alone


def deviations(result: Result, names: Sequence[str]) -> Arrays:
    """The jackknife's deviations, (blocks, ...). The product of two, summed over the blocks, is their covariance."""
    estimates, analysis = {name: result[name] for name in names}, analyse(result._run)
    return {
        name: analysis.deviations(name) if analysis else np.zeros((0, *np.shape(x.mean)))
        for name, x in estimates.items()
    }


def work_done(result: Result) -> int:
    """A number that grows with every sweep, of warm-up too."""
    return sum(group.warmup.sweeps + group.sweeps for group in result._run.groups)


def meets(result: Result, budget: Budget, entropy: bool) -> bool:
    """Whether all that the result holds amounts to this budget, and to the entropy if that is wanted."""
    run = result._run
    groups = [dataclasses.replace(group, seconds_before=0.0, sweeps_before=0) for group in run.groups]
    if (entropy or run.entropy) and "entropy" not in run.extras and "entropy" not in result.withheld:
        return False
    if budget.target_error:
        return summarise(dataclasses.replace(run, budget=budget, groups=groups)).finished
    return all(group.spent(budget) >= 1 for group in groups)
