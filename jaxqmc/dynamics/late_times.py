"""The error bars of the two-particle correlations at late times, and of their susceptibilities.

The order parameter's samples are sums of squares, and grow more skewed with τ. A run that has seen too few of the large
ones has a low mean together with a small error. The other channels are made of the same products. So the order
parameter's relative error decides how far all these error bars are widened, and which values get a warning.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxqmc.dynamics.correlations import GREEN_ARRAYS, LOCAL, SUSCEPTIBILITIES, TWO_PARTICLE_ARRAYS, order_channel
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.support.arrays import Floats

_SKEW = 6.0
"""An error bar is multiplied by (exp(x) − 1)/x, where x is this times the relative error r. Were the mean log-normal,
3.5 error bars would reach as far as they should with x = 3.5 r. But a run that lies low also underestimates r."""
_LOST = 0.3
"""With a larger relative error, a correlation is lost in the noise."""
_DIED_OUT = 0.15
"""A correlation that is lost needs no warning if it had already fallen below this share of its value at τ = 0."""
_AHEAD = 1.5
"""A run can lack rare events at one time by chance, so the times up to this multiple of it count for its skew too."""
_ROUGH_SUSCEPTIBILITY = 0.15
"""A susceptibility with a larger relative error rests on a few excursions of the worm."""
_UNBOUNDED_ERROR, _UNBOUNDED_SPREAD = 0.07, 2.0
"""Without a worm chain, a correlation is trusted up to this relative error, and this relative spread of one sweep."""


def widen(problem: Problem, analysis: Analysis, own: Sequence[str], bounded: bool) -> None:
    """Widen the error bars of an analysis for the skew of their samples.

    Args:
        problem: The problem that was sampled.
        analysis: Its analysis, which is changed in place.
        own: The names of the user's functions.
        bounded: Whether all the chains had a worm chain beside them, which bounds the samples.
    """
    if not _applies(problem, own):
        return
    mean, error, relative = _order_correlation(problem, analysis)
    ahead = relative[np.minimum(_AHEAD * np.arange(len(mean)), len(mean) - 1).astype(int)]
    wider = np.maximum(error, relative.clip(max=_LOST) * mean) * _for_skew(ahead)
    if (lost := relative >= _LOST).any():
        # The correlation never rises, so the error bar with which it was lost holds at all later times.
        wider[lost] = np.maximum(wider[lost], wider[lost][0])
    factors = np.divide(wider, error, out=np.ones_like(error), where=error > 0)
    factors[0] = 1
    factors = factors if problem.ground_state else np.r_[factors, factors[::-1][len(problem.tau) % 2 :]]
    # The large terms of a current's correlation have either sign, so its samples are not skewed.
    unskewed = {name for name, x in CATALOGUE.items() if x.currents and problem.currents}
    for name in _among(_arrays(problem), analysis, own):
        shaped = factors.reshape(-1, *[1] * (np.ndim(analysis.estimates[name].mean) - 1))
        analysis.widen(name, 1 if name in unskewed else shaped, bounded)
    factor = _for_skew(_susceptibility_error(problem, analysis))
    for name in _among(_susceptibilities(problem), analysis, own):
        analysis.widen(name, 1 if name in unskewed else factor, bounded)
    # The mean square of G(τ) is at most the order parameter's correlation.
    analysis.finite_variance.update(*(_among(names, analysis, own) for names in GREEN_ARRAYS.values()))


def warnings(problem: Problem, analysis: Analysis, own: Sequence[str], bounded: bool) -> list[RunWarning]:
    """A warning about the times that rare events carry, and one about the susceptibilities. See `widen`."""
    if not _applies(problem, own) or analysis.too_short:
        return []
    channel, (mean, _, relative) = order_channel(problem.model), _order_correlation(problem, analysis)
    rough = _susceptibility_error(problem, analysis) > _ROUGH_SUSCEPTIBILITY
    if bounded:
        late = np.flatnonzero(relative >= _LOST)
        late = late if rough or (late.size and mean[late[0] - 1] > _DIED_OUT * mean[0]) else late[:0]
        advice = "Run longer."
    else:
        late = np.flatnonzero(relative > min(_UNBOUNDED_ERROR, _UNBOUNDED_SPREAD / math.sqrt(analysis.sweeps)))
        index, error = analysis.tail(f"chi_{channel}")
        rough = rough or bool(late.size) or not index - 2 * error > 2
        advice = "Start a new run, which samples those events, as one begun with an earlier version does not."
    found = []
    if late.size:
        span = float(problem.tau[late[0]]), float(problem.tau[-1 if problem.ground_state else -1 - late[0]])
        message = (
            f"Rare events carry the late times: from τ = {span[0]:g} to {span[1]:g}, s_{channel}_tau and the other "
            f"two-particle arrays may be too low, by more than their errors. {advice}"
        )
        found.append(RunWarning(WarningKind.LATE_TIMES, message, _among(_arrays(problem), analysis, own), span))
    if rough:
        names = _among(_susceptibilities(problem), analysis, own)
        message = f"Rare events carry {', '.join(names)}, which may be too low, by more than their errors. {advice}"
        found.append(RunWarning(WarningKind.LATE_TIMES, message, names))
    return found


def _for_skew(relative: Floats | float) -> Floats:
    return np.asarray(special.exprel(_SKEW * np.minimum(relative, _LOST)))


def _applies(problem: Problem, own: Sequence[str]) -> bool:
    """Whether the order parameter's correlation is measured and fluctuates."""
    channel = order_channel(problem.model)
    replaced = {f"s_{channel}_tau", f"chi_{channel}"}.intersection(own)
    return problem.dynamics and bool(problem.model.site_interactions().any()) and not replaced


def _arrays(problem: Problem) -> list[str]:
    return [*TWO_PARTICLE_ARRAYS, *["current_tau"] * problem.currents, *(f"{name}_tau" for name in problem.operators)]


def _susceptibilities(problem: Problem) -> list[str]:
    own = (f"chi_{name}" for name in problem.operators)
    return [*SUSCEPTIBILITIES, LOCAL, *["chi_current", "stiffness"] * problem.currents, *own]


def _among(names: Sequence[str], analysis: Analysis, own: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name in analysis.estimates and name not in own)


def _order_correlation(problem: Problem, analysis: Analysis) -> tuple[Floats, Floats, Floats]:
    """The mean, the plain error and the relative error of the order parameter's correlation, up to β/2 or tau_max.

    The true relative error only grows with τ, so each is the largest so far. That at τ = 0 is left out.
    """
    name, count = f"s_{order_channel(problem.model)}_tau", len(problem.tau)
    count = count if problem.ground_state else (count + 1) // 2
    mean, error = analysis.estimates[name].mean[:count], analysis.plain_error(name)[:count]
    relative = np.divide(error, mean, out=np.full(count, np.inf), where=mean > 0)
    return mean, error, np.maximum.accumulate(np.r_[0, relative[1:]])


def _susceptibility_error(problem: Problem, analysis: Analysis) -> float:
    """The plain relative error of the order parameter's susceptibility."""
    name = f"chi_{order_channel(problem.model)}"
    mean = analysis.estimates[name].mean
    return float(analysis.plain_error(name) / mean) if mean > 0 else math.inf
