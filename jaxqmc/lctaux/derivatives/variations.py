"""The models next to the sampled one, and the route along which a configuration is measured in all of them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxqmc.derivatives import slopes
from jaxqmc.derivatives.slopes import MEASURING_POINTS
from jaxqmc.lctaux import parameters
from jaxqmc.lctaux.derivatives.types import Route, Variant, Variations
from jaxqmc.lctaux.schedule import Axis, axes
from jaxqmc.lctaux.settings import Settings
from jaxqmc.lctaux.types import Params
from jaxqmc.models.levels import DEGENERATE
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import beside_peak
from jaxqmc.sampling.points import HOPPINGS, point_of
from jaxqmc.support.arrays import Floats


def build(problem: Problem, settings: Settings, params: Params) -> Variations:
    """The model after a small step forward and back along each direction, and the route through the windows."""
    steps = slopes.steps(problem).items()
    variants = [[_variant(problem, settings, params, name, sign * step) for name, step in steps] for sign in (1, -1)]
    stacked = [np.array([[x[i] for x in row] for row in variants]) for i in range(len(Variant._fields))]
    beside, position = np.zeros((params.energies.shape[1],) * 2), np.asarray(params.geometry.position)
    beside[np.ix_(position, position)] = beside_peak(problem.model.lattice)
    return Variations(Variant(*jax.device_put(stacked)), jax.device_put(beside), _route(problem, settings))


def for_gradients(params: Params) -> Params:
    """The parameters with slopes of the arrays too, but only along U and the two hoppings."""
    assert params.variations
    variants = Variant(*(x[:, : 1 + len(HOPPINGS)] for x in params.variations.variants))
    return params._replace(
        variations=params.variations._replace(variants=variants), layout=replace(params.layout, array_slopes=True)
    )


def moved(reference: Problem, params: Params, problem: Problem, new: Params) -> Variations | None:
    """The variations of the `params` for the `reference`, moved to a problem that JAX is tracing.

    `new` are the other parameters at that problem. A step in U keeps its relative size, and a step in a hopping its
    absolute size, since a small hopping would otherwise lose the difference to rounding.
    """
    if params.variations is None:
        return None
    variants, before, after = params.variations.variants, point_of(reference), point_of(problem)
    factors = []
    for row, name in enumerate(HOPPINGS, 1):
        step = jnp.zeros_like(variants.step).at[:, row].set(variants.step[:, row])
        factors.append((after[name] + step) / jnp.where(before[name] + step == 0, 1, before[name] + step))
    growth = jnp.where(params.interaction > 0, variants.interaction / params.interaction, 1)
    step = jnp.where(after["U"] == 0, jnp.inf, variants.step[:, 0] * after["U"] / (before["U"] or 1))
    variants = variants._replace(
        energies=variants.energies * jnp.stack(factors, -1)[..., None],
        interaction=growth * new.interaction,
        shift=growth * new.shift,
        step=variants.step.at[:, 0].set(jnp.abs(step) * jnp.sign(variants.step[:, 0])),
    )
    return params.variations._replace(variants=variants)


def _variant(problem: Problem, settings: Settings, params: Params, direction: str, step: float) -> Variant:
    model, nearby = problem.model, slopes.stepped(problem, direction, step)
    # With Γ/|U| fixed, a vertex is the same matrix at every U.
    gamma = settings.gamma * (nearby.U / model.U if model.U else 1)
    new = parameters.build(Problem(nearby, problem.beta, problem.projection), replace(settings, gamma=gamma), {})
    boundary = _followed(params, new) if problem.ground_state else new.boundary
    before, after = model.site_interactions(), nearby.site_interactions()
    changed = new.modes, new.energies, boundary, new.interaction, new.shift, new.geometry.orbitals
    couplings = (after - before) / np.where(before, before, 1)
    return Variant(*jax.device_put((*changed, new.geometry.site_weights, couplings, np.float64(step or np.inf))))


def _followed(old: Params, new: Params) -> Floats:
    """The trial state of the `new` model that is nearest to the `old` one, which has chosen among degenerate levels."""
    h = old.energies.shape[1] // 2
    trial, bases = -np.eye(2 * h), (old.energies, old.geometry.orbitals, new.geometry.orbitals)
    for spin, (levels, before, after) in enumerate(zip(*map(np.asarray, bases), strict=True)):
        if (zero := np.flatnonzero(levels[:h] <= DEGENERATE * levels[0])).size:
            plus, minus = (2 * after[side][:, zero].T @ before[side][:, zero] for side in (spin, 1 - spin))
            block = np.ix_(spin * h + zero, spin * h + zero)
            trial[block] = linalg.polar(plus @ np.asarray(old.boundary)[block] @ minus.T)[0]
    return trial


def _route(problem: Problem, settings: Settings) -> Route:
    every, size = axes(settings.windows, settings.short_chains), settings.max_windows
    spans, central = np.zeros((len(every), size), bool), np.zeros((len(every), size))
    visits, lengths, shares = [], [], []
    for index, axis in enumerate(every):
        low, high = axis.centre if problem.ground_state else (0, axis.windows)
        points = _points(axis, problem.ground_state)
        for upward, windows in ((0, range(axis.windows - 1, points[0] - 1, -1)), (1, range(points[-1] + 1))):
            for window in windows:
                point = points.index(window) if window in points else MEASURING_POINTS
                visits.append((axis.first_window + window, upward, window == windows[0], point, index))
        spans[index, axis.first_window :][: axis.windows] = True
        central[index, axis.first_window :][low:high] = 1 / max(high - low, 1)
        lengths.append(len(visits))
        shares.append(1 / len(points))
    window, upward, fresh, point, axis = np.pad(np.array(visits, np.int32), ((0, 2 * size - len(visits)), (0, 0))).T
    ends = np.array([lengths[0], lengths[-1]], np.int32)
    return Route(*jax.device_put((window, upward > 0, fresh > 0, point, axis, ends, spans, central, np.array(shares))))


def _points(axis: Axis, ground_state: bool) -> list[int]:
    """The boundaries at which to measure, evenly spread over the range that the sweep measures in."""
    if ground_state:
        low, high = axis.centre
        return np.linspace(low, high, min(MEASURING_POINTS, high - low + 1)).round().astype(int).tolist()
    return np.linspace(0, axis.windows, min(MEASURING_POINTS, axis.windows), endpoint=False).astype(int).tolist()
