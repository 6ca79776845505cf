"""Where a pass starts, where it stops to measure, and how it sums over pairs."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxqmc.dynamics import matsubara
from jaxqmc.lctaux.basis import Basis
from jaxqmc.lctaux.dynamics import readout
from jaxqmc.lctaux.dynamics.types import Classes, Free, Frequencies, Operators, Origins, Stops, Times, Worm
from jaxqmc.lctaux.operators import forms
from jaxqmc.lctaux.schedule import MAIN, WORM, Axis
from jaxqmc.lctaux.settings import Settings, longest_worm
from jaxqmc.models.hubbard import Hubbard, energy_bound, translation_invariant
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import wanted
from jaxqmc.support.arrays import Floats

_Put = Callable[[ArrayLike], Array]
"""Takes an array to the device, in the run's precision."""

_ORIGINS = {False: (2, 64), True: (3, 128)}
"""The largest number of origins, and of measured times summed over them, by whether the run is of a ground state.

They bound the time that the pass adds to a sweep."""
_GRADED = 16
"""The integrals over time are split into strata. Near the origin up to so many are narrower than a window."""


def build(problem: Problem, settings: Settings, basis: Basis, put: _Put) -> Times:
    """The tables of the pass that measures at displaced times."""
    model, windows = problem.model, settings.windows
    width, longest = problem.time / windows, problem.time / (1 if problem.ground_state else 2)
    reach = windows if problem.ground_state else math.ceil(windows / 2)

    def stops(lags: Floats, widths: Floats, size: int) -> Stops:
        window = np.minimum((lags + widths / 2) // width, reach - 1)
        columns = (np.pad(x, (0, size - len(lags))) for x in (lags - window * width, widths, lags))
        return Stops(put(np.searchsorted(window, np.arange(settings.max_windows + 1))), *map(put, columns))

    # The integrand falls fastest at the origin.
    graded = 2.0 ** np.arange(_GRADED) * min(1 / (energy_bound(model) + abs(model.U) or 1), longest / 4)
    edges = np.r_[graded[graded < 0.7 * width], np.arange(reach) * width]
    edges = np.append(np.sort(edges[edges < longest]), longest)
    grid = problem.tau[: readout.measured_times(problem)]
    rows, used = _origins(problem, settings)
    # The worm chain is the last of the other chains, whose origins come first.
    worm = Origins(*map(put, rows[len(settings.axes) - 2]))
    _, on_grid, integrated = wanted(problem)
    paired = forms.build(model, integrated, put, only_paired=True)
    return Times(
        Origins(*(put(np.array(x)) for x in zip(*rows, strict=True))),
        put(used),
        put(longest),
        stops(grid, 0 * grid, len(grid)),
        stops(edges[:-1], np.diff(edges), settings.max_windows + _GRADED),
        _classes(model, put),
        _free(problem, basis, put),
        _frequencies(problem, put) if readout.has_frequencies(problem) else None,
        Worm(worm, put(longest_worm(problem, settings))) if settings.worm else None,
        Operators(forms.build(model, on_grid, put), forms.build(model, integrated, put), paired),
    )


def _origins(problem: Problem, settings: Settings) -> tuple[list[tuple[ArrayLike, ...]], int]:
    """The rows of `Origins`, padded to a fixed number, and how many of them are in use.

    The walk rests at the start of the projector's central quarter, and otherwise at the start of an axis. The origins
    lie from there on, as far as leaves room for the user's times in that quarter, or for β/2 on the axis.
    """
    main, *others = settings.axes
    most, stops = _ORIGINS[problem.ground_state]
    rest, last, most = 0, main.windows // 2, max(1, min(most, stops // readout.measured_times(problem)))
    if problem.tau_max:
        rest, high = main.centre
        last = max(rest, high - math.ceil(problem.tau_max / problem.time * main.windows - 1e-9))
    starts = np.unique(np.linspace(rest, last, most).round().astype(int))

    def row(axis: Axis, rest: int, start: int, share: float = 1.0) -> tuple[ArrayLike, ...]:
        reach = axis.windows - start if problem.ground_state else math.ceil(axis.windows / 2)
        shares, limited = share * np.eye(WORM + 1)[axis.chain], settings.worm and axis.chain in (MAIN, WORM)
        return axis.first_window + start, axis.first_product + start + 1, start - rest, reach, shares, limited

    rows = [row(axis, rest, rest) if axis.chain == WORM else row(axis, 0, axis.centre[0]) for axis in others]
    rows += [row(main, rest, start, 1 / len(starts)) for start in np.resize(starts, most).tolist()]
    return rows, len(others) + len(starts)


def _classes(model: Hubbard, put: _Put) -> Classes:
    pairs = pairs_of(model.lattice)
    members = pairs.by_class(np.arange(pairs.index.size), 0)
    signs = pairs.by_class(pairs.sign, 0).T / pairs.counts.ravel()
    return Classes(put(members.T), put(signs), put(pairs.staggered / pairs.counts))


def _free(problem: Problem, basis: Basis, put: _Put) -> Free:
    """The free correlations, which serve as a control variate for the integrals over time.

    They are damped at the rate |U|, since a free zero mode would otherwise outlast what it is meant to cancel.
    """
    energies, damping = basis.energies, np.abs(problem.model.site_interactions()).mean() / 2
    overlap = np.einsum("sim,til->stml", basis.modes, basis.modes, optimize=True) ** 2

    def paired(values: Floats) -> Floats:
        return values[:, None, :, None] + values[None, :, None, :]

    if problem.ground_state:
        empty = energies > DEGENERATE * energies.max(axis=1, keepdims=True)
        height, rate = np.where(empty, 0, -1e4), np.where(empty, energies + damping, 1)
        integrals = np.exp(paired(height)) / paired(rate)
    else:
        height, rate, half = -np.logaddexp(0, -problem.time * energies), energies + damping, problem.time / 2
        fall = paired(rate) * half
        integrals = np.exp(paired(height) - np.minimum(fall, 0)) * half * special.exprel(-np.abs(fall))
    weights = _further_weights(problem, basis)
    summed = np.sum(overlap * integrals, axis=(2, 3)), np.tensordot(weights, integrals, 4)
    return Free(*map(put, (height, rate, overlap, summed[0], weights, summed[1])))


def _further_weights(problem: Problem, basis: Basis) -> Floats:
    """`Free.weights`. Those of an operator are the squared elements of its components between the modes."""
    operators, modes, spins = sorted(wanted(problem).chi.items()), basis.modes, np.arange(2)
    weights = np.zeros((1 + len(operators), 2, 2, *[modes.shape[2]] * 2))
    weights[0, spins, spins] = (modes**2).mT @ modes**2
    for total, (_, operator) in zip(weights[1:], operators, strict=True):
        for x in forms.components(problem.model, operator):
            total[spins, spins ^ x.flips] += (modes.mT @ x.blocks @ modes[spins ^ x.flips]) ** 2
    return weights


def _frequencies(problem: Problem, put: _Put) -> Frequencies:
    lattice, pairs = problem.model.lattice, pairs_of(problem.model.lattice)
    n, invariant = lattice.n_sites, translation_invariant(problem.model)
    kinds = lattice.orbitals if invariant else n
    partner = np.argsort(pairs.index, axis=1) if invariant else np.tile(np.arange(n), (n, 1))
    sign = np.take_along_axis(pairs.sign, partner, 1) if invariant else np.ones((n, n))
    alike = lattice.parity[:kinds, None] == lattice.parity[partner[:kinds]]
    kind = np.eye(kinds)[np.arange(n) % kinds] * kinds / n
    return Frequencies(*map(put, (matsubara.frequencies(problem.time), kind, partner, sign, alike)))
