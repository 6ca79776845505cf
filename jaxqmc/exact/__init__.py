"""Exact diagonalisation of small systems."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxqmc.derivatives.exact import differentiate
from jaxqmc.dynamics import matsubara
from jaxqmc.exact import dynamics, one_body
from jaxqmc.exact.doped import Spectrum
from jaxqmc.exact.ground import Ground
from jaxqmc.exact.thermal import Eigenstates, Ensemble
from jaxqmc.models.hubbard import local_levels, replaced
from jaxqmc.models.problem import Problem
from jaxqmc.observables import currents
from jaxqmc.observables.derived import derive
from jaxqmc.observables.one_body import resolved
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

__all__ = ["at_density", "poles", "solve"]

_MAX_THERMAL_SITES = 8
"""A finite temperature needs every eigenstate, and the largest sector of 8 sites already has 4900."""
_MAX_GROUND_STATE_SITES = 12
"""The ground state of 12 sites has 853776 components, and that of 14 would have fourteen times as many."""


def check(problem: Problem) -> None:
    """Refuse a problem that is beyond exact diagonalisation."""
    n = problem.model.lattice.n_sites
    if n > (_MAX_GROUND_STATE_SITES if problem.ground_state else _MAX_THERMAL_SITES):
        raise InputError(
            f"exact diagonalisation reaches {_MAX_THERMAL_SITES} sites at finite temperature and "
            f"{_MAX_GROUND_STATE_SITES} in the ground state, but the lattice has {n}: "
            f"use the method {'ctint' if problem.asymmetry else 'lctaux'}"
        )
    if not np.abs(local_levels(problem.model)).max() * problem.time < 1e12:
        raise InputError("mu, the field or a site energy is so large that rounding would hide the hopping and U")
    if problem.ground_state and n % 2:
        raise InputError(f"the ground state has N/2 particles of each spin, but {n} sites is an odd number")


def _ensemble(problem: Problem) -> Ensemble | Ground:
    check(problem)
    return Ground(problem.model) if problem.beta is None else Ensemble(problem.model, problem.beta)


def solve(problem: Problem, derivatives: bool = False, doped: bool = False) -> dict[str, Any]:
    """Every observable by name, as a float or an array.

    A finite temperature is grand canonical, and adds `entropy` and `free_energy` per site and the Matsubara
    functions. Any `projection` means the ground state at N↑ = N↓ = N/2, and a degenerate one is averaged with
    equal weights. `magnetisation_distribution` holds the probabilities of Σ η_i (n_i↑ − n_i↓) = −N, ..., N.

    If `doped`, a half-filled model gets the same observables as the models around it that are not.
    """
    check(problem)
    # Deep in the attractive regime the spin correlations can underflow, and their ratios are then NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        values = _doped(problem) if doped or problem.asymmetry else _half_filled(problem)
    values = {name: value if np.ndim(value) else float(value) for name, value in values.items()}
    return (
        values | differentiate(partial(solve, doped=doped or bool(problem.asymmetry)), problem, values)
        if derivatives
        else values
    )


def at_density(problem: Problem) -> Problem:
    """The problem with the chemical potential that gives its density."""
    if problem.density is None or not problem.asymmetry:
        return problem
    check(problem)
    mu = Spectrum(problem.model).chemical_potential(problem.time, problem.density)
    return replace(problem, model=replaced(problem.model, mu=mu))


def _doped(problem: Problem) -> dict[str, Any]:
    spectrum = Spectrum(problem.model)
    moments = one_body.moments(problem, spectrum.eigenstates(problem.time, problem.model.mu))
    return resolved(problem, spectrum.observables(problem) | moments)


def _every_state(ensemble: Ensemble | Ground) -> Eigenstates | Ground:
    return ensemble.eigenstates() if isinstance(ensemble, Ensemble) else ensemble


def _half_filled(problem: Problem) -> dict[str, Any]:
    model, ensemble = problem.model, _ensemble(problem)
    values = ensemble.sums().observables(problem.beta)
    if isinstance(ensemble, Ensemble):
        omega = matsubara.frequencies(ensemble.beta)
        green = matsubara.reduce(model, np.stack([ensemble.green(spin, omega) for spin in range(2)]))
        values |= matsubara.observables(problem, green)
        values |= {"entropy": ensemble.entropy, "free_energy": ensemble.free_energy}
    if problem.dynamics:
        values |= dynamics.observables(ensemble, problem.tau)
    return derive(model, resolved(problem, values | one_body.moments(problem, _every_state(ensemble))))


def poles(problem: Problem, names: Iterable[str]) -> dict[str, tuple[Floats, Floats]]:
    """For correlations such as `szsz`, ω and the weights (ω, i, j) of ⟨A_i(τ) A†_j⟩ = Σ weight exp(−τω).

    For the current, whose name is `currents.UNIFORM`, they are as `one_body.poles` defines them. The problem must be
    half filled.
    """
    ensemble = _ensemble(problem)

    def of(name: str) -> tuple[Floats, Floats]:
        if name == currents.UNIFORM:
            return one_body.poles(_every_state(ensemble), currents.operators_of(problem.model)[name])
        return dynamics.poles(ensemble, name)

    return {name: of(name) for name in names}
