"""One fit to one set of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from jaxqmc.scaling.data import Mask
from jaxqmc.scaling.fitting.forms import alternations, penalty, rank_forms
from jaxqmc.scaling.fitting.model import INVERSE_NU, OMEGA, Linearised
from jaxqmc.scaling.fitting.optimiser import Box, minimise
from jaxqmc.scaling.fitting.problem import Form, ScalingProblem
from jaxqmc.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Candidate:
    """The minimum `theta` of χ² for the points in `mask`, with one form of F for each observable."""

    problem: ScalingProblem
    mask: Mask
    forms: tuple[Form, ...]
    theta: Floats
    converged: bool
    local: Linearised

    @property
    def n_points(self) -> int:
        return int(self.mask.sum())

    @property
    def n_coefficients(self) -> int:
        return sum(form.terms + form.corrections for form in self.forms)

    @property
    def penalty(self) -> float:
        """What Akaike's criterion adds to χ² for the coefficients."""
        return sum(penalty(form.terms + form.corrections) for form in self.forms)

    @property
    def dof(self) -> int:
        return self.n_points - self.n_coefficients - int(self.problem.free.sum())

    @cached_property
    def chi2(self) -> float:
        return float(np.nan_to_num(np.sum(self.local.residuals**2), nan=np.inf, posinf=np.inf))

    @property
    def variance_factor(self) -> float:
        """χ² per degree of freedom, or one if that is more: the factor on every variance."""
        return max(1.0, self.chi2 / max(self.dof, 1))

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.dof, self.chi2))

    @property
    def sizes(self) -> Floats:
        return np.unique(self.problem.size[self.mask])

    @property
    def window(self) -> float:
        """The largest |L^(1/ν) (x − x_c)| among the points."""
        largest = np.abs(self.problem.scaled(self.theta))[self.mask].max()
        return float(largest * self.problem.scaled_unit(self.theta))

    def covariance(self, free: Mask | None = None) -> Floats:
        """The Gauss–Newton covariance of θ, scaled by `variance_factor`."""
        free = self.problem.free if free is None else free
        jacobian = np.asarray(self.local.projected)[self.mask]
        return self.variance_factor * invert(jacobian.T @ jacobian, free)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance()))

    def response(self, change: Floats) -> Floats:
        """How far θ moves, to first order, when `change` is added to y."""
        jacobian = np.asarray(self.local.projected)[self.mask]
        return -self.covariance() / self.variance_factor @ jacobian.T @ (change / self.problem.error)[self.mask]

    @cached_property
    def nu_uncertainty(self) -> float:
        """The relative error of ν, enlarged for a poor χ². Of two collapses, that with the smaller value is the better.

        Far from a transition the curves are flat or independent of L and collapse trivially, with a
        good χ², but they then say nothing about ν.
        """
        free = self.problem.free.copy()
        free[INVERSE_NU], free[OMEGA] = True, False
        spread = np.sqrt(self.covariance(free)[INVERSE_NU, INVERSE_NU]) / self.theta[INVERSE_NU]
        return float(spread * np.sqrt(self.variance_factor))

    @property
    def overlaps(self) -> bool:
        """Whether the sizes interleave along u. If not, F passes through them in turn, whatever θ."""
        return bool(alternations(self.problem, self.mask, self.theta).max() >= 2 * (len(self.sizes) - 1))


def invert(curvature: Floats, free: Mask) -> Floats:
    """The inverse of the free block. A flat or downward direction gets a huge variance."""
    block = np.nan_to_num(curvature[np.ix_(free, free)])
    norms = np.sqrt(np.abs(np.diag(block)) + 1e-8)
    values, vectors = np.linalg.eigh(block / np.outer(norms, norms))
    inverse = np.zeros_like(curvature)
    inverse[np.ix_(free, free)] = (vectors / np.maximum(values, 1e-14)) @ vectors.T / np.outer(norms, norms)
    return inverse


def solve(
    problem: ScalingProblem, mask: Mask, forms: Sequence[Form], theta: Floats, box: Box | None = None
) -> Candidate:
    """Minimise χ² for given forms."""
    points, basis = problem.points(mask), problem.basis(forms)
    best, converged, local = minimise(theta, points, basis, box or problem.box)
    return Candidate(problem, mask, tuple(forms), best, converged, local)


def solve_with_best_forms(problem: ScalingProblem, mask: Mask, theta: Floats) -> Candidate:
    """Choose the forms and minimise χ² in turn, until the choice no longer changes, or four times."""
    candidate = None
    for _ in range(4):
        forms = [ranked[0] for ranked in rank_forms(problem, mask, theta)]
        if candidate is not None and [form[1:] for form in forms] == [form[1:] for form in candidate.forms]:
            break
        candidate = solve(problem, mask, forms, theta)
        theta = candidate.theta
    assert candidate is not None
    return candidate
