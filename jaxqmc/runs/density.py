"""The search for the chemical potential that gives a density.

Short pilot runs take Newton steps, with the compressibility as the slope. None of their samples enters the result.
They depend neither on the run's seed nor on its workers, so all runs of one problem find the same μ and can be merged.
"""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import special

from jaxqmc.models.hubbard import one_body_matrices, replaced
from jaxqmc.models.problem import Problem
from jaxqmc.record import Run
from jaxqmc.results.result import Result
from jaxqmc.runs import auxiliary, resources
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.statistics import Estimate

_SEED = 2**63
"""The seed of the pilots, which no user is likely to choose."""
_SITE_SWEEPS = (1_000, 8_000, 32_000)
"""The sweeps times the sites of a pilot: while the density is far off, once it is near, and if that was too noisy."""
_ERROR = 0.004
"""The last pilot should give the density to this error."""
_FEWEST_SWEEPS = 24
"""However large the lattice, a pilot measures so many sweeps, after as many of warm-up."""
_MOST_PILOTS = 14
"""The search then ends wherever it is. A run that misses its density warns of it."""
_DIGITS = 4
"""βμ is rounded to about so many decimals, so that the processor's rounding does not enter the model."""


def first_guess(problem: Problem) -> Problem:
    """The problem with the μ of the first pilot.

    It treats each free level as a site of its own, with the interaction U. That is exact without hopping or without U.
    """
    from scipy import optimize

    model, beta = replaced(problem.model, mu=0.0), problem.time
    resources.require(100 * model.lattice.n_sites**2, "the hopping matrices")
    (up, down), U = np.linalg.eigvalsh(one_body_matrices(model)), model.site_interactions().mean()
    energies, counts = np.array([0 * up, up - U / 2, down - U / 2, up + down]), np.array([0, 1, 1, 2])

    def excess(mu: float) -> float:
        return (counts @ special.softmax(beta * (mu * counts[:, None] - energies), axis=0)).mean() - problem.density

    reach = np.abs(energies).max() + abs(U) + 800 / beta
    return _at(problem, optimize.brentq(excess, -reach, reach))


def choose(run: Run, path: Path | None, stop: Stop, simulate: Callable[..., Result]) -> bool:
    """Give `run` its chemical potential, unless stopped first. The pilots continue from any files that they have."""
    problem, first, low, high = run.problem, run.groups[0], -math.inf, math.inf
    shared = {"beta": problem.time, "seed": _SEED, "chains": 1, "warmup": _FEWEST_SWEEPS, **first.options}
    stage, furthest = 0, max(2 / problem.time, abs(problem.model.U) / 4)
    for _ in range(_MOST_PILOTS):
        mu = problem.model.mu
        keywords = shared | {"sweeps": max(_FEWEST_SWEEPS, _SITE_SWEEPS[stage] // problem.model.lattice.n_sites)}
        name = auxiliary.digest(dataclasses.replace(run, problem=problem), keywords)
        pilot = auxiliary.run_beside(run, path, "density", stop, simulate, problem.model, keywords, name)
        if pilot is None:
            return False
        if "density" not in pilot:
            # The sign is too small for so short a run.
            if (stage := stage + 1) == len(_SITE_SWEEPS):
                break
            continue
        found, target = pilot["density"], problem.density or 1.0
        if abs(found.mean - target) > 3 * found.error:
            low, high = (low, mu) if found.mean > target else (mu, high)
        step = float(np.clip(_newton_step(found, pilot["compressibility"], target), -furthest, furthest))
        problem = _at(problem, mu + step if low < mu + step < high else (mu + (high if step > 0 else low)) / 2)
        # The compressibility changes little over a tenth of the temperature.
        if abs(found.mean - target) < 2 * found.error or abs(step) * problem.time < (0.1 if stage else 0.3):
            if stage == len(_SITE_SWEEPS) - 1 or (stage and found.error < _ERROR):
                break
            stage += 1
    auxiliary.adopt(run, problem, f"a chemical potential of {problem.model.mu:g}")
    return True


def _newton_step(density: Estimate, compressibility: Estimate, target: float) -> float:
    """The change of μ that should give the `target`. It takes ln n/(2 − n) as linear in μ, as it is in a dilute gas."""
    margin = min(density.error, 0.1)
    n = float(np.clip(density.mean, margin, 2 - margin))
    slope = 2 * max(compressibility.mean, 2 * compressibility.error) / (n * (2 - n))
    return float(special.logit(target / 2) - special.logit(n / 2)) / slope


def _at(problem: Problem, mu: float) -> Problem:
    """The problem at this μ, rounded. It is never zero, where another sampler would take over the pilots."""
    decimals = _DIGITS + round(math.log10(problem.time))
    return dataclasses.replace(problem, model=replaced(problem.model, mu=round(mu, decimals) or 10.0**-decimals))
