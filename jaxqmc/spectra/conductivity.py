"""The optical conductivity along x, from the spectrum S(ω) of the current's correlation ∫ dω S(ω) exp(−τω).

    Re σ(ω) = π S(ω) (1 − exp(−βω))/ω.

It is even in ω, and its integral over all ω is π times the current's susceptibility.
"""

import numpy as np
from scipy import special

from jaxqmc import exact
from jaxqmc.models.problem import Problem
from jaxqmc.observables import currents
from jaxqmc.spectra import maxent
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError


def poles(problem: Problem) -> tuple[Floats, Floats]:
    """The exact poles of the conductivity in ascending order, and one row with their weights."""
    omega, weights = exact.operator_poles(problem, currents.operators_of(problem.model)[currents.UNIFORM])
    if problem.ground_state and not omega.all():
        raise InputError("the current connects degenerate ground states, so the conductivity is infinite: use beta")
    weights = _over_spectrum(omega, problem.beta) * weights / problem.model.lattice.n_sites
    return np.r_[-omega[::-1], omega], np.r_[weights[::-1], weights][None]


def continued(grid: maxent.Grid, mean: Floats, deviations: Floats, moments: Floats) -> maxent.Continued:
    """Like `maxent.continued`, but the weights are those of the conductivity, and so is the default model."""
    size = np.abs(grid.omega)
    factor = _over_spectrum(size, grid.beta)
    # The fit is of S(ω) + S(−ω).
    both = 1 + np.exp(-grid.beta * size) if grid.beta else 1
    weights, p_value = maxent.continued(grid._replace(prior=grid.prior * both / factor), mean, deviations, moments)
    return maxent.Continued(factor * np.where(grid.omega > 0, weights, weights[::-1]), p_value)


def _over_spectrum(omega: Floats, beta: float | None) -> Floats:
    """Re σ(ω)/S(ω) for ω ≥ 0."""
    return np.asarray(np.pi * beta * special.exprel(-beta * omega) if beta else np.pi / omega)
