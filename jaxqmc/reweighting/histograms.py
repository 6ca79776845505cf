"""Multi-histogram reweighting in the expansion order.

A run at U samples the order k with probability g_k U^k / Z(U), and its terms of an observable have the means
t_k U^k / Z(U). The best estimate of g_k, and likewise of t_k, from several runs is

    g_k = Σ_r n_r H_r(k) / Σ_r n_r U_r^k / Z_r,      Z_r = Σ_k g_k U_r^k.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxqmc.results.queries import Terms
from jaxqmc.statistics.bins import Bins
from jaxqmc.statistics.blocks import Blocks, Resampler
from jaxqmc.support.arrays import Arrays, Floats

_TAUS_IN_A_BLOCK = 20
"""A block of the jackknife should span this many autocorrelation times, so that blocks are nearly independent."""
_NEWTON_STEPS = 50
"""The equations for the partition functions Z_r get at most this many steps of Newton's method."""


class Pooled(NamedTuple):
    """O(U) = Σ_k terms[O] w_k / Σ_k terms["weight"] w_k, with ln w_k = k ln|U| − offset."""

    terms: Arrays
    """(..., orders) each: Σ_r n_r H_r(k)."""
    offset: Floats


class Histograms:
    """The named terms of several runs on one range of orders, in blocks for the jackknife."""

    def __init__(self, runs: Sequence[Terms], taus: Sequence[float], names: Sequence[str]) -> None:
        tables = [table for run in runs for table in run.tables]
        self.orders = np.arange(min(t.offset for t in tables), max(t.orders[-1] for t in tables) + 1)
        self.log_couplings = np.log([abs(run.U) for run in runs])
        self.samples = np.array([run.sweeps / (2 * tau) for run, tau in zip(runs, taus, strict=True)])
        """The number of independent samples in each run."""
        self._resamplers = [self._resampler(run, names, tau) for run, tau in zip(runs, taus, strict=True)]
        self._means = [
            {name: x[0] for name, x in each.means(np.ones((1, len(each.blocks.counts)))).items()}
            for each in self._resamplers
        ]
        # d ln Z/d ln U = ⟨k⟩ gives a start, and stays the answer between runs that do not overlap.
        order = np.array([means["weight"] @ self.orders / means["weight"].sum() for means in self._means])
        self._log_z = np.append(0, np.cumsum((order[1:] + order[:-1]) / 2 * np.diff(self.log_couplings)))
        self.pooled, self._log_z = self._pool(self._means)

    def _resampler(self, run: Terms, names: Sequence[str], tau: float) -> Resampler:
        parts = []
        for table in run.tables:
            margins = (table.offset - self.orders[0], self.orders[-1] - table.orders[-1])
            sums = {name: np.pad(table.sums[name], ((0, 0), margins))[:, None] for name in ("weight", *names)}
            parts.append(Bins(table.capacity, table.length, table.sweeps, sums))
        return Resampler(Blocks.of(parts, _TAUS_IN_A_BLOCK * tau))

    def _pool(self, runs: Sequence[Mapping[str, Floats]]) -> tuple[Pooled, Floats]:
        """Solve for ln Z_r by Newton's method on the convex likelihood. Leading axes are replicas."""
        scales = [n / run["weight"].sum(-1, keepdims=True) for n, run in zip(self.samples, runs, strict=True)]
        terms = {name: np.asarray(sum(s * x[name] for s, x in zip(scales, runs, strict=True))) for name in runs[0]}
        counts = terms["weight"][..., None, :]
        base = np.log(self.samples)[:, None] + np.outer(self.log_couplings, self.orders)
        log_z = np.broadcast_to(self._log_z, (*counts.shape[:-2], len(runs))).copy()
        for _ in range(_NEWTON_STEPS):
            share = special.softmax(base - log_z[..., None], axis=-2)
            expected = (share * counts).sum(-1)
            hessian = (expected[..., None] + 1e-6) * np.eye(len(runs)) - (share * counts) @ share.mT
            step = np.linalg.solve(hessian, (expected - self.samples)[..., None])[..., 0]
            step -= step.mean(axis=-1, keepdims=True)
            log_z += np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-7:
                break
        return Pooled(terms, special.logsumexp(base - log_z[..., None], axis=-2)), log_z

    def weights(self, xp: Any, pooled: Pooled, log_coupling: Any) -> tuple[Arrays, Any]:
        """The terms of the orders that were seen, and their (..., orders, couplings) weights, up to a factor.

        `xp` is NumPy or jax.numpy.
        """
        seen = np.any([values != 0 for values in self.pooled.terms.values()], axis=0)
        # Measured from the middle, the logarithms stay small enough for single precision.
        middle, orders = self.log_couplings.mean(), self.orders[seen] - self.orders.mean()
        offset = pooled.offset[..., seen] - orders * middle
        offset -= offset.min(axis=-1, keepdims=True)
        log_weight = orders[:, None] * (log_coupling - middle) - offset[..., None]
        terms = {name: values[..., seen, None] for name, values in pooled.terms.items()}
        return terms, xp.exp(log_weight - log_weight.real.max(axis=-2, keepdims=True))

    def effective_samples(self, log_coupling: Any, xp: Any = np) -> Any:
        """The effective sample size (Σ w)²/Σ w² at each ln|U|, where the sums run over all independent samples."""
        terms, weight = self.weights(xp, self.pooled, log_coupling)
        return (terms["weight"] * weight).sum(0) ** 2 / (terms["weight"] * weight**2).sum(0)

    def error(self, evaluate: Callable[[Pooled], Any]) -> Floats:
        """The jackknife error of `evaluate`, leaving out each block of each run in turn."""

        def replaced(index: int, means: Mapping[str, Floats]) -> dict[str, Any]:
            return {"value": evaluate(self._pool([*self._means[:index], means, *self._means[index + 1 :]])[0])}

        variances = []
        for index, resampler in enumerate(self._resamplers):
            _, deviations = resampler.jackknife(partial(replaced, index))["value"]
            variances.append((deviations**2).sum(axis=0) * resampler.student() ** 2)
        return np.sqrt(sum(variances))
