"""How far a projected ground state is from its limit at infinite projection.

A low-lying excited state changes observables very slowly along τ, so one chain cannot reveal it. Comparing three
projection lengths does. Each run therefore also samples two short chains, with half and a quarter of its projection.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxqmc import methods
from jaxqmc.dynamics.correlations import CHANNELS, LOCAL, order_channel
from jaxqmc.models.hubbard import energy_unit
from jaxqmc.models.levels import rough_gap
from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import described
from jaxqmc.projection import truncation
from jaxqmc.projection.decay import Decay, around
from jaxqmc.projection.truncation import Remainder
from jaxqmc.record import Run
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.samples import SHORT_PROJECTIONS, of_short_chains
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.estimate import Estimate, bias_range
from jaxqmc.support.arrays import Floats

UNCHECKED = RunWarning(
    WarningKind.UNCHECKED_PROJECTION,
    "This ground state has no estimate of the projection's bias, as it is too short for one or an earlier version "
    "made it. Resume it with more sweeps to get one.",
)

_NOTICEABLE = 1.0
"""A bias of so many error bars gets a warning. For a `Remainder`, which tends to be too small, its upper end counts."""
_BEYOND_NOISE, _ORDER_BEYOND_NOISE = 6.0, 4.6
"""Three values whose χ² about their mean is smaller may differ by noise alone, and their bias gets no warning.

Noise exceeds the first in 5% of cases. The second, with 10%, is for the order parameter, the likeliest to have a bias.
"""
_NEGLIGIBLE = 0.25
"""The projection that is advised, or chosen automatically, brings each bias below so many error bars."""
_CONFIDENCE = 0.7
"""The probability with which that projection makes a bias negligible."""
_CAUTION = 1.5
"""A factor on the short chains' errors for all but the order parameter. Of so many, one is often off by chance."""
_FEWEST_GAP_TIMES = 2
"""A projection below so many inverse gaps always warns: chains that have hardly left the trial state all agree."""
_RATE_OVER_GAP = 0.5
"""The expected rate of convergence over the gap. Terms that mix in an excited state decay with half the projection."""
_FITTED_LENGTHS = 4
"""An extrapolation fits only so many of the longest projections, since one decay cannot describe the fast start too."""
_LEAST_P_VALUE = 1e-3
"""One decay does not describe a series if noise alone would give so poor a fit with a lower probability than this."""


class ProjectionSeries(NamedTuple):
    """One observable at several projection lengths. In a single run its own comes first, then the short chains'."""

    lengths: Floats
    means: Floats
    errors: Floats


def series_of(run: Run, analysis: Analysis) -> dict[str, ProjectionSeries]:
    """The series of each scalar that fluctuates and that the short chains have measured."""
    if not (samples := of_short_chains(analysis.blocks.means)):
        return {}
    readout = partial(methods.readout(run.method).observables, run.problem)
    half, quarter = (
        analysis.estimate_others({key: x[:, index] for key, x in samples.items()}, readout)
        for index in range(len(SHORT_PROJECTIONS))
    )
    return series_from(run.problem, analysis.estimates, half, quarter)


def series_from(
    problem: Problem,
    estimates: Mapping[str, Estimate],
    half: Mapping[str, tuple[float, float]],
    quarter: Mapping[str, tuple[float, float]],
) -> dict[str, ProjectionSeries]:
    """The series from a run's own estimates, and from the means and errors of its two short chains."""
    found, lengths = {}, problem.time * np.array([1, *SHORT_PROJECTIONS])
    for name in half:
        own = estimates.get(name)
        points = np.array([(own.mean, own.error), half[name], quarter[name]] if own else np.nan)
        if np.isfinite(points).all() and points[:, 1].min() > 0:
            # The short chains have fewer samples, so if their error is the smaller, that is luck.
            found[name] = ProjectionSeries(lengths, points[:, 0], points[:, 1].clip(points[0, 1]))
    return found


def remainders_of(run: Run, analysis: Analysis) -> dict[str, Remainder]:
    """For each susceptibility, the larger of the estimates of what its integral lacks."""
    problem, found = run.problem, {}
    means = {name: x.mean for name, x in analysis.estimates.items() if name not in run.functions}
    late = analysis.estimate_others(analysis.blocks.means, methods.readout(run.method).indicators)
    for name, start in _integrands(problem, means).items():
        candidates = [truncation.from_start(problem.time, start, means[name])]
        if late and name == f"chi_{order_channel(problem.model)}":
            integral, ratio = late[truncation.LATE_INTEGRAL][0], late[truncation.LATE_RATIO]
            candidates.append(truncation.from_late_times(problem.time, integral, *ratio))
        if largest := max(filter(None, candidates), key=lambda x: x.size, default=None):
            found[name] = largest
    return found


def _integrands(problem: Problem, means: Mapping[str, Any]) -> dict[str, float]:
    """For each susceptibility among the `means`, the value at τ = 0 of the correlation that it integrates."""
    starts = {f"chi_{channel}": means[f"s_{channel}"] for channel in CHANNELS if f"s_{channel}" in means}
    starts[LOCAL] = 0.25 - means["double_occupancy"] / 2
    starts |= {"chi_current": means["current_tau"][0]} if "current_tau" in means else {}
    starts |= {f"chi_{name}": means[f"{name}_squared"] - means[name] ** 2 for name in problem.operators}
    return {name: x for name, x in starts.items() if name in means and described(problem, name).dynamic}


def assess(
    problem: Problem,
    series: Mapping[str, ProjectionSeries],
    remainders: Mapping[str, Remainder],
    estimates: Mapping[str, Estimate],
) -> tuple[dict[str, Estimate], list[RunWarning]]:
    """The estimates with their biases, and a warning if any bias is not small against its error."""
    if not problem.model.site_interactions().any():
        # The trial state is a ground state.
        return {name: _with_bias(x, np.zeros(3)) for name, x in estimates.items()}, []
    series = {name: x for name, x in series.items() if name in estimates}
    fits, channel, biased = _decays(problem, series), order_channel(problem.model), {}
    sizes: dict[str, float] = {}
    for name, fit in fits.items():
        quantiles, error = np.sort([fit.bias(), *fit.bias_range()]), estimates[name].error
        beyond_noise = fit.variation > (_ORDER_BEYOND_NOISE if name == f"s_{channel}" else _BEYOND_NOISE)
        noticeable = beyond_noise and abs(quantiles[1]) > _NOTICEABLE * error
        if lacking := remainders.get(name):
            if lacking.size > abs(quantiles[1]):
                quantiles = np.minimum(quantiles, [-lacking.high, -lacking.size, -lacking.low])
            noticeable |= name == f"chi_{channel}" and lacking.high > _NOTICEABLE * error
        biased[name] = _with_bias(estimates[name], quantiles)
        sizes |= {name: abs(quantiles[1]) / error} if noticeable else {}
    shortest = _FEWEST_GAP_TIMES / rough_gap(problem.model)
    warnings = []
    if sizes or problem.time < max(shortest, shortest_for_times(problem)):
        if sizes:
            worst = {x: biased[x] for x in sorted(sizes, key=sizes.__getitem__, reverse=True)[:3]}
            cause = ": it may bias " + ", ".join(f"{name} = {x} by {bias_range(x)}" for name, x in worst.items())
        elif problem.time < shortest:
            cause = " for this model's lowest energy scale"
        else:
            cause = " for tau_max, which reaches beyond the central quarter where the bias is estimated"
        needed = min(max(_lengths(fits, series, remainders).values(), default=0.0), 8 * problem.time)
        advice = rounded(problem, max(needed, 1.4 * problem.time, 4 * shortest, shortest_for_times(problem)))
        message = f"The projection is too short{cause}. Use a projection of {advice:g} or more, or auto."
        # The arrays have no estimate of their bias. So the warning concerns all the dynamics, or else everything.
        dynamic = problem.time >= shortest and all(described(problem, name).dynamic for name in sizes)
        concerned = tuple(name for name in estimates if dynamic and described(problem, name).dynamic)
        warnings.append(RunWarning(WarningKind.SHORT_PROJECTION, message, concerned))
    return dict(estimates) | biased, warnings + [UNCHECKED] * (not series)


def length_for(
    problem: Problem,
    series: Mapping[str, ProjectionSeries],
    remainders: Mapping[str, Remainder],
    shrinking: float,
    dynamic_limit: float,
) -> float:
    """The projection at which every bias is negligible, once the errors have been multiplied by `shrinking`.

    A susceptibility asks for `dynamic_limit` at most. In an ordered phase it grows for longer than any run could last.
    """
    lengths = _lengths(_decays(problem, series), series, remainders, shrinking).items()
    return max((min(x, dynamic_limit) if described(problem, name).dynamic else x for name, x in lengths), default=0.0)


def limit(longest: Problem, series: ProjectionSeries) -> tuple[Estimate, bool]:
    """The value at infinite projection, and whether a single decay fits the series.

    `longest` is the problem of the run with the longest projection.
    """
    kept = series.lengths >= np.unique(series.lengths)[-_FITTED_LENGTHS:][0]
    (lengths, means, errors), rates = (x[kept] for x in series), _expected_rates(longest)
    chi2 = Decay(lengths, means, errors, rates).chi2
    found = Estimate(*Decay(lengths, means, errors * math.sqrt(max(1, chi2 / len(lengths))), rates).limit())
    return found, bool(special.chdtrc(len(lengths), chi2) > _LEAST_P_VALUE)


def rounded(problem: Problem, length: float) -> float:
    """The next of 10, 15, 20, 30, 40, 60, ... over the `energy_unit`. Similar runs then share one length."""
    unit = energy_unit(problem.model)
    doublings = {base: math.ceil(math.log2(max(length * unit, base) / base) - 1e-9) for base in (10, 15)}
    return min(base * 2.0**count for base, count in doublings.items()) / unit


def shortest_for_times(problem: Problem) -> float:
    """The shortest projection whose central quarter, where the bias is estimated, holds all the displaced times."""
    return 4 * (problem.tau_max or 0.0)


def _expected_rates(problem: Problem) -> Floats:
    return around(_RATE_OVER_GAP * rough_gap(problem.model) * problem.time)


def _decays(problem: Problem, series: Mapping[str, ProjectionSeries]) -> dict[str, Decay]:
    """The fit of each series. The order parameter shows the slowest rate best, so the others take it as their prior.

    The susceptibilities follow the order parameter's susceptibility instead. They also feel the levels that are odd in
    the order parameter, which can be far lower.
    """
    channel, fits = order_channel(problem.model), {}
    caution = np.array([1, _CAUTION, _CAUTION])
    for leader, dynamic in ((f"s_{channel}", False), (f"chi_{channel}", True)):
        rates = _expected_rates(problem)
        if leader in series:
            fits[leader] = Decay(*series[leader], rates)
            rates = fits[leader].rates
        others = {
            name: x for name, x in series.items() if name != leader and described(problem, name).dynamic == dynamic
        }
        fits |= {name: Decay(x.lengths, x.means, x.errors * caution, rates) for name, x in others.items()}
    return fits


def _lengths(
    fits: Mapping[str, Decay],
    series: Mapping[str, ProjectionSeries],
    remainders: Mapping[str, Remainder],
    shrinking: float = 1.0,
) -> dict[str, float]:
    """For each observable, the projection at which its bias is negligible."""
    allowed = {name: _NEGLIGIBLE * shrinking * series[name].errors[0] for name in fits}
    lengths = {name: x.length_for(allowed[name], _CONFIDENCE) for name, x in fits.items()}
    for name, lacking in remainders.items():
        if name in fits and lacking.size > allowed[name]:
            further = lacking.time * math.log(lacking.size / allowed[name]) / truncation.INTEGRATED
            lengths[name] = max(lengths[name], series[name].lengths[0] + further)
    return lengths


def _with_bias(estimate: Estimate, quantiles: Floats) -> Estimate:
    return dataclasses.replace(estimate, bias_low=quantiles[0], bias=quantiles[1], bias_high=quantiles[2])
