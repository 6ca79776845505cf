"""The choice of the form of F from the data, by Akaike's criterion."""

from itertools import product
from typing import Any

import numpy as np

from jaxqmc.scaling.data import Mask
from jaxqmc.scaling.fitting.model import EXPONENTS, MAX_TERMS, Points, chi2_by_terms
from jaxqmc.scaling.fitting.problem import Form, ScalingProblem
from jaxqmc.support.arrays import Floats

_CORRECTION_TERMS = (2, 3, 4, 6, 8)
"""These numbers of terms are tried for the correction G."""
_WIDTHS = (4.0, 0.5, 0.15, 0.04, 0.01)
"""These widths are tried, relative to the largest |u|. Beyond its width, asinh(u/width) turns logarithmic."""
_POINTS_PER_TERM = 3
"""The points resolve a series of more than six terms only if there are this many of them for each term."""
_UNRESOLVED = 12.0
"""An F must gain this much in χ² if it has detail that the points do not resolve: a width below their spacing, or too
many terms. It could follow their noise, which pins x_c and ν to a wrong place with tiny errors."""


def penalty(coefficients: Any) -> Any:
    """Akaike's two for each coefficient, rising for long series, whose ripples can mimic a collapse."""
    return 2 * coefficients + 0.1 * np.maximum(0, coefficients - 5) ** 2


def alternations(problem: ScalingProblem, mask: Mask, theta: Floats) -> np.ndarray:
    """For each observable, how often the size changes from one point to the next along u."""
    rows = zip(problem.size, problem.scaled(theta), mask, strict=True)
    return np.array([np.count_nonzero(np.diff(size[used][np.argsort(u[used])])) for size, u, used in rows])


def most_coefficients(problem: ScalingProblem, mask: Mask, theta: Floats) -> np.ndarray:
    """For each observable, the most coefficients that still leave the collapse to be tested.

    A series with more terms than there are changes of size along u could pass through each size's points in turn.
    """
    counts = mask.sum(axis=1)
    spare = np.minimum(0.6 * counts, counts - problem.free.sum() / len(counts) - 2)
    return np.minimum(spare, alternations(problem, mask, theta) + 3).astype(int)


def spans_decades(problem: ScalingProblem, mask: Mask) -> Mask:
    """Which observables vary enough to gain from a series for ln y, and are precise enough for it."""
    return np.array(
        [
            bool(np.all(y[used] > 5 * error[used]) and y[used].max() > 20 * y[used].min())
            for y, error, used in zip(problem.y, problem.error, mask, strict=True)
        ]
    )


def spacing(size: Floats, u: Floats) -> float:
    """The smallest |u| within which some size has two different points."""
    distances = (np.sort(np.abs(np.unique(u[size == length]))) for length in np.unique(size))
    return min((float(found[1]) for found in distances if len(found) > 1), default=0.0)


def rank_forms(problem: ScalingProblem, mask: Mask, theta: Floats) -> list[list[Form]]:
    """For each observable, every family of bases with its best number of terms, best first."""
    u = problem.scaled(theta)
    largest_u = np.max(np.abs(u) * mask, axis=1) + 1e-12
    decades, most = spans_decades(problem, mask), most_coefficients(problem, mask, theta)
    points, terms = problem.points(mask), np.arange(MAX_TERMS)
    ranked = []
    for index, used in enumerate(mask):
        links = (False, True) if decades[index] else (False,)
        families = [
            Form(width * largest_u[index], logarithmic, MAX_TERMS, corrections)
            for width, logarithmic, corrections in product(
                _WIDTHS, links, _CORRECTION_TERMS if problem.correction else (0,)
            )
        ]
        own = Points(*(values[index, used][None] for values in points))
        chi2 = chi2_by_terms(np.append(theta[:EXPONENTS], theta[EXPONENTS + index]), own, problem.basis(families))
        corrections = np.array([form.corrections for form in families])[:, None]
        counts = terms + corrections
        valid = (terms >= np.maximum(2, corrections)) & (counts <= max(most[index], counts.min() + 2))
        chi2 = np.where(valid, np.nan_to_num(chi2, nan=1e300, posinf=1e300), np.inf)
        variance_factor = max(1.0, np.min(chi2 / np.maximum(1, used.sum() - counts)))
        scores = chi2 / variance_factor + penalty(counts)
        finest = min(spacing(problem.size[index, used], u[index, used]), largest_u[index])
        resolved = np.array([[form.width >= finest] for form in families])
        resolved = resolved & (terms <= max(6, used.sum() // _POINTS_PER_TERM))
        scores[~resolved & (scores > scores[resolved].min() - _UNRESOLVED)] = np.inf
        order = [f for f in np.argsort(scores.min(axis=1), kind="stable") if np.isfinite(scores[f]).any()]
        ranked.append([families[f]._replace(terms=int(scores[f].argmin())) for f in order])
    return ranked
