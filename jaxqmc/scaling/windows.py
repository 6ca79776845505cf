"""Fits over nested windows and smallest sizes, and the choice among them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqmc.scaling.collapse import Collapse
from jaxqmc.scaling.data import Floats, Mask
from jaxqmc.scaling.trial import SIGNIFICANCE, Trial, settle

_MOST_WINDOWS = 8
_MOST_SIZE_CUTS = 4


class Cut(NamedTuple):
    """How many steps the smallest size has been raised, and the window narrowed."""

    size: int
    window: int


Survey = dict[Cut, Trial]


def fewest_points(collapse: Collapse) -> int:
    """The smallest window that is worth fitting."""
    sizes = len(np.unique(collapse.size[collapse.allowed]))
    return len(collapse.data) * (int(np.clip(3 * sizes, 14, 30)) + 4 * collapse.correction)


def nearest(collapse: Collapse, theta: Floats, count: int, among: Mask | None = None) -> Mask:
    """The `count` points of smallest |u|."""
    among = collapse.allowed if among is None else among
    distance = np.abs(collapse.scaled(theta))
    return among & (distance <= np.sort(distance[among])[count - 1])


def usable(collapse: Collapse, mask: Mask) -> bool:
    """Whether every observable has two sizes, and the simplest F leaves a degree of freedom."""
    simplest = 4 if collapse.correction else 2
    return bool(
        all(len(np.unique(size[used])) > 1 for size, used in zip(collapse.size, mask, strict=True))
        and np.all(mask.sum(axis=1) > simplest + 1)
        and mask.sum() > simplest * len(mask) + collapse.free.sum()
    )


def survey(collapse: Collapse, among: Mask, theta: Floats) -> Survey:
    """Fit the points `among`, and ever fewer of them around the critical point of `theta`."""
    total, fewest = int(among.sum()), fewest_points(collapse)
    ratio = min(0.78, (fewest / total) ** (1 / (_MOST_WINDOWS - 1)))
    counts = [round(total * ratio**step) for step in range(_MOST_WINDOWS)]
    windows = [nearest(collapse, theta, n, among) for n in counts if n == total or n >= min(fewest, 0.7 * total)]
    sizes = np.unique(collapse.size[among])
    spare = max(0, len(sizes) - 2 - collapse.correction)
    smallest = sizes[np.unique(np.linspace(0, spare, _MOST_SIZE_CUTS + 1).round().astype(int))]
    trials = {Cut(0, 0): settle(collapse, among, theta)}
    for size_step, size in enumerate(smallest):
        for window_step, window in enumerate(windows):
            mask = window & (collapse.size >= size)
            enough = mask.sum() >= min(0.7 * fewest, 0.45 * total) and usable(collapse, mask)
            if enough and not any(np.array_equal(mask, trial.mask) for trial in trials.values()):
                trials[Cut(size_step, window_step)] = settle(collapse, mask, theta)
    return trials


def choose(trials: Survey, vary_window: bool, vary_size: bool) -> Cut:
    """The acceptable fit with the most points or, failing that, the least bad one.

    Three sizes are kept (four with a correction), since fewer can hardly contradict the form.
    """
    whole = trials[Cut(0, 0)]
    needed = min(len(whole.sizes), 3 + whole.collapse.correction)
    cuts = [
        cut
        for cut, trial in trials.items()
        if (vary_window or not cut.window)
        and (vary_size or not cut.size)
        and len(trial.sizes) >= needed
        and (trial is whole or trial.dof >= 4)
    ]
    best = min(trials[cut].demerit for cut in cuts)
    informative = [cut for cut in cuts if trials[cut].demerit <= max(0.3, 3 * best)]
    acceptable = [cut for cut in (Cut(0, 0), *informative) if _acceptable(trials[cut], trials)]
    if acceptable:
        return max(acceptable, key=lambda cut: trials[cut].n_points)
    return min(informative, key=lambda cut: trials[cut].demerit * trials[cut].excess ** 0.5)


def _acceptable(trial: Trial, trials: Survey) -> bool:
    return not trial.shows_corrections and (trial.p_value > SIGNIFICANCE or _evenly_poor(trial, trials))


def _evenly_poor(trial: Trial, trials: Survey) -> bool:
    """Whether no cut helps, as when all errors are understated by one factor (an F test)."""
    inner = [t for t in trials.values() if 8 <= t.dof <= 0.7 * trial.dof and not np.any(t.mask & ~trial.mask)]
    for other in inner:
        added = trial.dof - other.dof
        ratio = max(0.0, trial.chi2 - other.chi2) / added / other.excess
        if special.fdtrc(added, other.dof, ratio) < 5 * SIGNIFICANCE / len(inner):
            return False
    return bool(inner) and trial.excess < 10


def neighbours(trials: Survey, cut: Cut) -> list[Trial]:
    """The fits with a window one or two steps narrower, or without the smallest size."""
    steps = ((0, 1), (0, 2), (1, 0))
    near = [trials.get(Cut(cut.size + size, cut.window + window)) for size, window in steps]
    found = [trial for trial in near if trial is not None]
    if found:
        return found
    wider = (trials.get(Cut(cut.size, cut.window - 1)), trials.get(Cut(cut.size - 1, cut.window)))
    return [trial for trial in wider if trial is not None]
