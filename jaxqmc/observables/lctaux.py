"""The readout of LCT-AUX: an observable is its sample over the weight."""

from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Problem
from jaxqmc.models.levels import has_zero_modes, shortest_projection
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.observables.readout import Means

CONTRASTED = ("s_af_z", "double_occupancy")
"""The observables by which the projector's convergence is checked."""


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    primary = {}
    for name, total in means.items():
        if name not in ("weight", "drawn_weight") and not name.startswith(("control_", "contrast_")):
            weight = np.asarray(means["drawn_weight" if name.startswith("user_") else "weight"])
            primary[name.removeprefix("user_")] = (np.asarray(total).T / weight.T).T
    return derive(problem.model, primary)


def withheld(problem: Problem) -> dict[str, str]:
    reasons: dict[str, str] = {}
    if problem.ground_state and problem.model.U == 0 and has_zero_modes(problem.model):
        reason = "the ground state at U = 0 is degenerate, so this would depend on the trial state: use beta"
        reasons |= dict.fromkeys((name for name, x in CATALOGUE.items() if not x.energetic), reason)
    return reasons


def checks(problem: Problem, means: Means) -> dict[str, Any]:
    if not problem.ground_state:
        return {}
    shortest = shortest_projection(problem.model)
    # The contrast is of second order in the projection times the gap, so it misses the shortest projections.
    shortfall = np.full_like(means["weight"], max(0.0, shortest - problem.time))
    return {
        "the projection is short against this model's lowest energy scale, so the ground state may not have been "
        f"reached: raise the projection to {shortest:.0f} or more": shortfall
    } | {
        f"{name} differs between the centre of the projection and a quarter of the way, so the ground state may "
        "not have been reached: raise the projection": means[f"contrast_{name}"]
        - means["contrast_weight"] * means[name] / means["weight"]
        for name in CONTRASTED
    }
