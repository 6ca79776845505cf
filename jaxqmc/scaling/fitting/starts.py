"""Starting values, from a coarse scan of x_c and ν over wide and narrow windows."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxqmc.scaling.data import Mask
from jaxqmc.scaling.fitting.candidate import Candidate, solve_with_best_forms
from jaxqmc.scaling.fitting.cuts import fewest_points, nearest, usable
from jaxqmc.scaling.fitting.forms import spans_decades
from jaxqmc.scaling.fitting.model import CRITICAL, EXPONENTS, INVERSE_NU, OMEGA
from jaxqmc.scaling.fitting.optimiser import minimise
from jaxqmc.scaling.fitting.problem import Form, ScalingProblem
from jaxqmc.support.arrays import Floats

_INVERSE_NUS = (0.4, 0.7, 1.1, 1.6, 2.3, 3.2)
"""The scan tries these values of 1/ν."""
_MOST_CENTRES = 61
"""The scan tries at most this many values of x_c."""
_ADDED_ERROR = 0.02
"""The scan adds this relative error to every point, so that its coarse grid can see a sharp minimum."""


def starts(problem: ScalingProblem) -> list[Candidate]:
    """Local fits from the three best minima of the scan in each window, ordered by how well they determine ν."""
    error = _inflated_errors(problem)
    grid = _grid(problem)
    total, fewest = int(problem.allowed.sum()), fewest_points(problem)
    counts = {min(total, max(total // divisor, fewest)) for divisor in (1, 2, 5, 15)}
    candidates = []
    for count in sorted(counts, reverse=True):
        ratios = np.array([_collapse_ratios(problem, thetas, count, error) for thetas in grid])
        profile = np.pad(ratios.min(axis=0), 1, constant_values=np.inf)
        dips = np.flatnonzero((profile[1:-1] <= profile[:-2]) & (profile[1:-1] <= profile[2:]))
        for centre in dips[np.argsort(profile[dips + 1])][:3]:
            candidates.append(_refine(problem, grid[ratios[:, centre].argmin(), centre], count, error))
    return sorted(candidates, key=lambda candidate: candidate.nu_uncertainty)


def _refine(problem: ScalingProblem, theta: Floats, count: int, error: Floats) -> Candidate:
    """Descend from a point of the scan with a simple F and the inflated errors, and then fit properly."""

    def window(theta: Floats) -> Mask:
        mask = nearest(problem, theta, count)
        return mask if usable(problem, mask) else problem.allowed

    mask = window(theta)
    largest_u = np.max(np.abs(problem.scaled(theta)) * mask, axis=1)
    forms = [
        Form(0.2 * r + 1e-12, bool(log), _terms(n), 0)
        for r, log, n in zip(largest_u, spans_decades(problem, mask), mask.sum(axis=1), strict=True)
    ]
    theta = minimise(theta, problem.points(mask, error), problem.basis(forms), problem.box).theta
    return solve_with_best_forms(problem, window(theta), theta)


def _terms(n_points: float) -> int:
    return int(np.clip(n_points // 3, 3, 10))


def _inflated_errors(problem: ScalingProblem) -> Floats:
    scale = np.abs(problem.y)
    for index, curve in _curves(problem):
        scale[index, curve] = np.minimum(scale[index, curve], np.ptp(problem.y[index, curve]))
    return np.hypot(problem.error, _ADDED_ERROR * scale)


def _curves(problem: ScalingProblem) -> list[tuple[int, np.ndarray]]:
    """For each observable and size, the observable's index and its points in order of x."""
    curves = []
    for index, (allowed, size, x) in enumerate(zip(problem.allowed, problem.size, problem.x, strict=True)):
        order = np.argsort(x, kind="stable")
        curves += [(index, order[(allowed & (size == one))[order]]) for one in np.unique(size[allowed])]
    return curves


def _grid(problem: ScalingProblem) -> Floats:
    """(values of ν, values of x_c, θ). Each exponent follows from y ∝ L^(−exponent) at x_c."""
    x = np.unique(problem.x[problem.allowed])
    centres = np.quantile(x, np.linspace(0, 1, min(_MOST_CENTRES, 4 * len(x) - 3)))
    if not problem.free[CRITICAL]:
        centres = problem.box.low[[CRITICAL]]
    inverse_nus = np.array(_INVERSE_NUS) if problem.free[INVERSE_NU] else problem.box.low[[INVERSE_NU]]
    grid = np.zeros((len(inverse_nus), len(centres), len(problem.names)))
    grid[..., CRITICAL], grid[..., INVERSE_NU], grid[..., OMEGA] = centres, inverse_nus[:, None], 1.0
    curves = _curves(problem)
    for index, (x, y, log_size) in enumerate(zip(problem.x, problem.y, problem.log_size, strict=True)):
        own = [curve for owner, curve in curves if owner == index]
        heights = np.array([np.interp(centres, x[curve], y[curve]) for curve in own])
        weights = np.array([(x[c[0]] <= centres) & (centres <= x[c[-1]]) for c in own]) + 1e-6
        logs = log_size[[curve[0] for curve in own]][:, None]
        logs = logs - np.sum(weights * logs, axis=0) / weights.sum(axis=0)
        slopes = np.sum(weights * logs * np.log(np.abs(heights) + 1e-100), 0) / np.sum(weights * logs**2, 0)
        grid[..., EXPONENTS + index] = np.where(np.all(heights * heights[0] > 0, axis=0), -slopes, 0.0)
    return np.clip(grid, *problem.box)


def _collapse_ratios(problem: ScalingProblem, thetas: Floats, count: int, error: Floats) -> Floats:
    """For each θ, χ² of the points nearest to x_c, relative to their χ² when x is left unscaled."""
    distance = problem.x - thetas[:, CRITICAL, None, None]
    scaled = distance * np.exp(thetas[:, INVERSE_NU, None, None] * problem.log_size)
    key = np.where(problem.allowed, np.abs(scaled), np.inf)
    inside = key <= np.sort(key.reshape(len(key), -1), axis=1)[:, count - 1, None, None]
    power = thetas[:, EXPONENTS:, None] * problem.log_size
    logarithmic = spans_decades(problem, problem.allowed)[:, None]
    row = inside / error * np.where(logarithmic, problem.y, np.exp(-power))
    log_y = np.log(np.where(problem.y > 0, problem.y, 1.0))
    target = inside / error * problem.y * np.where(logarithmic, log_y + power, 1.0)
    terms = _terms(count / len(problem.data))
    keep = np.argsort(~inside, axis=-1, kind="stable")[..., : inside.sum(axis=-1).max()]
    row, target, inside = (np.take_along_axis(a, keep, axis=-1) for a in (row, target, inside))

    def rough_chi2(u: Floats) -> Floats:
        u = np.take_along_axis(u, keep, axis=-1) * inside
        t = np.arcsinh(5 * u / (np.abs(u).max(axis=-1, keepdims=True) + 1e-100)) / np.arcsinh(5)
        span = np.linalg.qr(chebvander(t, terms - 1) * row[..., None])[0]
        rest = target[..., None] - span @ (span.mT @ target[..., None])
        return np.sum(rest**2, axis=(1, 2, 3)) + 1e-100

    return rough_chi2(scaled) / rough_chi2(distance)
