"""The reasons to doubt the estimates of an `Analysis`, each with what to do."""

import math
from typing import NamedTuple

import numpy as np

from jaxqmc.statistics import assumptions
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.blocks import Evaluate

TOO_SHORT = "The run is too short for reliable error bars"
HEAVY = (
    "Heavy tails in {}: the variance may be infinite, and the error bar too small. "
    "Compare longer runs with several seeds, or use another method."
)
LATE = (
    "Rare events carry the late times: {}. There it and the other spin, charge and pair arrays are likely to be "
    "too low, with too small errors. Run longer to reach later times."
)

_LOPSIDED = "One rare event dominates the error bar of {}. Run several times as long."
_UNDEFINED = "No finite value for {}: a denominator averaged to zero. Run longer."
_APART = (
    "The chains have not converged: they, or their two halves, disagree on {}. "
    "Run longer, or start again with a longer warm-up."
)
_CHECK_SIGMAS = 4.0
_LOPSIDED_SHARE = 0.1
"""Of an array's entries. Among very many, a few are lopsided by chance."""


class Doubts(NamedTuple):
    warnings: list[str]
    heavy: list[str]
    """The observables whose variance may be infinite."""


def concerns(warning: str, name: str) -> bool:
    """Whether a warning puts this observable in doubt. One about tails holds only for those that it names."""
    return name in warning or not warning.startswith(tuple(x.partition("{}")[0] for x in (HEAVY, _LOPSIDED, LATE)))


def judge(analysis: Analysis, checks: Evaluate | None = None) -> Doubts:
    """`checks` gives scalars that vanish in a sound run, each under the warning for when it does not."""
    found = []
    if analysis.too_short:
        found.append(
            f"{TOO_SHORT}: {analysis.sweeps} sweeps, with an "
            f"autocorrelation time of {analysis.tau:.1f} or more ({analysis.slowest}). "
            f"Run at least {math.ceil(4 * analysis.fewest_sweeps / analysis.sweeps)} times as long."
        )
    undefined = [name for name, estimate in analysis.estimates.items() if not np.isfinite(estimate.mean).all()]
    with np.errstate(all="ignore"):
        apart, heavy, lopsided = _diagnose(analysis)
    tails = [f"{name} (tail index {index:.1f})" for name, index in heavy.items()]
    for names, text in ((undefined, _UNDEFINED), (apart, _APART), (tails, HEAVY), (lopsided, _LOPSIDED)):
        if names:
            found.append(text.format(", ".join(names)))
    return Doubts(found + (_failed(analysis, checks) if checks else []), list(heavy))


def _diagnose(analysis: Analysis) -> tuple[list[str], dict[str, float], list[str]]:
    """The observables on which chains disagree, those with a heavy tail and its index, and the lopsided ones."""
    apart, heavy, lopsided, counts = [], {}, [], analysis.blocks.counts
    for name, deviations in analysis.fluctuations():
        chance = assumptions.disagreement(deviations / np.sqrt(counts)[:, None], counts, analysis.blocks.halves)
        r_hat = float(np.max(analysis.estimates[name].r_hat))
        # In very short chains R̂ is well above 1 by autocorrelation alone.
        if chance < 1e-5 or (r_hat > 1.2 and analysis.chain_length >= 48):
            apart.append(f"{name} (R̂ = {r_hat:.2f})" if r_hat > 1.005 else name)
        index, error = analysis.tail(name)
        if index + 2 * error < 2:
            heavy[name] = index
        elif assumptions.dominated(deviations).mean() > _LOPSIDED_SHARE:
            lopsided.append(name)
    return apart, heavy, lopsided


def _failed(analysis: Analysis, checks: Evaluate) -> list[str]:
    # Without the controls, which would cancel a check that is one of them.
    samples = {name: x for name, x in analysis.blocks.means.items() if name != ORDER}
    values = analysis.aside(samples, checks, False, _CHECK_SIGMAS).items()
    return [text for text, (mean, error) in values if abs(mean) > _CHECK_SIGMAS * max(error, analysis.rounding)]
