"""From the chosen cut to a `Fit`, with its errors and warnings."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxqmc.scaling.fitting import diagnosis, uncertainty
from jaxqmc.scaling.fitting.averaging import ModelAverage
from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.corrections import ExtraTerms
from jaxqmc.scaling.fitting.cuts import Cut
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.scaling.fitting.result import Fit, Parameter, StabilityRow
from jaxqmc.support.arrays import Floats


def conclude(models: ModelAverage, cut: Cut, others: Sequence[Candidate], bootstrap: int, seed: int) -> Fit:
    """Report the fit to `cut`. `others` are the minima that were found from all the starting values."""
    fits = models.cut_fits.fits
    alternatives, weights = uncertainty.alternative_forms(fits[cut])
    best = fits[cut] = alternatives[0]
    problem = best.problem
    from_hessian = uncertainty.hessian_covariance(best)
    if bootstrap:
        samples = uncertainty.bootstrap(alternatives, weights, bootstrap, seed)
        moves = (samples - problem.physical(best.theta)) * problem.free
        covariance = moves.T @ moves / bootstrap
    else:
        samples = np.empty((0, len(best.theta)))
        moves = uncertainty.shifts(best, alternatives)
        covariance = from_hessian + (moves.T * weights) @ moves
    covariance = uncertainty.widen_to_profile(best, covariance)
    covariance = uncertainty.widen_to_average(
        best, models.posterior(cut, ExtraTerms.NONE), models.average(), covariance
    )
    covariance = uncertainty.widen_undetermined(best, covariance)
    errors = np.sqrt(np.diag(covariance))
    parameters = _parameters(problem, best.theta, covariance)
    with_correction = {} if problem.correction else _with_correction(models, parameters)
    caveat = diagnosis.caveat(parameters, with_correction)
    # The warning of a trend in L gives the same values as the caveat.
    hidden = caveat and diagnosis.may_hide_a_correction(best) and not models.shows_trend_in_size()
    warnings = (
        *diagnosis.about_quality(best),
        *diagnosis.about_trends(models, cut, with_correction),
        *([caveat] if hidden else []),
        *diagnosis.about_parameters(best, errors),
        *diagnosis.about_biases(best, errors),
        *diagnosis.about_other_minima(best, errors, others),
        *diagnosis.about_cuts(best, models.cut_fits.whole.mask),
        *diagnosis.about_data(problem),
    )
    block = np.ix_(problem.reported, problem.reported)
    shown = [key for key in sorted(fits) if key == cut or len(set(key.windows)) == 1]
    return Fit(
        data=problem.data,
        parameters=parameters,
        covariance=covariance[block],
        hessian_covariance=from_hessian[block],
        samples=samples[:, problem.reported],
        chi2=best.chi2,
        dof=best.dof,
        stability=tuple(_stability_row(fits[key], key == cut) for key in shown),
        warnings=tuple(dict.fromkeys(warnings)),
        with_correction=with_correction,
        caveat=caveat,
        _candidate=best,
    )


def _with_correction(models: ModelAverage, fitted: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The parameters if there is a correction.

    It is treated to first order, which cannot see all that widens the `fitted` errors. So each error is at least that
    part of the fitted one which the parameter's shift does not account for.
    """
    problem = models.cut_fits.whole.problem
    _, mean, covariance = models.average(having=ExtraTerms.IN_SIZE | ExtraTerms.LARGE)
    theta = np.clip(mean, *problem.box)
    moved = _parameters(problem, theta, problem.physical_covariance(theta, covariance))
    least = {name: fitted[name].error ** 2 - (x.value - fitted[name].value) ** 2 for name, x in moved.items()}
    return {name: Parameter(x.value, math.sqrt(max(x.error**2, least[name]))) for name, x in moved.items()}


def _parameters(problem: ScalingProblem, theta: Floats, covariance: Floats) -> dict[str, Parameter]:
    values = dict(zip(problem.names, problem.physical(theta).tolist(), strict=True)) | problem.fixed
    names = {i: problem.names[i] for i in problem.reported}
    return {name: Parameter(values[name], math.sqrt(covariance[i, i])) for i, name in names.items()}


def _stability_row(fit: Candidate, chosen: bool) -> StabilityRow:
    estimates = _parameters(fit.problem, fit.theta, fit.problem.physical_covariance(fit.theta, fit.covariance()))
    return StabilityRow(float(fit.sizes[0]), fit.window, fit.n_points, fit.chi2 / fit.dof, estimates, chosen)
