"""The derivatives of a sampled run, with error bars. Each parameter has its own analysis and control variates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.labels import label, observable_of, parameters, split, unit_of
from jaxqmc.projection import bias
from jaxqmc.record import Run
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.readout import Means
from jaxqmc.sampling.samples import SHORT_PROJECTIONS, Kind, Sample, of_short_chains
from jaxqmc.statistics.accumulator import ORDER, ORDER_SAMPLE, Accumulator, Samples
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.diagnostics import diagnose
from jaxqmc.statistics.estimate import Estimate

_NOT_DIFFERENTIATED = "a run differentiates neither your own functions nor dynamics: take the difference of two runs"
_HEAVY = "its estimator has a tail index below 2 here, so no error bar holds: take the difference of two runs"
_RARE = "the run has seen too few of the excitations that it counts: run longer"


@dataclass(frozen=True)
class Derivatives:
    """What the derivatives add to the summary of a run. Every key is a `label`, or `specific_heat`."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    withheld: dict[str, str] = field(default_factory=dict)
    measured: dict[str, Estimate] = field(default_factory=dict)
    """The estimates and the withheld ones, so that a target error on one of those still ends the run."""
    warnings: list[RunWarning] = field(default_factory=list)
    series: dict[str, bias.ProjectionSeries] = field(default_factory=dict)
    """In a ground state, how each depends on the projection."""


def without_slopes(samples: Samples) -> Samples:
    return {key: x for key, x in samples.items() if key.kind is not Kind.SLOPE}


def analyses(run: Run, values: Analysis) -> dict[str, Analysis]:
    """The analysis for each parameter. Of a merged run, only the parts with derivatives count.

    Each has the blocks of the analysis of the `values`, so that bootstrap draws with one seed are joint.
    """
    by_distribution: dict[tuple[float | None, float], list[Accumulator]] = {}
    for group in run.groups:
        if group.accumulator and slopes.names(group.accumulator.bins.sums):
            by_distribution.setdefault((group.projection, group.settings.vertex_shift), []).append(group.accumulator)
    found = {}
    for parameter in slopes.offered(run.problem) if by_distribution else ():
        parts = [x for alike in by_distribution.values() for x in _for_parameter(run, parameter, alike)]
        parts = [x.centred() for x in parts] if len(by_distribution) > 1 else parts
        readout = partial(_readout, run, parameter)
        found[parameter] = Analysis(
            parts,
            readout,
            slopes.ROUNDING,
            slopes.CONTROLS,
            length=values.length,
            unit_of=partial(unit_of, run.problem),
        )
    return found


def summarise(
    run: Run, values: Analysis, estimates: Mapping[str, Estimate], withheld: Mapping[str, str]
) -> Derivatives:
    """The derivatives of the scalars among the run's `estimates`, or the reasons why there are none."""
    found, problem = Derivatives(), run.problem
    if not any(group.options.get("derivatives") for group in run.groups):
        return found
    reasons = dict(withheld) | dict.fromkeys(values.rare, _RARE)
    # A derivative with a heavy tail is withheld instead, and the values have already said if the run is too short.
    unsaid = {WarningKind.HEAVY_TAILS} | ({WarningKind.TOO_SHORT} if values.too_short else set())
    for parameter, analysis in analyses(run, values).items():
        warnings = diagnose(analysis)
        heavy = {name: _HEAVY for x in warnings if x.kind is WarningKind.HEAVY_TAILS for name in x.observables}
        for name, estimate in analysis.estimates.items():
            if split(name) or name == "specific_heat":
                found.measured[name] = estimate
                if reason := reasons.get(observable_of(name)) or heavy.get(name):
                    found.withheld[name] = reason
                else:
                    found.estimates[name] = estimate
        found.warnings.extend(x for x in warnings if x.kind not in unsaid and x not in found.warnings)
        if problem.ground_state:
            found.series.update(_projection_series(run, parameter, analysis))
    if entropy := run.extras.get("entropy"):
        scaled = np.array([entropy.mean, entropy.error]) / problem.time**2
        found.estimates[label("free_energy", "beta")] = Estimate(*scaled)
    scalars = [name for name, x in estimates.items() if not np.ndim(x.mean) and name != ORDER]
    missing = dict.fromkeys(parameters(problem), _NOT_DIFFERENTIATED) | slopes.withheld(problem)
    for parameter, reason in missing.items():
        for name in (label(scalar, parameter) for scalar in scalars):
            if name not in found.estimates:
                found.withheld.setdefault(name, reason)
    return found


def _for_parameter(run: Run, parameter: str, accumulators: list[Accumulator]) -> list[Accumulator]:
    """The accumulators with the samples of one parameter.

    In a ground state the mean of ∂ ln W is subtracted. It grows with the projection, and would count as noise among
    runs whose projections differ.
    """
    score, problem = 0.0, run.problem
    if problem.ground_state:
        sums = [slopes.weight_and_slope(slopes.for_parameter(problem, parameter, x.bins.sums)) for x in accumulators]
        score = sum(slope.sum() for _, slope in sums) / sum(weight.sum() for weight, _ in sums)

    def change(samples: Samples) -> Samples:
        kept = {k: x for k, x in samples.items() if k == ORDER_SAMPLE or (k.kind is Kind.SLOPE and k.short_chains)}
        return slopes.for_parameter(problem, parameter, samples, score) | kept

    return [accumulator.mapped(change) for accumulator in accumulators]


def _readout(run: Run, parameter: str, means: Means) -> dict[str, Any]:
    found = slopes.derivatives(run.problem, parameter, means)
    found |= slopes.thermal(run.problem, parameter, means, found) if "entropy" in run.extras else {}
    return {name: x for name, x in found.items() if observable_of(name) not in run.functions}


def _projection_series(run: Run, parameter: str, analysis: Analysis) -> dict[str, bias.ProjectionSeries]:
    arrays, short = of_short_chains(analysis.blocks.means), []
    for index in range(len(SHORT_PROJECTIONS)):
        rows: dict[Sample, Any] = {
            key._replace(row=row): values for key, x in arrays.items() for row, values in enumerate(x[:, index].T)
        }
        samples = slopes.for_parameter(run.problem, parameter, rows)
        # Far from the ground state the density of vertices depends on the time, so this control variate is biased.
        samples = {key: x for key, x in samples.items() if key.name != "potential"}
        short.append(analysis.estimate_others(samples, partial(_readout, run, parameter)))
    return bias.series_from(run.problem, analysis.estimates, *short)
