"""Estimates with error bars, from the accumulators of a run."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxqmc.sampling.samples import Sample
from jaxqmc.statistics import assumptions
from jaxqmc.statistics.accumulator import ORDER, ORDER_SAMPLE, Accumulator, Samples
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.statistics.bins import Bins
from jaxqmc.statistics.blocks import Blocks, Evaluate, Resampler
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.statistics.series import Gradient, Series, controlled_projection, gradients, sources
from jaxqmc.support.arrays import Arrays, Floats

HISTOGRAM = "order_histogram"
"""The name of the distribution of the expansion order."""

_FEWEST_SWEEPS = 64
"""A run with fewer sweeps is too short for reliable error bars, whatever its autocorrelation time seems to be."""
FEWEST_TAUS = 32
"""A run is also too short if it spans fewer autocorrelation times than this."""


def _block_length(series: list[Series]) -> float:
    """A length in sweeps at which the correlation left between blocks is a modest correction to their variance.

    It follows the median memory of the observables. Each memory is noisy, so the largest would waste blocks.
    """
    typical = float(np.median([x.autocorrelation.memory for x in series]))
    return max(5 * typical, 3 * max(x.tau for x in series))


class Analysis:
    """The estimates from chains that sample one distribution. `diagnostics.diagnose` says how far to trust them.

    Args:
        accumulators: The measurements of each group of chains.
        observables: The function that gives the observables from the means of the samples.
        rounding: The relative error of the arithmetic. No error bar goes below it.
        controls: The samples that are control variates, the most useful first.
        quanta: For each observable that counts rare excitations, what a sweep with one excitation would measure.
        length: The length of the blocks in sweeps. By default the autocorrelations choose it.
        autocorrelation_from: For an array, the scalars whose autocorrelation bounds its own. The default is all.
        unit_of: The natural unit of each observable, by name. It sets the rounding error of a value near zero.
        fit_pieces: Whether the controls are fitted to pieces of the blocks, so that a short run can use more of them.
        unseen: For some observables, the part of the error that comes from events too rare for the run to have seen.

    Attributes:
        estimates: The estimate of each observable.
        too_short: Whether the run has fewer than the `fewest_sweeps` that reliable error bars need.
        rare: Those of the `quanta` whose error bars were widened, because the run saw only a few excitations.
        finite_variance: The observables whose variance is known to be finite, so that their tails need no test.
    """

    def __init__(
        self,
        accumulators: Sequence[Accumulator],
        observables: Evaluate[Sample],
        rounding: float,
        controls: Sequence[Sample] = (),
        quanta: Mapping[str, float] | None = None,
        length: float | None = None,
        autocorrelation_from: Mapping[str, Sequence[str]] | None = None,
        unit_of: Callable[[str], float] = lambda _: 1.0,
        fit_pieces: bool = False,
        unseen: Mapping[str, Any] | None = None,
    ) -> None:
        self._unit_of, self._unseen = unit_of, unseen or {}
        self._accumulators, self._observables, self.rounding = accumulators, observables, rounding
        self._controls, self._autocorrelation_from = controls, autocorrelation_from or {}
        self._array_tails: dict[Sample, tuple[float, float]] = {}
        self._factors: dict[str, Any] = {}
        self.finite_variance = set(self._unseen)
        self.sweeps = sum(x.bins.sweeps * x.chains for x in accumulators)
        self.chain_length = self.sweeps / sum(x.chains for x in accumulators)
        with np.errstate(all="ignore"):
            slopes = self._linearise()
            series = self._uncontrolled = {name: Series(accumulators, gradient) for name, gradient in slopes.items()}
            self.length = length or _block_length(list(self._varying(series).values()))
            bins = [x.bins for x in accumulators]
            self.blocks = Blocks.of(bins, self.length)
            cuts = self.blocks.cuts_for(controls) if fit_pieces else 1
            self._resampler = Resampler(self.blocks, controls, Blocks.of(bins, self.length, cuts) if cuts > 1 else None)
            self.freedom = int(self._resampler.freedom)
            if self._resampler.controls.size:
                series = {name: Series(accumulators, self._controlled(slope)) for name, slope in slopes.items()}
            self._series = self._varying(series)
            self.slowest = max(self._series, key=lambda name: self._series[name].tau)
            self.tau = self._series[self.slowest].tau
            self.fewest_sweeps = max(_FEWEST_SWEEPS, FEWEST_TAUS * self.tau)
            self.too_short = bool(self.sweeps < self.fewest_sweeps)
            self._jackknife = self._resampler.jackknife(self._evaluate)
            self.estimates = {name: self._estimate(name, *pair) for name, pair in self._jackknife.items()}
            self.estimates[HISTOGRAM] = self._histogram()
            self.rare = self._widen_rare(quanta or {})

    def fluctuations(self) -> Iterator[tuple[str, Floats]]:
        """Each observable with the jackknife's deviations, (blocks, entries), of the entries that really vary.

        The `rare` observables are left out, since their error bars already allow for their tails.
        """
        for name, (mean, deviations) in self._jackknife.items():
            flat = deviations.reshape(len(deviations), -1)
            varying = np.linalg.norm(flat, axis=0) > self._floor(name, mean)
            if varying.any() and name not in self.rare:
                yield name, flat[:, varying]

    def deviations(self, name: str, beside: Sequence[str] = ()) -> Floats:
        """The jackknife's deviations, (blocks, ...). Their squares sum to the squared statistical error.

        Deviations that are to be combined with those of the observables `beside` take the largest correction for
        autocorrelation among them. Unequal corrections could make their noise seem to cancel.
        """
        widening = max(self._widening(self._series_for(x).autocorrelation, self.blocks) for x in (name, *beside))
        return self._jackknife[name][1] * self._resampler.student() * widening * self._factors.get(name, 1)

    def widen(self, name: str, factor: Any, bounded: bool) -> None:
        """Multiply an observable's error and deviations by a `factor` that allows for the skew of its samples."""
        estimate, self._factors[name] = self.estimates[name], factor
        # The random projection of a bounded array mixes unlike entries, and can have any index.
        index = math.nan if bounded and np.ndim(estimate.mean) else estimate.tail_index
        error = np.maximum(np.linalg.norm(self.deviations(name), axis=0), self._floor(name, estimate.mean))
        self.estimates[name] = dataclasses.replace(estimate, error=error, tail_index=index)
        self.finite_variance |= {name} if bounded else set()

    def plain_error(self, name: str) -> Any:
        """An observable's statistical error, without any factor from `widen`."""
        return np.linalg.norm(self.deviations(name), axis=0) / self._factors.get(name, 1)

    def resample(self, names: Sequence[str], count: int, seed: int) -> Arrays:
        """`count` joint bootstrap draws, shifted and scaled to each observable's mean and error."""

        def chosen(means: Mapping[Sample, Any]) -> dict[str, Any]:
            values = self._evaluate(means)
            return {name: values[name] for name in names}

        with np.errstate(all="ignore"):
            # Extra draws fix the scale when few are asked for.
            draws = self._resampler.bootstrap(chosen, max(count, 1000), np.random.default_rng(seed))
        scaled = {}
        for name, values in draws.items():
            estimate, spread = self.estimates[name], values.std(axis=0)
            scores = (values[:count] - values.mean(axis=0)) / np.where(spread > 0, spread, 1)
            scaled[name] = estimate.mean + estimate.error * scores
        return scaled

    def estimate_others(
        self, samples: Samples, evaluate: Evaluate[Sample], use_controls: bool = True, sigmas: float = 1.96
    ) -> dict[str, tuple[Any, Any]]:
        """The means and errors of what `evaluate` makes of other `samples`, which are means in this run's blocks.

        The errors are scaled so that an interval of `sigmas` errors has the coverage of a normal distribution.
        """
        resampler = Resampler(dataclasses.replace(self.blocks, means=samples), self._controls if use_controls else ())
        scale = resampler.student(sigmas) * self._widening(self._series[self.slowest].autocorrelation, self.blocks)
        with np.errstate(all="ignore"):
            values = resampler.jackknife(evaluate)
        return {name: (mean, scale * np.linalg.norm(spread, axis=0)) for name, (mean, spread) in values.items()}

    def halves(self) -> Samples:
        """The mean of each sample over each half of each chain, along a leading axis."""
        means: dict[Sample, list[Floats]] = {key: [] for key in self.blocks.means}
        for bins in (x.bins for x in self._accumulators):
            for half in filter(len, np.array_split(np.arange(len(bins.counts)), 2)):
                for key, parts in means.items():
                    parts.append(bins.sums[key][half].sum(axis=0) / bins.counts[half].sum())
        return {key: np.concatenate(parts) for key, parts in means.items()}

    def trend(self, name: str) -> float:
        """The chance that stationary chains would all move one way as much as these do. It is 1 for an array."""
        return min((assumptions.common_trend(x.binned) for x in self._histories(name)), default=1.0)

    def unsettled(self) -> list[str]:
        """The scalars whose first sweeps differ from the later ones, as they do if the chains were not yet warm."""
        return [
            name
            for name in self._series
            if any(
                assumptions.transient(x) > assumptions.LARGEST_TRANSIENT
                for series in self._histories(name)
                for x in series.binned
            )
        ]

    def tail(self, name: str) -> tuple[float, float]:
        """The tail index and its error. What comes from arrays has the heaviest tail of their random projections."""
        if name in self._series:
            return self._series[name].tail
        for array in set(self._sources[name]) - self._array_tails.keys():
            values = controlled_projection(self._accumulators, array, self._resampler.names)
            varies = len(values) and values.std() > 100 * self.rounding
            self._array_tails[array] = assumptions.tail_index(values) if varies else (math.nan, math.nan)
        tails = [self._array_tails[array] for array in self._sources[name]]
        return min((tail for tail in tails if not math.isnan(tail[0])), default=(math.nan, math.nan))

    def _histories(self, name: str) -> list[Series]:
        """A scalar's series with and without the controls.

        Out of equilibrium the controls drift too. They can then hide a trend without removing its bias.
        """
        return [self._series[name], self._uncontrolled[name]] if name in self._series else []

    def _evaluate(self, means: Mapping[Sample, Any]) -> dict[str, Any]:
        samples = {key: mean for key, mean in means.items() if key != ORDER_SAMPLE}
        return {**self._observables(samples), ORDER: means[ORDER_SAMPLE]}

    def _linearise(self) -> dict[str, Gradient]:
        """The gradient of each observable that depends on scalar samples alone, and so has a value in each sweep."""
        first, *others = self._accumulators
        means: dict[Sample, Any] = {
            key: sum(x.bins.sums[key].sum(axis=(0, 1)) for x in self._accumulators) / self.sweeps
            for key in first.bins.sums
            if all(key in x.bins.sums for x in others)
        }
        self._means = self._evaluate({key: np.asarray(mean)[None] for key, mean in means.items()})
        scales = {key: float(trace.std()) for key, trace in first.trace.items() if key in means}
        slopes = gradients(self._evaluate, means, scales)
        self._traced, self._sources = set(slopes), sources(self._evaluate, means)
        return slopes

    def _floor(self, name: str, mean: Any) -> float:
        """The rounding error of a value of this size."""
        size = float(np.max(np.abs(mean), initial=0, where=np.isfinite(mean)))
        return self.rounding * max(1e-2 * self._unit_of(name), size)

    def _varying(self, series: dict[str, Series]) -> dict[str, Series]:
        """Leave out what only rounding error moves. The expansion order always stays, so that one series does."""
        return {n: x for n, x in series.items() if n == ORDER or x.deviation > self._floor(n, self._means[n])}

    def _controlled(self, gradient: Gradient) -> Gradient:
        values = np.asarray(sum(slope * self._resampler.pieces.means[key] for key, slope in gradient.items()))
        controls = self._resampler.slopes(values)
        return {key: slope - controls.get(key, 0.0) for key, slope in gradient.items()}

    def _series_for(self, name: str) -> Series:
        candidates = (self._series[x] for x in self._autocorrelation_from.get(name, [name]) if x in self._series)
        return max(candidates, key=lambda series: series.tau, default=self._series[self.slowest])

    def _widening(self, autocorrelation: Autocorrelation, blocks: Blocks[Any]) -> float:
        """The factor on an error bar for the correlation that is left between the blocks."""
        return math.sqrt(autocorrelation.correction(blocks.counts.mean(), self.chain_length))

    def _estimate(self, name: str, mean: Any, deviations: Any) -> Estimate:
        series = self._series_for(name)
        error = np.linalg.norm(deviations, axis=0) * self._resampler.student()
        error = np.maximum(error * self._widening(series.autocorrelation, self.blocks), self._floor(name, mean))
        error = np.hypot(error, self._unseen.get(name, 0))
        if name in self._series:
            return Estimate(mean, error, series.tau, series.r_hat, series.tail[0])
        return Estimate(mean, error, 0.5 if name in self._traced else series.tau, tail_index=self.tail(name)[0])

    def _widen_rare(self, quanta: Mapping[str, float]) -> list[str]:
        """Where a few excitations make the tail, widen the error bar by one more. It then holds without a warning."""
        widened = []
        for name in quanta.keys() & self._jackknife.keys():
            estimate, step = self.estimates[name], quanta[name] / self.sweeps
            rare = estimate.tail_index < 2 or assumptions.dominated(self._jackknife[name][1][:, None]).any()
            if rare and estimate.error < 2 * step:
                self.estimates[name] = dataclasses.replace(estimate, error=math.hypot(estimate.error, step))
                widened.append(name)
        return widened

    def _histogram(self) -> Estimate:
        tables = [accumulator.histogram for accumulator in self._accumulators]
        low, high = min(table.offset for table in tables), max(table.orders[-1] for table in tables)
        parts = []
        for table in tables:
            counts = np.pad(table.sums["count"], ((0, 0), (table.offset - low, high - table.orders[-1])))
            parts.append(Bins(table.capacity, table.length, table.sweeps, {"count": counts[:, None]}))
        resampler = Resampler(Blocks.of(parts, self.length))
        mean, deviations = resampler.jackknife(
            lambda means: {HISTOGRAM: means["count"] / means["count"].sum(axis=-1, keepdims=True)}
        )[HISTOGRAM]
        order = self._series[ORDER]
        scale = resampler.student() * self._widening(order.autocorrelation, resampler.blocks)
        error = np.pad(np.linalg.norm(deviations, axis=0) * scale, (low, 0))
        # An order that was never seen may still have a probability of about one in the run.
        return Estimate(np.pad(mean, (low, 0)), np.maximum(error, 1 / self.sweeps), order.tau)
