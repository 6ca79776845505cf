"""The errors of a fit: noise, the choice of F, and the choice of points."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxqmc.scaling.data import standard_noise
from jaxqmc.scaling.fitting.candidate import Candidate, invert, solve
from jaxqmc.scaling.fitting.corrections import Posterior
from jaxqmc.scaling.fitting.forms import most_coefficients, penalty, rank_forms
from jaxqmc.scaling.fitting.model import INVERSE_NU, MAX_TERMS, OMEGA, SeriesBasis
from jaxqmc.scaling.fitting.optimiser import hessian, minimise_replicas
from jaxqmc.scaling.fitting.problem import Form, ScalingProblem
from jaxqmc.support.arrays import Floats

_BATCH = 16
"""Bootstrap replicas are refitted this many at a time, so that any number of them shares one compilation."""
_PROFILE_OMEGAS = (0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0)
"""The profile of χ² along a free ω is taken at these values."""


def alternative_forms(candidate: Candidate) -> tuple[list[Candidate], Floats]:
    """Refits with other forms of F, best first, and their Akaike weights ∝ exp(−(χ² + penalty)/2)."""
    problem, variance_factor = candidate.problem, candidate.variance_factor

    def score(candidate: Candidate) -> float:
        return candidate.chi2 / variance_factor + candidate.penalty

    ranked = rank_forms(problem, candidate.mask, candidate.theta)
    most = most_coefficients(problem, candidate.mask, candidate.theta)
    alternatives = {candidate.forms: candidate}
    for index, families in enumerate(ranked):
        # First try the ten best families, each also with one more term. Then vary the length of the best series.
        for extra in ((0, 1), (-1, 1, 2)):
            best = min(alternatives.values(), key=score)
            for family in families[:10] if 0 in extra else [best.forms[index]]:
                for form in _resized(family, extra, most[index]):
                    forms = (*best.forms[:index], form, *best.forms[index + 1 :])
                    if forms not in alternatives:
                        alternatives[forms] = solve(problem, candidate.mask, forms, best.theta)
    candidates = sorted((t for t in alternatives.values() if t.dof > 0), key=score)
    # The penalty on a long G does not rise here: a short one pins x_c more tightly than the data do.
    costs = [t.chi2 / variance_factor + sum(penalty(f.terms) + 2 * f.corrections for f in t.forms) for t in candidates]
    return candidates, special.softmax(-np.array(costs) / 2)


def _resized(form: Form, changes: Sequence[int], most: int) -> list[Form]:
    limit = min(MAX_TERMS, most - form.corrections)
    return [form._replace(terms=form.terms + change) for change in changes if 2 <= form.terms + change <= limit]


def _omega_profile(candidate: Candidate) -> list[Candidate]:
    """Refits with a free ω held at values across its range, in which χ² is far from parabolic."""
    problem = candidate.problem
    omegas = _PROFILE_OMEGAS if problem.free[OMEGA] else ()
    return [solve(problem, candidate.mask, candidate.forms, candidate.theta, problem.holding(OMEGA, w)) for w in omegas]


def hessian_covariance(candidate: Candidate) -> Floats:
    """2 H⁻¹ of χ², scaled by χ²/dof where that exceeds one."""
    problem = candidate.problem
    curvature = hessian(candidate.theta, problem.points(candidate.mask), problem.basis(candidate.forms)) / 2
    if problem.at_bound(candidate.theta).any():  # Not a stationary point: H need not be positive.
        return problem.physical_covariance(candidate.theta, candidate.covariance())
    return problem.physical_covariance(candidate.theta, candidate.variance_factor * invert(curvature, problem.free))


def bootstrap(alternatives: Sequence[Candidate], weights: Floats, count: int, seed: int) -> Floats:
    """(count, parameters): refits of resampled data, shared among the alternatives by their weights."""
    best = alternatives[0]
    problem = best.problem
    noise = _noise(best, count, np.random.default_rng(seed)) * np.sqrt(best.variance_factor)
    owners = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    thetas = np.array([candidate.theta for candidate in alternatives])
    bases = SeriesBasis(
        *map(np.array, zip(*(problem.basis(candidate.forms) for candidate in alternatives), strict=True))
    )
    points = problem.points(best.mask)
    refits = []
    for start in range(0, count, _BATCH):
        batch = np.arange(start, start + _BATCH) % count
        basis = SeriesBasis(*(part[owners[batch]] for part in bases))
        replicas = points._replace(noise=noise[batch])
        refits.append(minimise_replicas(thetas[owners[batch]], replicas, basis, problem.box))
    return problem.physical(np.concatenate(refits)[:count])


def _noise(candidate: Candidate, count: int, rng: np.random.Generator) -> Floats:
    """(count, observables, points), in units of the errors.

    Observables given at the same points usually come from the same runs. Without replicas, their
    correlation is estimated from the residuals.
    """
    problem = candidate.problem
    noise = problem.pad([standard_noise(data, count, rng) for data in problem.data], 0.0).swapaxes(0, 1)
    plain = [index for index, data in enumerate(problem.data) if data.replicas is None]
    if len(plain) > 1 and (shared := _shared_points(problem, plain)).size:
        rows = np.array(plain)[:, None]
        residuals = np.asarray(candidate.local.residuals)[rows, shared][:, candidate.mask[rows, shared].all(axis=0)]
        if residuals.shape[1] >= 8:
            moments = residuals @ residuals.T + 1e-6 * np.eye(len(plain))
            correlation = moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
            noise[:, rows, shared] = np.linalg.cholesky(correlation) @ noise[:, rows, shared]
    return noise


def _shared_points(problem: ScalingProblem, observables: Sequence[int]) -> np.ndarray:
    """(observables, shared points): where each holds the (L, x) that all of them have."""
    places = [
        {point: i for i, point in enumerate(zip(data.size, data.x, strict=True))}
        for data in (problem.data[index] for index in observables)
    ]
    shared = [point for point in places[0] if all(point in place for place in places)]
    return np.array([[place[point] for point in shared] for place in places], dtype=int)


def shifts(best: Candidate, others: Sequence[Candidate]) -> Floats:
    """(others, parameters): how far each of the other fits lies from the best."""
    physical = best.problem.physical
    return physical(np.reshape([t.theta for t in others], (-1, len(best.theta)))) - physical(best.theta)


def widen_to_profile(best: Candidate, covariance: Floats) -> Floats:
    """Raise each error until a value of ω that costs Δχ² = n² < 6 lies within n errors."""
    profile = _omega_profile(best)
    costs = np.array([candidate.chi2 - best.chi2 for candidate in profile]) / best.variance_factor
    needed = shifts(best, profile)[costs < 6] ** 2 / np.maximum(1.0, costs[costs < 6, None])
    variances = np.diag(covariance)
    factors = np.sqrt(np.maximum(1.0, needed.max(axis=0, initial=0.0) / np.where(variances > 0, variances, 1)))
    return covariance * np.outer(factors, factors)


def widen_undetermined(best: Candidate, covariance: Floats) -> Floats:
    """Enlarge errors that are small only because the replicas could not move.

    Along a flat direction they stay where they start, so the Gauss–Newton variance is added where that error is three
    times theirs. And if x_c or ν has run to a limit of the
    search, there is no collapse, and the data say no more of x_c than their own range does.
    """
    problem = best.problem
    variances = best.errors**2
    variances[variances * problem.slopes(best.theta) ** 2 < 9 * np.diag(covariance)] = 0.0
    if problem.at_bound(best.theta)[:OMEGA].any():
        variances[:OMEGA] += problem.free[:OMEGA] * np.array([1.0, best.theta[INVERSE_NU] ** 2])
    return covariance + problem.physical_covariance(best.theta, np.diag(variances))


def widen_to_average(best: Candidate, own: Posterior, average: Posterior, covariance: Floats) -> Floats:
    """Add the mean square distance of the averaged models from the fit, as far as it exceeds the fit's own variance."""
    moments = average.moments_about(best.theta)
    missing = np.maximum(0.0, np.diag(moments - own.covariance))
    factors = np.sqrt(missing / (np.diag(moments) + 1e-200))
    return covariance + best.problem.physical_covariance(best.theta, moments * np.outer(factors, factors))
