"""The warnings of a fit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxqmc.scaling.data import Mask
from jaxqmc.scaling.fitting.averaging import ModelAverage
from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.cuts import Cut
from jaxqmc.scaling.fitting.model import CRITICAL, EXPONENTS, INVERSE_NU, OMEGA
from jaxqmc.scaling.fitting.problem import ScalingProblem
from jaxqmc.scaling.fitting.result import Parameter
from jaxqmc.support.arrays import Floats

_SIGNIFICANCE = 0.01
"""A fit is poor if the probability of so large a χ² is below this."""
_TOO_GOOD = 1 - _SIGNIFICANCE / 10
"""A fit is too good if that probability is above this."""
HOW_TO_CORRECT = "With four sizes or more, --correction (in Python, correction=True) fits the correction"


def about_data(problem: ScalingProblem) -> Iterator[str]:
    for data in problem.data:
        yield from data.warnings
        rows = np.column_stack([data.size, data.x, data.y, data.error])
        if repeats := len(rows) - len(np.unique(rows, axis=0)):
            yield f"{repeats} point(s) of {data.name} are exact repeats, and count twice: remove them"


def about_cuts(candidate: Candidate, offered: Mask) -> Iterator[str]:
    if left_out := int(offered.sum()) - candidate.n_points:
        yield (
            f"{left_out} of {offered.sum()} points were left out, as the scaling form does not describe "
            f"them all: the fit uses L ≥ {candidate.sizes[0]:g} and |L^(1/nu) (x − x_c)| ≤ {candidate.window:.3g}, "
            "and its errors include the spread among the plausible cuts"
        )


def about_trends(models: ModelAverage, cut: Cut, with_correction: Mapping[str, Parameter]) -> Iterator[str]:
    if models.shows_trend_in_x(cut):
        yield "the residuals have a trend in x − x_c, which shifts the fit. The errors include the shift"
    if models.shows_trend_in_size():
        values = ", ".join(f"{name} = {value}" for name, value in with_correction.items() if value.error)
        yield (
            f"the data have a trend in L, which biases the fit: a correction to scaling would give {values}. "
            f"The errors are widened for that. To remove the bias, add larger sizes. {HOW_TO_CORRECT}"
        )


def caveat(fitted: Mapping[str, Parameter], with_correction: Mapping[str, Parameter]) -> str:
    """The parameters that a correction to scaling would move by more than their errors, in a sentence, if any."""
    moved = {name: x for name, x in with_correction.items() if abs(x.value - fitted[name].value) > fitted[name].error}
    values = ", ".join(f"{name} = {x}" for name, x in moved.items())
    return values and f"these errors hold only if there is no correction to scaling: allowing for one gives {values}"


def is_poor(candidate: Candidate) -> bool:
    return bool(candidate.p_value < _SIGNIFICANCE)


def may_hide_a_correction(candidate: Candidate) -> bool:
    """Whether χ² is too small or too large for the test of a trend in L, which relies on the errors of the data."""
    return not _SIGNIFICANCE <= candidate.p_value <= _TOO_GOOD


def about_quality(candidate: Candidate) -> Iterator[str]:
    problem, ratio = candidate.problem, candidate.chi2 / candidate.dof
    if not candidate.converged:
        yield "the minimisation did not converge: fix a parameter or narrow the window"
    if is_poor(candidate):
        residuals = np.abs(candidate.local.residuals)
        index, point = np.unravel_index(residuals.argmax(), residuals.shape)
        data = problem.data[index]
        yield (
            f"poor fit: chi2/dof = {ratio:.3g} for {candidate.dof} degrees of freedom, and the worst point "
            f"({data.name} at L = {data.size[point]:g}, {data.x_name} = {data.x[point]:g}) is "
            f"{residuals.max():.1f} errors off. The errors are scaled by {np.sqrt(ratio):.2g}, which is "
            "enough only if those of the data are too small, not if the scaling form fails"
        )
    elif candidate.p_value > _TOO_GOOD:
        yield (
            f"chi2/dof = {ratio:.2g} is too good: the errors of the data are too large, or the points are "
            "correlated (by reweighting, say), in which case the errors of the fit may be too small"
        )
    if candidate.dof < 4:
        yield f"with {candidate.dof} degree(s) of freedom, chi2 hardly tests the fit: add points"
    if len(candidate.sizes) < 3 + problem.correction:
        yield f"{len(candidate.sizes)} sizes cannot reveal a failure of this scaling form: add a size"


def about_parameters(candidate: Candidate, errors: Floats) -> Iterator[str]:
    problem = candidate.problem
    values, stuck = problem.physical(candidate.theta), problem.at_bound(candidate.theta)
    x = problem.x_middle + problem.x_unit * problem.x[candidate.mask]
    limits = np.full(len(values), 0.5)
    limits[[CRITICAL, INVERSE_NU, OMEGA]] = np.ptp(x) / 4, values[INVERSE_NU] / 4, values[OMEGA] / 2
    limits[EXPONENTS:] = np.maximum(0.25, np.abs(values[EXPONENTS:]) / 4)
    for index in np.flatnonzero(problem.free):
        name = problem.names[index]
        if stuck[index]:
            yield f"{name} is undetermined: it ran to the limit of the search, {values[index]:.4g}"
        elif not errors[index] < limits[index]:
            yield (
                f"{name} is undetermined ({values[index]:.4g} ± {errors[index]:.2g}), and its error is only "
                "a rough guide: fix a parameter, or add sizes or precision"
            )
    if not x.min() <= values[CRITICAL] <= x.max():
        yield f"the critical point is outside the fitted range, {x.min():g} to {x.max():g}: add points"
    if not candidate.overlaps:
        yield "the scaled curves hardly overlap, so they do not test the collapse: add points near x_c"


def about_biases(candidate: Candidate, errors: Floats) -> Iterator[str]:
    """Biases that are each small against their point's error add up, while the noise averages out."""
    problem = candidate.problem
    biases = problem.pad([np.nan_to_num(data.bias) for data in problem.data], 0.0) / problem.y_unit
    shifts = candidate.response(biases) * problem.slopes(candidate.theta)
    moved = [
        f"{problem.names[index]} by {shifts[index]:+.2g} ({abs(shifts[index]) / errors[index]:.1f} errors)"
        for index in np.flatnonzero(np.abs(shifts) > errors / 2)
    ]
    if moved:
        yield (
            f"the points' estimated biases together shift {', '.join(moved)}, which the errors do not include: "
            "lengthen the runs' projection"
        )


def about_other_minima(candidate: Candidate, errors: Floats, others: Sequence[Candidate]) -> Iterator[str]:
    physical = candidate.problem.physical
    for other in others:
        values = physical(other.theta)
        own = np.diag(candidate.problem.physical_covariance(other.theta, other.covariance()))
        differs = np.abs(values - physical(candidate.theta)) > 5 * np.sqrt(errors**2 + own)
        if (
            differs[:OMEGA].any()
            and other.p_value > _SIGNIFICANCE
            and other.nu_uncertainty < 2 * candidate.nu_uncertainty
        ):
            yield (
                f"another collapse fits about as well, with critical_point {values[CRITICAL]:.5g} and "
                f"nu {values[INVERSE_NU]:.3g}: choose between them with a range of x"
            )
