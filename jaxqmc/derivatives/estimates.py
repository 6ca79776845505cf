"""The derivatives of a sampled run. Each parameter has an analysis of its own, with its own controls."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.labels import label, observable_of, parameters, split
from jaxqmc.lctaux.readout import SHORTER
from jaxqmc.projection import bias
from jaxqmc.record import Run
from jaxqmc.sampling.readout import Means
from jaxqmc.statistics.accumulator import ORDER, Accumulator
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.diagnostics import HEAVY, TOO_SHORT, judge
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Arrays

_HEAT = "specific_heat"
_ELSEWHERE = "only the built-in equal-time scalars are differentiated: take the difference of two runs"
_HEAVY = "its estimator has a tail index below 2 here, so no error bar holds: take the difference of two runs"
_RARE = "the run has seen too few of the excitations that it counts: run longer"


class Found(NamedTuple):
    estimates: dict[str, Estimate]
    withheld: dict[str, str]
    measured: dict[str, Estimate]
    """Those withheld too, so that a target error on one of them still ends the run."""
    warnings: list[str]
    ladders: dict[str, bias.Ladder]


def changed(accumulator: Accumulator, change: Callable[[Arrays], Arrays]) -> Accumulator:
    """With the same linear change of its bins and of its traces."""
    return dataclasses.replace(
        accumulator,
        bins=dataclasses.replace(accumulator.bins, sums=change(accumulator.bins.sums)),
        trace=change(accumulator.trace),
    )


def without_slopes(samples: Arrays) -> Arrays:
    return {name: x for name, x in samples.items() if slopes.PREFIX not in name}


def analyses(run: Run, values: Analysis) -> dict[str, Analysis]:
    """By parameter, in the blocks of the `values`, so that bootstrap draws with one seed are joint.

    Of a merged run, only the parts with derivatives count.
    """
    kinds: dict[tuple[Any, ...], list[Accumulator]] = {}
    for group in run.groups:
        if group.accumulator and slopes.names(group.accumulator.bins.sums):
            kinds.setdefault((group.projection, group.settings["gamma"]), []).append(group.accumulator)
    found = {}
    for parameter in slopes.offered(run.problem) if kinds else ():
        accumulators = [x for kind in kinds.values() for x in _for_parameter(run, parameter, kind)]
        accumulators = [x.centred() for x in accumulators] if len(kinds) > 1 else accumulators
        readout = partial(_readout, run, parameter)
        found[parameter] = Analysis(accumulators, readout, slopes.ROUNDING, length=values.length)
    return found


def _for_parameter(run: Run, parameter: str, accumulators: list[Accumulator]) -> list[Accumulator]:
    """The mean score grows with the projection, and would be noise among runs with different ones."""
    score, problem = 0.0, run.problem
    if problem.ground_state:
        sums = [slopes.for_parameter(problem, parameter, accumulator.bins.sums) for accumulator in accumulators]
        score = sum(x["d_weight"].sum() for x in sums) / sum(x["weight"].sum() for x in sums)

    def change(samples: Arrays) -> Arrays:
        kept = {name: x for name, x in samples.items() if name == ORDER or name.startswith(slopes.sample("", None))}
        return slopes.for_parameter(problem, parameter, samples, score) | kept

    return [changed(accumulator, change) for accumulator in accumulators]


def _readout(run: Run, parameter: str, means: Means) -> dict[str, Any]:
    found = slopes.derivatives(run.problem, parameter, means)
    found |= slopes.thermal(run.problem, parameter, means, found) if "entropy" in run.extras else {}
    return {text: x for text, x in found.items() if observable_of(text) not in run.functions}


def summarise(
    run: Run, values: Analysis | None, estimates: Mapping[str, Estimate], withheld: Mapping[str, str]
) -> Found:
    """The derivatives of the scalars among the run's `estimates`, or why there are none."""
    found, problem = Found({}, {}, {}, [], {}), run.problem
    if not values or not any(group.options.get("derivatives") for group in run.groups):
        return found
    reasons = dict(withheld) | dict.fromkeys(values.grainy, _RARE)
    for parameter, analysis in analyses(run, values).items():
        doubts = judge(analysis)
        for text, estimate in analysis.estimates.items():
            if split(text) or text == _HEAT:
                found.measured[text] = estimate
                if reason := reasons.get(observable_of(text)) or _HEAVY * (text in doubts.heavy):
                    found.withheld[text] = reason
                else:
                    found.estimates[text] = estimate
        repeated = (HEAVY.partition("{}")[0], *[TOO_SHORT] * values.too_short)
        found.warnings.extend(x for x in doubts.warnings if not x.startswith(repeated) and x not in found.warnings)
        if problem.ground_state:
            found.ladders.update(_ladders(run, parameter, analysis))
    if entropy := run.extras.get("entropy"):
        scaled = np.array([entropy.mean, entropy.error]) / problem.time**2
        found.estimates[label("free_energy", "beta")] = Estimate(*scaled)
    scalars = [name for name, x in estimates.items() if not np.ndim(x.mean) and name != ORDER]
    missing = dict.fromkeys(parameters(problem), _ELSEWHERE) | slopes.withheld(problem)
    for parameter, reason in missing.items():
        for text in (label(name, parameter) for name in scalars):
            if text not in found.estimates:
                found.withheld.setdefault(text, reason)
    return found


def _ladders(run: Run, parameter: str, analysis: Analysis) -> dict[str, bias.Ladder]:
    prefix, shorter = slopes.sample("", None), []
    arrays = {name.removeprefix(prefix): x for name, x in analysis.blocks.means.items() if name.startswith(prefix)}
    for index in range(len(SHORTER)):
        rows = {slopes.sample(n, row): y for n, x in arrays.items() for row, y in enumerate(x[:, index].T)}
        samples = slopes.for_parameter(run.problem, parameter, rows)
        # Far from the limit, the density of vertices depends on the time.
        samples = {name: x for name, x in samples.items() if "potential" not in name}
        shorter.append(analysis.aside(samples, partial(_readout, run, parameter)))
    return bias.climbing(run.problem, analysis.estimates, *shorter)
