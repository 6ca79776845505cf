"""The time from which a run has missed the rare configurations that carry the spin, charge and pair correlations.

The order parameter's samples are sums of squares, and grow more skewed with τ. Where their mean is poorly known it is
therefore more often low than high, with too small an error. The other channels are made of the same products.
"""

import numpy as np

from jaxqmc.dynamics.correlations import TWO_PARTICLE_ARRAYS
from jaxqmc.models.hubbard import Problem
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.statistics.analysis import Analysis

_LARGEST_RELATIVE_ERROR = 0.07
"""At times with a smaller relative error, 95% intervals cover the exact value 92% of the time or more."""


def warnings(problem: Problem, analysis: Analysis) -> list[RunWarning]:
    """A warning if the order parameter's correlation is poorly known at some of the times."""
    name = "s_cdw_tau" if problem.model.U < 0 else "s_af_z_tau"
    if not problem.dynamics or not problem.model.site_interactions().any() or analysis.too_short:
        return []
    mean, error = analysis.estimates[name].mean, np.linalg.norm(analysis.deviations(name), axis=0)
    if np.shape(mean) != problem.tau.shape:  # A user's function has taken the name.
        return []
    late = problem.tau[1:][(error > _LARGEST_RELATIVE_ERROR * mean)[1:]]
    if not late.size:
        return []
    times = f"from τ = {late[0]:g} " + ("on" if problem.ground_state else f"to {problem.time - late[0]:g}")
    message = (
        f"Rare events carry the late times: {times}, {name} is known to worse than {_LARGEST_RELATIVE_ERROR:.0%}. "
        "There it and the other spin, charge and pair arrays are likely to be too low, with too small errors. "
        "Run longer to reach later times."
    )
    concerned = tuple(name for name in TWO_PARTICLE_ARRAYS if name in analysis.estimates)
    return [RunWarning(WarningKind.LATE_TIMES, message, concerned)]
