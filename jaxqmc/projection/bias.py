"""How far a projected ground state is from its limit, judged by the chains with shorter projections."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxqmc.dynamics.correlations import CHANNELS
from jaxqmc.lctaux import readout as lctaux
from jaxqmc.models.hubbard import Problem
from jaxqmc.models.levels import rough_gap
from jaxqmc.observables.catalogue import describe
from jaxqmc.projection.decay import Decay, around
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats

WARNING = "The projection is too short"
UNCHECKED = (
    "This ground state has no estimate of the projection's bias, as it is too short for one or an earlier version "
    "made it. Resume it with more sweeps to get one."
)
_BEYOND_THE_QUARTER = " for tau_max, which reaches beyond the central quarter where the bias is judged"

Ladder = tuple[Floats, Floats, Floats]
"""Lengths, means and errors of one observable: the run's own, then its companions'."""

_Point = tuple[float, float]

_NOTICEABLE = 1.0
"""A bias of so many errors gets a warning."""
_NEGLIGIBLE = 0.25
"""A length to use brings it below so many."""
_CONFIDENCE = 0.7
_CAUTION = 1.5
"""A factor on the companions' errors for all but the order parameter, since one of so many is often off by chance."""
_FEWEST_GAP_TIMES = 2
_INTEGRATED = 5 / 8
"""The longest share of the projection over which a susceptibility is integrated."""
_RATE_OVER_GAP = 0.5
"""Mixed terms of the ground state and an excited one decay with half the projection."""


def ladders(problem: Problem, analysis: Analysis) -> dict[str, Ladder]:
    """For each scalar that fluctuates and that the companions have measured."""
    prefix = lctaux.COMPANION
    samples = {name.removeprefix(prefix): x for name, x in analysis.blocks.means.items() if name.startswith(prefix)}
    if not samples:
        return {}
    half, quarter = (
        analysis.aside({name: x[:, index] for name, x in samples.items()}, partial(lctaux.observables, problem))
        for index in range(len(lctaux.SHORTER))
    )
    return climbing(problem, analysis.estimates, half, quarter)


def climbing(
    problem: Problem, estimates: Mapping[str, Estimate], half: Mapping[str, _Point], quarter: Mapping[str, _Point]
) -> dict[str, Ladder]:
    """The ladders from a run's own estimates, and from the means and errors of its companions."""
    found = {}
    for name in half:
        own = estimates.get(name)
        points = np.array([(own.mean, own.error), half[name], quarter[name]] if own else np.nan)
        if np.isfinite(points).all() and points[:, 1].min() > 0:
            # The companions have fewer samples, and a smaller error of theirs is luck.
            found[name] = problem.time * np.array([1, *lctaux.SHORTER]), points[:, 0], points[:, 1].clip(points[0, 1])
    return found


def expected_rates(problem: Problem) -> Floats:
    return around(_RATE_OVER_GAP * rough_gap(problem.model) * problem.time)


def decays(problem: Problem, found: Mapping[str, Ladder]) -> dict[str, Decay]:
    """The order parameter shows the slowest rate most clearly, so the others start from what it has shown.

    The susceptibilities follow their own, since they also feel the levels that are odd in it, which can be far lower.
    """
    channel, fits = "cdw" if problem.model.U < 0 else "af_z", {}
    caution = np.array([1, _CAUTION, _CAUTION])
    for leader, dynamic in ((f"s_{channel}", False), (f"chi_{channel}", True)):
        rates = expected_rates(problem)
        if leader in found:
            fits[leader] = Decay(*found[leader], rates)
            rates = fits[leader].rates
        others = (name for name in found if name != leader and describe(name).dynamic == dynamic)
        fits |= {name: Decay(*found[name][:2], found[name][2] * caution, rates) for name in others}
    return fits


def rounded(length: float) -> float:
    """The next of 10, 15, 20, 30, 40, 60, ...: few values, so that similar runs share one."""
    return min(base * 2.0 ** max(0, math.ceil(math.log2(max(length, 1) / base) - 1e-9)) for base in (10, 15))


def shortest_for_times(problem: Problem) -> float:
    """The projection whose central quarter, where equal times are measured and judged, holds the displaced ones."""
    return 4 * (problem.tau_max or 0.0)


def length_for(problem: Problem, found: Mapping[str, Ladder], shrinking: float, dynamic_limit: float) -> float:
    """The projection at which every bias is negligible, once the errors have shrunk by this factor.

    A susceptibility asks for `dynamic_limit` at most. In an ordered phase it grows for longer than any run could last.
    """
    lengths = _lengths(decays(problem, found), found, shrinking).items()
    return max((min(x, dynamic_limit) if describe(name).dynamic else x for name, x in lengths), default=0.0)


def _lengths(fits: Mapping[str, Decay], found: Mapping[str, Ladder], shrinking: float = 1.0) -> dict[str, float]:
    allowed = {name: _NEGLIGIBLE * shrinking * found[name][2][0] for name in fits}
    lengths = {name: x.length_for(allowed[name], _CONFIDENCE) for name, x in fits.items()}
    for name, (whole, time) in _single_decays(found).items():
        lengths[name] = max(lengths[name], time * math.log(whole / allowed[name]) / _INTEGRATED)
    return lengths


def _single_decays(found: Mapping[str, Ladder]) -> dict[str, tuple[float, float]]:
    """For each susceptibility, the whole integral and the decay time of one exponential with its start and its sum.

    A sum of several leaves more beyond the end of the axis, so this bounds a bias that noisy companions can miss.
    """
    decayed, single = np.geomspace(1e3, 0.1, 400), {}
    for channel in CHANNELS:
        if (name := f"chi_{channel}") in found and f"s_{channel}" in found:
            (lengths, means, _), start = found[name], found[f"s_{channel}"][1][0]
            reach = _INTEGRATED * lengths[0]
            if min(means[0], start) > 0:
                exponent = np.interp(means[0] / (2 * start * reach), -np.expm1(-decayed) / decayed, decayed)
                single[name] = float(means[0] / -np.expm1(-exponent)), float(reach / exponent)
    return single


def assess(
    problem: Problem, analysis: Analysis, estimates: Mapping[str, Estimate], further: Mapping[str, Ladder]
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates with their biases, and a warning if any is not small against its error.

    `further` has the ladders of those that come from another analysis.
    """
    if not problem.model.site_interactions().any():
        # The trial state is a ground state.
        return {name: dataclasses.replace(x, bias=0.0) for name, x in estimates.items()}, []
    found = {name: x for name, x in {**ladders(problem, analysis), **further}.items() if name in estimates}
    fits = decays(problem, found)
    biased = {name: dataclasses.replace(estimates[name], bias=x.bias()) for name, x in fits.items()}
    for name, (whole, _) in _single_decays(found).items():
        if (missing := whole - biased[name].mean) > abs(biased[name].bias):
            biased[name] = dataclasses.replace(biased[name], bias=-missing)
    sizes = {name: abs(x.bias) / x.error for name, x in biased.items() if abs(x.bias) > _NOTICEABLE * x.error}
    # Chains that have hardly left the trial state agree with each other.
    shortest = _FEWEST_GAP_TIMES / rough_gap(problem.model)
    warnings = []
    if sizes or problem.time < max(shortest, shortest_for_times(problem)):
        worst = sorted(sizes, key=sizes.__getitem__, reverse=True)[:3]
        listed = ", ".join(f"{name} by {biased[name].bias:+.2g} ({sizes[name]:.1f} errors)" for name in worst)
        cause = " for this model's lowest energy scale" if problem.time < shortest else _BEYOND_THE_QUARTER
        needed = min(max(_lengths(fits, found).values(), default=0.0), 8 * problem.time)
        advice = rounded(max(needed, 1.4 * problem.time, 4 * shortest, shortest_for_times(problem)))
        warnings.append(
            f"{WARNING}{f': it biases {listed}' if sizes else cause}. Use a projection of {advice:g} or more, or auto."
        )
    if not found:
        warnings.append(UNCHECKED)
    return dict(estimates) | biased, warnings
