"""The statistical reasons to distrust the estimates of an `Analysis`, each with what to do."""

import math
from collections.abc import Container

import numpy as np

from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.sampling.samples import Sample
from jaxqmc.statistics import assumptions
from jaxqmc.statistics.accumulator import ORDER_SAMPLE
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.blocks import Evaluate

CHECK_SIGMAS = 4.0
"""A sampler's own check fails if it is so many errors off zero."""
_DOMINATED_SHARE = 0.1
"""An array warns if one block dominates the error of this share of its entries. Of very many, a few do by chance."""


def diagnose(
    analysis: Analysis, checks: Evaluate[Sample] | None = None, bounded: Container[str] = ()
) -> list[RunWarning]:
    """The warnings of an analysis. `checks` and `bounded` are as in `Readout`."""
    with np.errstate(all="ignore"):
        disagreeing, heavy, dominated = _test_assumptions(analysis, bounded)
    undefined = tuple(name for name, estimate in analysis.estimates.items() if not np.isfinite(estimate.mean).all())
    found = []
    if analysis.too_short:
        message = (
            f"The run is too short for reliable error bars: {analysis.sweeps} sweeps, with an "
            f"autocorrelation time of {analysis.tau:.1f} or more ({analysis.slowest}). "
            f"Run at least {math.ceil(4 * analysis.fewest_sweeps / analysis.sweeps)} times as long."
        )
        found.append(RunWarning(WarningKind.TOO_SHORT, message))
    if undefined:
        message = f"No finite value for {', '.join(undefined)}: a denominator averaged to zero. Run longer."
        found.append(RunWarning(WarningKind.NOT_FINITE, message, undefined))
    if disagreeing:
        # Chains that are out of equilibrium in one observable can be trusted in none.
        message = (
            f"The chains have not converged: they, or their two halves, disagree on {', '.join(disagreeing)}. "
            "Run longer, or start again with a longer warm-up."
        )
        found.append(RunWarning(WarningKind.NOT_CONVERGED, message))
    if heavy:
        listed = ", ".join(f"{name} (tail index {index:.1f})" for name, index in heavy.items())
        message = (
            f"Heavy tails in {listed}: the variance may be infinite, and the error bar too small. "
            "Compare longer runs with several seeds, or use another method."
        )
        found.append(RunWarning(WarningKind.HEAVY_TAILS, message, tuple(heavy)))
    if dominated:
        message = f"One rare event dominates the error bar of {', '.join(dominated)}. Run several times as long."
        found.append(RunWarning(WarningKind.RARE_EVENT, message, tuple(dominated)))
    return found + (_failed_checks(analysis, checks) if checks else [])


def _test_assumptions(analysis: Analysis, bounded: Container[str]) -> tuple[list[str], dict[str, float], list[str]]:
    """The observables on which the chains disagree, those with a heavy tail, and those that one block dominates."""
    disagreeing, heavy, dominated, counts = [], {}, [], analysis.blocks.counts
    for name, deviations in analysis.fluctuations():
        chance = assumptions.disagreement(deviations / np.sqrt(counts)[:, None], counts, analysis.blocks.halves)
        r_hat = float(np.max(analysis.estimates[name].r_hat))
        # In very short chains R̂ is well above 1 by autocorrelation alone.
        if min(chance, analysis.trend(name)) < 1e-5 or (r_hat > 1.2 and analysis.chain_length >= 48):
            disagreeing.append(f"{name} (R̂ = {r_hat:.2f})" if r_hat > 1.005 else name)
        if name in analysis.finite_variance:
            continue
        index, error = analysis.tail(name)
        if index + 2 * error < 2 and name not in bounded:
            heavy[name] = index
        elif assumptions.dominated(deviations).mean() > _DOMINATED_SHARE:
            dominated.append(name)
    return disagreeing, heavy, dominated


def _failed_checks(analysis: Analysis, checks: Evaluate[Sample]) -> list[RunWarning]:
    # The control variates are left out, since they would cancel a check that is one of them.
    samples = {key: x for key, x in analysis.blocks.means.items() if key != ORDER_SAMPLE}
    values = analysis.estimate_others(samples, checks, use_controls=False, sigmas=CHECK_SIGMAS)
    return [
        RunWarning(WarningKind.SAMPLER_CHECK, message)
        for message, (mean, error) in values.items()
        if abs(mean) > CHECK_SIGMAS * max(error, analysis.rounding)
    ]
