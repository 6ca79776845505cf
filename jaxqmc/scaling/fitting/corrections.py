"""What terms beyond the fitted form would do to a fit, and the evidence for them.

With t = x − x_c, two kinds of term are added to each observable's model, to first order:

    in x:  factors 1 + a t + a′ t² on y and on u, which grow with the window;
    in L:  factors 1 + a L^(−ω) on y and on u, and shifts of both in proportion to L^(−ω).

The amplitudes a have Gaussian priors, so that the evidence is a Gaussian integral, and a term that
the critical parameters can mimic moves them by a finite amount. The priors' widths and ω are summed over.
"""

from collections.abc import Iterable, Sequence
from enum import Flag, auto
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.model import CRITICAL, EXPONENTS, INVERSE_NU
from jaxqmc.support.arrays import Floats

_TYPICAL_IN_X = np.logspace(-1, -7, 13)
"""The typical size of a t, at half the range of x, is the one among these that the data suggest."""
_WIDTHS_IN_X = (0.3, 1.0, 3.0, 10.0)
"""The priors of a t have these widths, relative to the typical size. The width for a′ t² is the square of that."""
_WIDTHS_IN_SIZE = (0.01, 0.03, 0.1, 0.3)
"""The priors of a L^(−ω) have these widths at the smallest size."""
_OMEGAS = (0.5, 1.0, 2.0)
"""The terms in L are averaged over these values of ω."""
_SHIFT_UNCERTAINTY = 0.3
"""A shift of θ by the terms is taken as uncertain by this share, since they are few and of first order."""


class ExtraTerms(Flag):
    """The kinds of term that are added to the fitted form."""

    NONE = 0
    IN_X = auto()
    IN_SIZE = auto()
    LARGE = auto()
    """This adds no term, but gives those in L their widest prior only."""


class Posterior(NamedTuple):
    """The distribution of θ in one model, or in a mixture of models."""

    cost: float
    """−2 ln(evidence), up to a constant."""
    mean: Floats
    covariance: Floats

    def moments_about(self, theta: Floats) -> Floats:
        return self.covariance + np.outer(self.mean - theta, self.mean - theta)


def mixture(costs: Floats, means: Floats, covariances: Floats) -> Posterior:
    """Models weighted by their evidence. The first axis runs over the models."""
    weights = special.softmax(-costs / 2)
    mean = means[0] + weights @ (means - means[0])
    covariance = np.tensordot(weights, covariances, 1) + ((means - mean).T * weights) @ (means - mean)
    return Posterior(float(costs.min() + 2 * np.log(weights.max())), mean, covariance)


class Corrections:
    """The response of one fit to the further terms."""

    def __init__(self, candidate: Candidate) -> None:
        self.candidate = candidate
        problem, mask = candidate.problem, candidate.mask
        span, changes = np.asarray(candidate.local.span), _changes(candidate)
        changes = changes - span @ (span.mT @ changes)
        terms = np.einsum("onk,op->onkp", changes, np.eye(len(changes)))[mask].reshape(candidate.n_points, -1)
        # The limits of the search act as a weak prior, which keeps a flat direction of θ finite.
        limits = np.diag(1 / (problem.box.high - problem.box.low)[problem.free])
        jacobian = np.vstack([np.asarray(candidate.local.projected)[mask][:, problem.free], limits])
        terms = np.vstack([terms, np.zeros((len(limits), terms.shape[1]))])
        solver = np.zeros((len(candidate.theta), len(jacobian)))
        solver[problem.free] = np.linalg.pinv(jacobian)
        self._noise, self._moves = solver @ solver.T, solver @ terms
        self._visible = terms - jacobian @ self._moves[problem.free]
        self._residuals = np.append(np.asarray(candidate.local.residuals)[mask], np.zeros(len(limits)))

    @cached_property
    def scatter(self) -> tuple[float, int]:
        """χ² and its degrees of freedom, once the terms have absorbed all the trend that they can."""
        directions, strengths, _ = np.linalg.svd(self._visible, full_matrices=False)
        # A term counts if an amplitude of one would move the points by more than three errors.
        gains = (self._residuals @ directions[:, strengths > 3]) ** 2
        return max(0.0, self.candidate.chi2 - gains.sum()), self.candidate.dof - len(gains)

    def typical_in_x(self, variance: float) -> float:
        """The widest prior for the terms in x whose cost is within two of the best one's.

        A wider one would favour narrow windows, only because they cannot refute it.
        """
        costs = self._weigh(_prior_widths(_TYPICAL_IN_X, ()), variance)[0]
        return float(_TYPICAL_IN_X[np.argmax(costs < costs.min() + 2)])

    def posterior(self, terms: ExtraTerms, variance: float, typical_in_x: float) -> Posterior:
        """θ with these terms added, if the points' variances are `variance` times those stated.

        The cost is χ²/variance, less twice the logarithm of the terms' Bayes factor.
        """
        in_x = typical_in_x * np.array(_WIDTHS_IN_X) if ExtraTerms.IN_X in terms else [0.0]
        in_size = _WIDTHS_IN_SIZE[-1:] if ExtraTerms.LARGE in terms else _WIDTHS_IN_SIZE
        return mixture(*self._weigh(_prior_widths(in_x, in_size if ExtraTerms.IN_SIZE in terms else ()), variance))

    def _weigh(self, widths: Floats, variance: float) -> tuple[Floats, Floats, Floats]:
        """The cost, and the mean and covariance of θ, for each of these equally likely priors."""
        candidate = self.candidate
        widths = np.repeat(widths, len(candidate.forms), axis=1)
        used = np.array([np.flatnonzero(row) for row in widths])
        widths = np.take_along_axis(widths, used, axis=1)
        visible = self._visible.T[used] * widths[..., None] / np.sqrt(variance)
        directions, strengths, axes = np.linalg.svd(visible, full_matrices=False)
        seen = axes @ self._residuals / np.sqrt(variance)
        shrinkage = 1 / (1 + strengths**2)
        moves = (self._moves.T[used] * widths[..., None]).mT
        turned = moves @ directions
        shifts = np.einsum("mpk,mk->mp", turned, seen * strengths * shrinkage)
        unseen = moves - turned @ directions.mT
        unknown = unseen @ unseen.mT + (turned * shrinkage[:, None]) @ turned.mT
        unknown += _SHIFT_UNCERTAINTY**2 * shifts[:, :, None] * shifts[:, None, :]
        chi2 = candidate.chi2 / variance - np.sum(seen**2 * (1 - shrinkage), axis=1)
        variance_factor = np.maximum(1.0, variance * chi2 / max(candidate.dof, 1))
        costs = chi2 - np.log(shrinkage).sum(axis=1) + 2 * np.log(len(widths))
        return costs, candidate.theta + shifts, variance_factor[:, None, None] * self._noise + unknown


def _prior_widths(in_x: Iterable[float], in_size: Sequence[float]) -> Floats:
    """(priors, the terms of `_changes`): every width in x, with every width in L at every ω."""
    of_one_omega = np.repeat(np.eye(len(_OMEGAS)), 4, axis=1)
    rows = [width * row for width, row in product(in_size, of_one_omega)] or [0 * of_one_omega[0]]
    return np.array([[width, width, width**2, width**2, *row] for width, row in product(in_x, rows)])


def _changes(candidate: Candidate) -> Floats:
    """(observables, points, terms): the change of the model for a = 1, in units of the errors."""
    problem, theta, mask = candidate.problem, candidate.theta, candidate.mask
    distance = problem.x - theta[CRITICAL]
    # A series for ln y is weighted by the data, and any other by itself.
    linear = np.array([[not form.logarithmic] for form in candidate.forms])
    height = mask * problem.y / problem.error - linear * np.asarray(candidate.local.residuals)
    slope = np.asarray(candidate.local.jacobian)[..., CRITICAL]
    origin = slope * np.exp(-theta[INVERSE_NU] * problem.log_size)
    level = mask / problem.error * np.exp(-theta[EXPONENTS:, None] * problem.log_size)

    def like_height(shift: Floats) -> Floats:
        """A shift has no natural unit: take the one that changes the scaled y as much as the factor on y does."""
        norms = [np.linalg.norm(change / (level + ~mask), axis=1, keepdims=True) for change in (height, shift)]
        return shift * norms[0] / (norms[1] + 1e-100)

    shapes = (height, slope * distance, like_height(origin), like_height(level))
    relative_size = problem.size / problem.size[problem.allowed].min()
    in_size = [shape * relative_size**-omega for omega in _OMEGAS for shape in shapes]
    in_x = [shape * distance**power for power in (1, 2) for shape in shapes[:2]]
    return np.stack(in_x + in_size, axis=-1)
