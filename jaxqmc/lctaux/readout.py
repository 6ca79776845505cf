"""The readout of LCT-AUX: an observable is its sample over the weight."""

from typing import Any

from jaxqmc.lctaux.dynamics import readout as displaced
from jaxqmc.models.hubbard import Problem
from jaxqmc.models.levels import has_zero_modes
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import derive
from jaxqmc.sampling.readout import Means, ratio

SHORTER = (0.5, 0.25)
"""The lengths of the projector's companion chains, as shares of its own."""
COMPANION = "shorter_"
"""The prefix of their samples, which have an entry for each."""


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """A user's function takes the place of a built-in observable with its name, and nothing is derived from it."""
    own = {n.removeprefix("user_"): ratio(means, n, "drawn_weight") for n in means if n.startswith("user_")}
    primary = {name: ratio(means, name, "weight") for name in means if name in CATALOGUE}
    return derive(problem.model, primary | displaced.observables(problem, means, primary)) | own


def withheld(problem: Problem) -> dict[str, str]:
    reasons = displaced.withheld(problem)
    if problem.ground_state and not problem.model.site_interactions().any() and has_zero_modes(problem.model):
        reason = "the ground state at U = 0 is degenerate, so this would depend on the trial state: use beta"
        names = (name for name, x in CATALOGUE.items() if not x.energetic and (problem.dynamics or not x.dynamic))
        reasons |= dict.fromkeys(names, reason)
    return reasons


def checks(problem: Problem, means: Means) -> dict[str, Any]:
    """The projection, which alone needs one, is judged in `results.convergence`."""
    return {}
