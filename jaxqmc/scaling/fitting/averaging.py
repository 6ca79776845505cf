"""Bayesian averaging of θ over cuts and further terms, and the choice of the cut to report."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from jaxqmc.scaling.fitting.candidate import Candidate
from jaxqmc.scaling.fitting.corrections import Corrections, ExtraTerms, Posterior, mixture
from jaxqmc.scaling.fitting.cuts import Cut, CutFits
from jaxqmc.scaling.fitting.model import OMEGA

_POINT_COST = 2.0
"""Leaving a point out costs this much, since it amounts to fitting the point with a parameter of its own."""
_TERMS_COST = 2 * np.log(20)
"""Each kind of further term costs this much, which stands for prior odds of 20 to 1 against it."""
_NEGLIGIBLE = 2 * np.log(10)
"""Models this much costlier than the best are dropped, so that data that scale keep their plain errors."""


class ModelAverage:
    """The average over models. A model is a cut with a choice of further terms, and its cost is −2 ln(evidence).

    A cut is needed only where the form fails, so it always comes with the terms that would explain it.
    """

    def __init__(self, cut_fits: CutFits) -> None:
        self.cut_fits = cut_fits
        self._responses: dict[Candidate, Corrections] = {}
        self._posteriors: dict[tuple[Candidate, ExtraTerms], Posterior] = {}
        self.variance = _common_variance_factor([self._response(fit).scatter for fit in cut_fits.fits.values()])
        """The factor by which all variances are understated: the scatter that no cut and no term removes."""
        self._typical = self._response(cut_fits.whole).typical_in_x(self.variance)
        self._fitted = ExtraTerms.IN_SIZE if cut_fits.whole.problem.correction else ExtraTerms.NONE

    def posterior(self, cut: Cut, terms: ExtraTerms) -> Posterior:
        fit = self.cut_fits.fits[cut]
        if (fit, terms) not in self._posteriors:
            posterior = self._response(fit).posterior(terms, self.variance, self._typical)
            cost = posterior.cost + self._fixed_cost(cut, terms)
            self._posteriors[fit, terms] = posterior._replace(cost=cost)
        return self._posteriors[fit, terms]

    def average(self, having: ExtraTerms = ExtraTerms.NONE) -> Posterior:
        """The average over all the models, or over those that have these terms."""
        return mixture(*map(np.array, zip(*self._plausible(having).values(), strict=True)))

    def shows_trend_in_size(self) -> bool:
        """Whether the models with terms in L have most of the weight, even if only through points that are left out."""
        posteriors = self._plausible(ExtraTerms.NONE)
        weights = special.softmax([-posterior.cost / 2 for posterior in posteriors.values()])
        return bool(weights @ [ExtraTerms.IN_SIZE in terms for _, terms in posteriors] > 0.5)

    def shows_trend_in_x(self, cut: Cut) -> bool:
        """Whether the points of a cut ask for terms in x by themselves."""

        def cost(terms: ExtraTerms) -> float:
            return self.posterior(cut, terms).cost - self._fixed_cost(cut, terms) + _TERMS_COST * len(terms)

        return ExtraTerms.IN_X in min(self._choices(ExtraTerms.NONE), key=cost)

    def choose(self, vary_window: bool, vary_size: bool) -> Cut:
        """The cut to report: one that the form describes with many points, and that agrees with the average.

        A misfit that all the cuts share is no reason to cut.
        """
        fits, whole = self.cut_fits.fits, self.cut_fits.whole
        cuts = self._eligible(
            cut for cut in fits if (vary_window or not any(cut.windows)) and (vary_size or not cut.size)
        )
        variance = max(self.variance, _common_variance_factor([(fits[cut].chi2, fits[cut].dof) for cut in cuts]))
        average = self.average()
        compared = whole.problem.free.copy()
        compared[OMEGA] = False

        def cost(cut: Cut) -> float:
            distances = (fits[cut].theta - average.mean)[compared] ** 2 / np.diag(average.covariance)[compared]
            return fits[cut].chi2 / variance + self._fixed_cost(cut) + distances.sum()

        return min(cuts, key=cost)

    def akaike_cost(self, cut: Cut) -> float:
        """Akaike's criterion for a cut with no further terms."""
        return self.cut_fits.fits[cut].chi2 / self.variance + self._fixed_cost(cut)

    def _plausible(self, having: ExtraTerms) -> dict[tuple[Cut, ExtraTerms], Posterior]:
        def bound(cut: Cut) -> float:
            """About the least that the cut can cost, whatever terms are added."""
            return self._response(self.cut_fits.fits[cut]).scatter[0] / self.variance + self._fixed_cost(cut)

        posteriors = {}
        limit = np.inf
        for cut in sorted(self._eligible(self.cut_fits.fits), key=bound):
            for terms in self._choices(having | _terms_implied_by(cut)) if bound(cut) < limit else ():
                posteriors[cut, terms] = self.posterior(cut, terms)
                limit = min(limit, posteriors[cut, terms].cost + _NEGLIGIBLE)
        return {model: posterior for model, posterior in posteriors.items() if posterior.cost <= limit}

    def _choices(self, having: ExtraTerms) -> list[ExtraTerms]:
        kinds = (ExtraTerms.NONE, ExtraTerms.IN_X, ExtraTerms.IN_SIZE, ExtraTerms.IN_X | ExtraTerms.IN_SIZE)
        return list(dict.fromkeys((terms | having) & ~self._fitted for terms in kinds))

    def _fixed_cost(self, cut: Cut, terms: ExtraTerms = ExtraTerms.NONE) -> float:
        fit = self.cut_fits.fits[cut]
        left_out = self.cut_fits.whole.n_points - fit.n_points
        return fit.penalty + _POINT_COST * left_out + _TERMS_COST * len(terms | _terms_implied_by(cut))

    def _eligible(self, cuts: Iterable[Cut]) -> list[Cut]:
        """The whole set, and the cuts that can test the form.

        Those keep four degrees of freedom and three sizes, or four sizes with a correction.
        """
        fits, whole = self.cut_fits.fits, self.cut_fits.whole
        needed = min(len(whole.sizes), 3 + whole.problem.correction)
        return [cut for cut in cuts if fits[cut] is whole or (fits[cut].dof >= 4 and len(fits[cut].sizes) >= needed)]

    def _response(self, fit: Candidate) -> Corrections:
        if fit not in self._responses:
            self._responses[fit] = Corrections(fit)
        return self._responses[fit]


def _terms_implied_by(cut: Cut) -> ExtraTerms:
    return (ExtraTerms.IN_X if any(cut.windows) else ExtraTerms.NONE) | (
        ExtraTerms.IN_SIZE if cut.size else ExtraTerms.NONE
    )


def _common_variance_factor(fits: Sequence[tuple[float, int]]) -> float:
    """The factor by which the points' variances are understated, from several fits' χ² and degrees of freedom.

    It is χ²/dof of the fit that gives the tightest upper bound on the factor, or one if that χ² is acceptable.
    Fits with fewer than four degrees of freedom count only if there are no others.
    """
    chi2, dof = np.transpose([(chi2, max(dof, 1)) for chi2, dof in fits])
    tightest = np.argmin(chi2 / special.chdtri(dof, 0.99) + 1e100 * (dof < min(4, dof.max())))
    return float(chi2[tightest] / dof[tightest]) if special.chdtrc(dof[tightest], chi2[tightest]) < 0.05 else 1.0
