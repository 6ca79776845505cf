"""The average of θ over cuts and over further terms, by their evidence, and the fit that stands for it."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from jaxqmc.scaling.fitting.candidate import SIGNIFICANCE, Candidate
from jaxqmc.scaling.fitting.corrections import Belief, Corrections, Terms, mixture
from jaxqmc.scaling.fitting.cuts import Cut, Survey
from jaxqmc.scaling.fitting.model import OMEGA

_POINT_COST = 2.0
"""Leaving a point out amounts to fitting it with a parameter of its own."""
_TERMS_COST = 2 * np.log(20)
"""The prior odds against each kind of further term."""
_NEGLIGIBLE = 2 * np.log(10)
"""Models this much costlier than the best are dropped, so that data that scale keep their plain errors."""


class Evidence:
    """The models of a survey: each cut, with each choice of further terms. Costs are −2 ln(evidence).

    A cut is needed only where the form fails, so it always comes with the terms that would explain it.
    """

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._responses: dict[Candidate, Corrections] = {}
        self._beliefs: dict[tuple[Candidate, Terms], Belief] = {}
        self.variance = _common_excess([self._response(fit).scatter for fit in survey.fits.values()])
        """The factor by which all variances are understated: the scatter that no cut and no term removes."""
        self._typical = self._response(survey.whole).typical_in_x(self.variance)
        self._fitted = Terms.IN_SIZE if survey.whole.problem.correction else Terms.NONE

    def belief(self, cut: Cut, terms: Terms) -> Belief:
        fit = self.survey.fits[cut]
        if (fit, terms) not in self._beliefs:
            belief = self._response(fit).belief(terms, self.variance, self._typical)
            cost = belief.cost + self._fixed_cost(cut, terms)
            self._beliefs[fit, terms] = belief._replace(cost=cost)
        return self._beliefs[fit, terms]

    def average(self, having: Terms = Terms.NONE) -> Belief:
        """Over all the models, or those that have these terms."""
        return mixture(*map(np.array, zip(*self._plausible(having).values(), strict=True)))

    def shows_trend_in_size(self) -> bool:
        """Whether most of the evidence is for terms in L, be it in points that the fit leaves out."""
        beliefs = self._plausible(Terms.NONE)
        weights = special.softmax([-belief.cost / 2 for belief in beliefs.values()])
        return bool(weights @ [Terms.IN_SIZE in terms for _, terms in beliefs] > 0.5)

    def shows_trend_in_x(self, cut: Cut) -> bool:
        """Whether the points of a cut ask for terms in x by themselves."""

        def cost(terms: Terms) -> float:
            return self.belief(cut, terms).cost - self._fixed_cost(cut, terms) + _TERMS_COST * len(terms)

        return Terms.IN_X in min(self._choices(Terms.NONE), key=cost)

    def choose(self, vary_window: bool, vary_size: bool) -> Cut:
        """The cut to report: one that the form describes with many points, and that agrees with the average.

        A misfit that all the cuts share is no reason to cut.
        """
        fits, whole = self.survey.fits, self.survey.whole
        cuts = self._informative(
            cut for cut in fits if (vary_window or not any(cut.windows)) and (vary_size or not cut.size)
        )
        variance = max(self.variance, _common_excess([(fits[cut].chi2, fits[cut].dof) for cut in cuts]))
        average = self.average()
        compared = whole.problem.free.copy()
        compared[OMEGA] = False

        def cost(cut: Cut) -> float:
            apart = (fits[cut].theta - average.mean)[compared] ** 2 / np.diag(average.covariance)[compared]
            return fits[cut].chi2 / variance + self._fixed_cost(cut) + apart.sum()

        return min(cuts, key=cost)

    def plain_cost(self, cut: Cut) -> float:
        """Akaike's criterion for a cut with no further terms."""
        return self.survey.fits[cut].chi2 / self.variance + self._fixed_cost(cut)

    def _plausible(self, having: Terms) -> dict[tuple[Cut, Terms], Belief]:
        def bound(cut: Cut) -> float:
            """About the least that the cut can cost, whatever terms are added."""
            return self._response(self.survey.fits[cut]).scatter[0] / self.variance + self._fixed_cost(cut)

        beliefs = {}
        limit = np.inf
        for cut in sorted(self._informative(self.survey.fits), key=bound):
            for terms in self._choices(having | _reasons(cut)) if bound(cut) < limit else ():
                beliefs[cut, terms] = self.belief(cut, terms)
                limit = min(limit, beliefs[cut, terms].cost + _NEGLIGIBLE)
        return {model: belief for model, belief in beliefs.items() if belief.cost <= limit}

    def _choices(self, having: Terms) -> list[Terms]:
        kinds = (Terms.NONE, Terms.IN_X, Terms.IN_SIZE, Terms.IN_X | Terms.IN_SIZE)
        return list(dict.fromkeys((terms | having) & ~self._fitted for terms in kinds))

    def _fixed_cost(self, cut: Cut, terms: Terms = Terms.NONE) -> float:
        fit = self.survey.fits[cut]
        left_out = self.survey.whole.n_points - fit.n_points
        return fit.penalty + _POINT_COST * left_out + _TERMS_COST * len(terms | _reasons(cut))

    def _informative(self, cuts: Iterable[Cut]) -> list[Cut]:
        """Those that test the form, and that do not owe a good χ² to the flat curves far from a transition.

        Three sizes are kept (four with a correction), since fewer can hardly contradict the form.
        """
        whole = self.survey.whole
        needed = min(len(whole.sizes), 3 + whole.problem.correction)
        fits = {cut: self.survey.fits[cut] for cut in cuts}
        fits = {cut: fit for cut, fit in fits.items() if fit is whole or (fit.dof >= 4 and len(fit.sizes) >= needed)}
        best = min(fit.demerit for fit in fits.values())
        passes = whole.p_value > SIGNIFICANCE
        return [cut for cut, fit in fits.items() if fit.demerit <= max(0.3, 3 * best) or (fit is whole and passes)]

    def _response(self, fit: Candidate) -> Corrections:
        if fit not in self._responses:
            self._responses[fit] = Corrections(fit)
        return self._responses[fit]


def _reasons(cut: Cut) -> Terms:
    return (Terms.IN_X if any(cut.windows) else Terms.NONE) | (Terms.IN_SIZE if cut.size else Terms.NONE)


def _common_excess(fits: Sequence[tuple[float, int]]) -> float:
    """χ²/dof of the fit that bounds it best from above, or one if that fit passes."""
    chi2, dof = np.transpose([(chi2, max(dof, 1)) for chi2, dof in fits])
    surest = np.argmin(chi2 / special.chdtri(dof, 0.99) + 1e100 * (dof < min(4, dof.max())))
    return float(chi2[surest] / dof[surest]) if special.chdtrc(dof[surest], chi2[surest]) < 0.05 else 1.0
