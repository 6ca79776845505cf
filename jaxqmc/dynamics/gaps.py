"""The gaps of a ground state, from the decay of its sampled correlations."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from jaxqmc.dynamics import exponentials
from jaxqmc.dynamics.correlations import order_channel
from jaxqmc.dynamics.shells import shells
from jaxqmc.models.hubbard import Hubbard, energy_unit, translation_invariant
from jaxqmc.models.levels import free_levels, has_zero_modes
from jaxqmc.models.problem import Problem
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.statistics.analysis import Analysis
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Floats

NAMES = ("gap_up", "gap_down", "gap_af_z")

_GREENS = ("green_up_tau", "green_down_tau")
_LARGEST_RELATIVE_ERROR = 0.25
"""A gap with a larger relative error is withheld, since the data then bound it only from above."""
_TRUSTED = 2.0
"""Beyond this many inverse gaps, the samples of an order parameter's correlation have heavy tails."""
_SOFT = 1 / 8
"""A fermion's gap is only an upper bound if the order parameter's correlation decays at less than this share of it."""
_INTERVAL = 1.96
"""The half width of a 95% interval, in errors."""
_CLEARLY = 2.5
"""A higher free level gives the gap only if its rate is lower by so many errors."""
_ROUNDING = 1e-11
"""The relative error of a free level."""
_BLUR = 0.1
"""Without momenta, close levels cannot be told apart. That adds this error, divided by the last time, to a gap."""

Fit = Callable[[Floats, Floats], Estimate | str]
"""A function that gives a correlation's slowest rate from its mean and deviations, or the reason why it cannot."""


def assess(problem: Problem, analysis: Analysis, own: Sequence[str]) -> tuple[dict[str, Estimate], dict[str, str]]:
    """The gaps that the data determine, and for each of the others the reason. `own` are the user's functions."""
    model, fit = problem.model, partial(_slowest, problem, analysis.freedom)
    estimates, withheld = {}, {}
    for index, (name, source) in enumerate(zip(NAMES, (*_GREENS, _order_parameter(model)), strict=True)):
        if name in own or source in own:
            continue
        data = analysis.estimates[source]
        if not model.site_interactions().any():
            found = _free(model)[index]
        elif source in _GREENS:
            found = _particle_gap(problem, index, fit, data.mean, analysis.deviations(source))
        else:
            found = _order_gap(problem, fit, data.mean, analysis.deviations(source))
        if isinstance(found, str):
            withheld[name] = found
        elif found.error > _LARGEST_RELATIVE_ERROR * found.mean:
            withheld[name] = (
                f"the data bound it only from above, by about {max(found.mean, 0) + 2 * found.error:.2g}: "
                "run longer, or with a larger tau_max if its correlation has hardly decayed"
            )
        else:
            estimates[name] = dataclasses.replace(found, tau=data.tau.max(), tail_index=data.tail_index.min())
    return estimates, withheld


def upper_bounds(problem: Problem, estimates: Mapping[str, Estimate]) -> list[RunWarning]:
    """A warning about the fermions' gaps below which a faint state is likely to hide.

    Where neutral excitations cost far less than a particle, the lowest state with one more particle has a rearranged
    background, and little overlap with that of the ground state. The order parameter's correlation shows their cost in
    its decay between two and four inverse gaps.
    """
    order = estimates.get(f"s_{order_channel(problem.model)}_tau")
    if order is None or not problem.model.site_interactions().any():
        return []

    def soft(gap: float) -> bool:
        end = min(4 / gap, problem.tau[-1])
        early, late = np.interp([end / 2, end], problem.tau, order.mean)
        return bool(late > early * np.exp(-_SOFT * gap * end / 2))

    names = tuple(name for name in NAMES[:2] if name in estimates and soft(estimates[name].mean))
    bounds = " and ".join(f"{name} ≤ {estimates[name]}" for name in names)
    message = (
        f"Only an upper bound: {bounds}. The order parameter's excitations are far softer, so that a lower state may "
        "have too little weight to be seen. Compare with the exact solver on a small lattice."
    )
    return [RunWarning(WarningKind.UPPER_BOUND, message, names)] if names else []


def _order_parameter(model: Hubbard) -> str:
    """The correlation from which `gap_af_z` is fitted.

    The staggered spin and charge reach the same levels, unless a symmetry exchanges the two spins.
    For U < 0 the lowest of them has far more weight in the charge.
    """
    up, down = np.linalg.eigvalsh(model.hopping_matrices())
    return (
        "s_cdw_tau"
        if model.U < 0 and not np.allclose(up, down, rtol=0, atol=1e-9 * energy_unit(model))
        else "s_af_z_tau"
    )


def _free(model: Hubbard) -> list[Estimate | str]:
    """Without interaction every sample is the same, and the rates are the free levels."""
    if has_zero_modes(model):
        return ["the ground state at U = 0 is degenerate"] * len(NAMES)
    lowest = free_levels(model).min(axis=1)
    return [Estimate(x, _ROUNDING * x) for x in (*lowest, 2 * lowest.min())]


def _slowest(problem: Problem, freedom: int, mean: Floats, deviations: Floats) -> Estimate | str:
    if freedom < exponentials.LEAST_FREEDOM:
        return "the run is too short to give the covariance between times: run longer"
    if exponentials.usable(mean, deviations) < exponentials.FEWEST_TIMES:
        return (
            f"its correlation stands clear of the noise at fewer than {exponentials.FEWEST_TIMES} times: "
            "run longer, or with more tau_points or a smaller tau_max"
        )
    rate = exponentials.slowest_rate(problem.tau[1], mean, deviations, freedom)
    return rate or "no sum of exponentials fits its correlation: run longer, or with a larger tau_max"


def _order_gap(problem: Problem, fit: Fit, mean: Floats, deviations: Floats) -> Estimate | str:
    """The rate from the early times alone. Later, most runs lack the rare large samples and decay too fast."""
    rate = fit(mean, deviations)
    if isinstance(rate, str) or rate.mean * problem.tau[-1] <= _TRUSTED:
        return rate
    count = max(int(np.sum(rate.mean * problem.tau <= _TRUSTED)), exponentials.FEWEST_TIMES)
    return fit(mean[:count], deviations[:, :count])


def _particle_gap(problem: Problem, spin: int, fit: Fit, green: Floats, deviations: Floats) -> Estimate | str:
    """The least of the rates of the shells, which are the sets of free orbitals that symmetry makes equivalent.

    Those of the lowest free level always count, however small their weight. A higher one must be clearly slower.
    """
    model = problem.model
    if not np.abs(model.bond_hoppings()).max(axis=1).all():
        return "one spin cannot move, so adding a particle need not reach the lowest state"
    rates: list[Estimate] = []
    for energy, weights in shells(model, spin):
        rate = fit(*(np.tensordot(x, weights, weights.ndim) for x in (green, deviations)))
        if isinstance(rate, str):
            if energy == 0:
                return rate
        elif energy == 0 or all(x.mean - rate.mean > _CLEARLY * np.hypot(x.error, rate.error) for x in rates):
            rates.append(rate)
    low, high = (min(x.mean + side * _INTERVAL * x.error for x in rates) for side in (-1, 1))
    blur = 0.0 if translation_invariant(model) else _BLUR / problem.tau[-1]
    return Estimate((low + high) / 2, np.hypot((high - low) / (2 * _INTERVAL), blur))
