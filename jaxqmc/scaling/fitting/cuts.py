"""Fits over nested windows and smallest sizes, and the choice among them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqmc.scaling.data import Floats, Mask
from jaxqmc.scaling.fitting.candidate import SIGNIFICANCE, Candidate, settle
from jaxqmc.scaling.fitting.problem import ScalingProblem

_MOST_WINDOWS = 8
_MOST_SIZE_CUTS = 4


class Cut(NamedTuple):
    """How many steps the smallest size has been raised, and the window narrowed."""

    size: int
    window: int


Survey = dict[Cut, Candidate]


def fewest_points(problem: ScalingProblem) -> int:
    """The smallest window that is worth fitting."""
    sizes = len(np.unique(problem.size[problem.allowed]))
    return len(problem.data) * (int(np.clip(3 * sizes, 14, 30)) + 4 * problem.correction)


def nearest(problem: ScalingProblem, theta: Floats, count: int, among: Mask | None = None) -> Mask:
    """The `count` points of smallest |u|."""
    among = problem.allowed if among is None else among
    distance = np.abs(problem.scaled(theta))
    return among & (distance <= np.sort(distance[among])[count - 1])


def usable(problem: ScalingProblem, mask: Mask) -> bool:
    """Whether every observable has two sizes, and the simplest F leaves a degree of freedom."""
    simplest = 4 if problem.correction else 2
    return bool(
        all(len(np.unique(size[used])) > 1 for size, used in zip(problem.size, mask, strict=True))
        and np.all(mask.sum(axis=1) > simplest + 1)
        and mask.sum() > simplest * len(mask) + problem.free.sum()
    )


def survey(problem: ScalingProblem, among: Mask, theta: Floats) -> Survey:
    """Fit the points `among`, and ever fewer of them around the critical point of `theta`."""
    total, fewest = int(among.sum()), fewest_points(problem)
    ratio = min(0.78, (fewest / total) ** (1 / (_MOST_WINDOWS - 1)))
    counts = [round(total * ratio**step) for step in range(_MOST_WINDOWS)]
    windows = [nearest(problem, theta, n, among) for n in counts if n == total or n >= min(fewest, 0.7 * total)]
    sizes = np.unique(problem.size[among])
    spare = max(0, len(sizes) - 2 - problem.correction)
    smallest = sizes[np.unique(np.linspace(0, spare, _MOST_SIZE_CUTS + 1).round().astype(int))]
    candidates = {Cut(0, 0): settle(problem, among, theta)}
    for size_step, size in enumerate(smallest):
        for window_step, window in enumerate(windows):
            mask = window & (problem.size >= size)
            enough = mask.sum() >= min(0.7 * fewest, 0.45 * total) and usable(problem, mask)
            if enough and not any(np.array_equal(mask, candidate.mask) for candidate in candidates.values()):
                candidates[Cut(size_step, window_step)] = settle(problem, mask, theta)
    return candidates


def choose(candidates: Survey, vary_window: bool, vary_size: bool) -> Cut:
    """The acceptable fit with the most points or, failing that, the least bad one.

    Three sizes are kept (four with a correction), since fewer can hardly contradict the form.
    """
    whole = candidates[Cut(0, 0)]
    needed = min(len(whole.sizes), 3 + whole.problem.correction)
    cuts = [
        cut
        for cut, candidate in candidates.items()
        if (vary_window or not cut.window)
        and (vary_size or not cut.size)
        and len(candidate.sizes) >= needed
        and (candidate is whole or candidate.dof >= 4)
    ]
    best = min(candidates[cut].demerit for cut in cuts)
    informative = [cut for cut in cuts if candidates[cut].demerit <= max(0.3, 3 * best)]
    acceptable = [cut for cut in (Cut(0, 0), *informative) if _acceptable(candidates[cut], candidates)]
    if acceptable:
        return max(acceptable, key=lambda cut: candidates[cut].n_points)
    return min(informative, key=lambda cut: candidates[cut].demerit * candidates[cut].excess ** 0.5)


def _acceptable(candidate: Candidate, candidates: Survey) -> bool:
    return not candidate.shows_corrections and (candidate.p_value > SIGNIFICANCE or _evenly_poor(candidate, candidates))


def _evenly_poor(candidate: Candidate, candidates: Survey) -> bool:
    """Whether no cut helps, as when all errors are understated by one factor (an F test)."""
    inner = [
        t for t in candidates.values() if 8 <= t.dof <= 0.7 * candidate.dof and not np.any(t.mask & ~candidate.mask)
    ]
    for other in inner:
        added = candidate.dof - other.dof
        ratio = max(0.0, candidate.chi2 - other.chi2) / added / other.excess
        if special.fdtrc(added, other.dof, ratio) < 5 * SIGNIFICANCE / len(inner):
            return False
    return bool(inner) and candidate.excess < 10


def neighbours(candidates: Survey, cut: Cut) -> list[Candidate]:
    """The fits with a window one or two steps narrower, or without the smallest size."""
    steps = ((0, 1), (0, 2), (1, 0))
    near = [candidates.get(Cut(cut.size + size, cut.window + window)) for size, window in steps]
    found = [candidate for candidate in near if candidate is not None]
    if found:
        return found
    wider = (candidates.get(Cut(cut.size, cut.window - 1)), candidates.get(Cut(cut.size - 1, cut.window)))
    return [candidate for candidate in wider if candidate is not None]
