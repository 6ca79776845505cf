"""Estimates from the accumulators of a run."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxqmc.statistics import assumptions
from jaxqmc.statistics.accumulator import ORDER, SKETCH, Accumulator
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.statistics.bins import Bins
from jaxqmc.statistics.blocks import Blocks, Evaluate, Resampler
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.statistics.series import Gradient, Series, controlled_trace, gradients, sources
from jaxqmc.support.arrays import Arrays, Floats

HISTOGRAM = "order_histogram"

_FEWEST_SWEEPS = 64
_FEWEST_TAUS = 32


def _block_length(series: list[Series]) -> float:
    """Long enough that the correlation left between blocks is a modest correction to their variance.

    Each memory is noisy, so the largest of them would waste blocks, and with them controls.
    """
    typical = float(np.median([x.autocorrelation.memory for x in series]))
    return max(5 * typical, 3 * max(x.tau for x in series))


class Analysis:
    """The `estimates` of chains that sample one distribution. `doubts.judge` says how far they can be trusted.

    `rounding` is the relative error of the arithmetic, below which no error bar goes. `grains` gives, for
    an observable that counts rare excitations, what one sweep with such an excitation would measure.
    `length` is that of the blocks in sweeps, if the autocorrelations are not to choose it.
    An array takes its autocorrelation from the scalar that `pace` names for it, or else from the slowest.
    """

    def __init__(
        self,
        accumulators: Sequence[Accumulator],
        observables: Evaluate,
        rounding: float,
        grains: Mapping[str, float] | None = None,
        length: float | None = None,
        pace: Mapping[str, str] | None = None,
    ) -> None:
        self._pace = pace or {}
        self._accumulators, self._observables, self.rounding = accumulators, observables, rounding
        self.sweeps = sum(accumulator.bins.sweeps * accumulator.chains for accumulator in accumulators)
        self._sketched: dict[str, tuple[float, float]] = {}
        self.chain_length = self.sweeps / sum(accumulator.chains for accumulator in accumulators)
        with np.errstate(all="ignore"):
            slopes = self._linearise()
            plain = {name: Series(accumulators, gradient) for name, gradient in slopes.items()}
            self.length = length or _block_length(list(self._varying(plain).values()))
            self.blocks = Blocks.of([accumulator.bins for accumulator in accumulators], self.length)
            self._resampler = Resampler(self.blocks)
            self.freedom = self._resampler.freedom
            if self._resampler.controls.size:
                plain = {name: Series(accumulators, self._controlled(slope)) for name, slope in slopes.items()}
            self._series = self._varying(plain)
            self.slowest = max(self._series, key=lambda name: self._series[name].tau)
            self.tau = self._series[self.slowest].tau
            self.fewest_sweeps = max(_FEWEST_SWEEPS, _FEWEST_TAUS * self.tau)
            self.too_short = self.sweeps < self.fewest_sweeps
            self._jackknife = jackknife = self._resampler.jackknife(self._evaluate)
            self.estimates = {name: self._estimate(name, *pair) for name, pair in jackknife.items()}
            self.estimates[HISTOGRAM] = self._histogram()
            self.grainy = self._widen_grainy(grains or {}, jackknife)

    def fluctuations(self) -> Iterator[tuple[str, Floats]]:
        """The jackknife's deviations, (blocks, entries), of what varies by more than rounding and is not grainy."""
        for name, (mean, deviations) in self._jackknife.items():
            flat = deviations.reshape(len(deviations), -1)
            varying = np.linalg.norm(flat, axis=0) > self._floor(mean)
            if varying.any() and name not in self.grainy:
                yield name, flat[:, varying]

    def deviations(self, name: str) -> Floats:
        """The jackknife's, (blocks, ...). Their squares sum to the squared error, unless that is rounding error."""
        series = self._series_for(name)
        return (
            self._jackknife[name][1] * self._resampler.student() * self._widening(series.autocorrelation, self.blocks)
        )

    def resample(self, names: Sequence[str], count: int, seed: int) -> Arrays:
        """A joint bootstrap, shifted and scaled to each observable's mean and error."""

        def chosen(means: Mapping[str, Any]) -> dict[str, Any]:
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

    def aside(
        self, samples: Arrays, evaluate: Evaluate, use_controls: bool = True, sigmas: float = 1.96
    ) -> dict[str, tuple[Any, Any]]:
        """Means and errors from other samples in the same blocks, with the errors right at `sigmas` of them."""
        resampler = Resampler(dataclasses.replace(self.blocks, means=samples), use_controls)
        scale = resampler.student(sigmas) * self._widening(self._series[self.slowest].autocorrelation, self.blocks)
        with np.errstate(all="ignore"):
            values = resampler.jackknife(evaluate)
        return {name: (mean, scale * np.linalg.norm(spread, axis=0)) for name, (mean, spread) in values.items()}

    def _evaluate(self, means: Mapping[str, Any]) -> dict[str, Any]:
        samples = {name: mean for name, mean in means.items() if name != ORDER}
        return {**self._observables(samples), ORDER: means[ORDER]}

    def _linearise(self) -> dict[str, Gradient]:
        first, *others = self._accumulators
        means: dict[str, Any] = {
            name: sum(accumulator.bins.sums[name].sum(axis=(0, 1)) for accumulator in self._accumulators) / self.sweeps
            for name in first.bins.sums
            if all(name in accumulator.bins.sums for accumulator in others)
        }
        self._means = self._evaluate({name: np.asarray(mean)[None] for name, mean in means.items()})
        scales = {name: float(trace.std()) for name, trace in first.trace.items() if name in means}
        slopes = gradients(self._evaluate, means, scales)
        self._traced, self._sources = set(slopes), sources(self._evaluate, means)
        return slopes

    def _floor(self, mean: Any) -> float:
        return self.rounding * max(1e-2, float(np.max(np.abs(mean), initial=0, where=np.isfinite(mean))))

    def _varying(self, series: dict[str, Series]) -> dict[str, Series]:
        """Leave out what only rounding error moves. The order stays, so that something does."""
        return {n: x for n, x in series.items() if n == ORDER or x.deviation > self._floor(self._means[n])}

    def _controlled(self, gradient: Gradient) -> Gradient:
        values = np.asarray(sum(slope * self.blocks.means[name] for name, slope in gradient.items()))
        controls = self._resampler.slopes(values)
        return {name: slope - controls.get(name, 0.0) for name, slope in gradient.items()}

    def _series_for(self, name: str) -> Series:
        return self._series.get(self._pace.get(name, name), self._series[self.slowest])

    def _widening(self, autocorrelation: Autocorrelation, blocks: Blocks) -> float:
        return math.sqrt(autocorrelation.correction(blocks.counts.mean(), self.chain_length))

    def _estimate(self, name: str, mean: Any, deviations: Any) -> Estimate:
        series = self._series_for(name)
        error = np.linalg.norm(deviations, axis=0) * self._resampler.student()
        error = np.maximum(error * self._widening(series.autocorrelation, self.blocks), self._floor(mean))
        if name in self._series:
            return Estimate(mean, error, series.tau, series.r_hat, series.tail[0])
        return Estimate(mean, error, 0.5 if name in self._traced else series.tau, tail_index=self.tail(name)[0])

    def tail(self, name: str) -> tuple[float, float]:
        """The tail index and its error. What comes from arrays has that of the heaviest among their sketches."""
        if name in self._series:
            return self._series[name].tail
        for source in set(self._sources[name]) - self._sketched.keys():
            values = controlled_trace(self._accumulators, SKETCH + source, self._resampler.names)
            varies = len(values) and values.std() > 100 * self.rounding
            self._sketched[source] = assumptions.tail_index(values) if varies else (math.nan, math.nan)
        tails = [self._sketched[source] for source in self._sources[name]]
        return min((tail for tail in tails if not math.isnan(tail[0])), default=(math.nan, math.nan))

    def _widen_grainy(self, grains: Mapping[str, float], jackknife: dict[str, tuple[Any, Any]]) -> list[str]:
        """Where a few excitations make the tail, an error bar that allows for one more holds, and needs no warning."""
        widened = []
        for name in grains.keys() & jackknife.keys():
            estimate, step = self.estimates[name], grains[name] / self.sweeps
            rare = estimate.tail_index < 2 or assumptions.dominated(jackknife[name][1][:, None]).any()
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
