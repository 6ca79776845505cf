"""The readout of LCT-AUX: an observable is its sample over the weight."""

from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Problem
from jaxqmc.models.levels import has_zero_modes
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.observables.readout import Means

SHORTER = (0.5, 0.25)
"""The lengths of the projector's companion chains, as shares of its own."""
COMPANION = "shorter_"
"""The prefix of their samples, which have an entry for each."""


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """A user's function takes the place of a built-in observable with its name, and nothing is derived from it."""

    def ratio(name: str, weight: str) -> Any:
        return (np.asarray(means[name]).T / np.asarray(means[weight]).T).T

    own = {name.removeprefix("user_"): ratio(name, "drawn_weight") for name in means if name.startswith("user_")}
    return derive(problem.model, {name: ratio(name, "weight") for name in means if name in CATALOGUE}) | own


def withheld(problem: Problem) -> dict[str, str]:
    reasons: dict[str, str] = {}
    if problem.ground_state and not problem.model.site_interactions().any() and has_zero_modes(problem.model):
        reason = "the ground state at U = 0 is degenerate, so this would depend on the trial state: use beta"
        reasons |= dict.fromkeys((name for name, x in CATALOGUE.items() if not x.energetic), reason)
    return reasons


def checks(problem: Problem, means: Means) -> dict[str, Any]:
    """The projection, which alone needs one, is judged in `results.convergence`."""
    return {}
