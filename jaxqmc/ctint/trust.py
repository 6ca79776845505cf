"""What CT-INT does not report, and the signs by which a run of it has gone wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.model import Problem

_MOST_STATIC_SITES = 8
_TOO_SMALL = (
    "CT-INT rarely reached the configurations that carry the spin correlations, which may be far off: "
    "the regulator is too small, or too few vertices were inserted."
)
_TOO_LARGE = "The regulator is so large that a few sweeps carry all the weight."
_IMBALANCE = "Shifting ↑ and shifting ↓ give different spin correlations: CT-INT is not in equilibrium."
_ADVICE = "Let warm-up choose the settings and give it longer, or use the method lctaux."


def withheld(problem: Problem) -> dict[str, str]:
    reasons = dict.fromkeys(("m4", "binder"), "CT-INT has no estimator of M₄: use the method lctaux")
    model = problem.model
    slow, fast = np.sort(np.abs(np.stack(np.broadcast_arrays(model.t_up, model.t_down))), axis=0)
    static = np.any((slow < 0.1 * fast) & (slow * problem.time < 1))
    if static and model.U and model.lattice.n_sites > _MOST_STATIC_SITES:
        reasons["szsz"] = (
            "with one spin nearly immobile, CT-INT sees each distant pair of sites too rarely for an "
            "error bar of its own (sums over pairs are sound): use the method lctaux"
        )
    return reasons


def checks(problem: Problem, means: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    weights = np.stack([means["weight_up"], means["weight_down"]])
    found = {
        f"{_TOO_SMALL} {_ADVICE}": np.maximum(weights.max(axis=0) - 0.97, 0),
        f"{_TOO_LARGE} {_ADVICE}": np.minimum(weights.min(axis=0) - 0.05, 0),
    }
    if np.any(np.abs(problem.model.t_up) != np.abs(problem.model.t_down)):
        found[f"{_IMBALANCE} {_ADVICE}"] = means["shift_imbalance"]
    return found
