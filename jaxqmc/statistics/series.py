"""Scalar observables as time series, by linearising them in the scalar samples."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from jaxqmc.sampling.samples import Sample
from jaxqmc.statistics import assumptions
from jaxqmc.statistics.accumulator import Accumulator, Samples
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.statistics.blocks import Evaluate
from jaxqmc.support.arrays import Floats

Gradient = dict[Sample, float]
"""The derivative of one observable with respect to the mean of each scalar sample."""


def gradients(evaluate: Evaluate[Sample], means: Samples, scales: Mapping[Sample, float]) -> dict[str, Gradient]:
    """The derivatives of each scalar observable that depends on the samples named in `scales` alone."""
    rows = 2 * len(scales) + 2
    points = {name: np.repeat(np.asarray(mean)[None], rows, axis=0) for name, mean in means.items()}
    steps = {name: 1e-6 * (scale + abs(means[name])) or 1e-6 for name, scale in scales.items()}
    for index, (name, step) in enumerate(steps.items()):
        points[name][2 * index : 2 * index + 2] += [step, -step]
    generator = np.random.default_rng(0)
    for name in sorted(means.keys() - scales.keys()):
        points[name][-1] *= 1 + 1e-3 * generator.random(means[name].shape)
    return {
        observable: {
            name: (values[2 * index] - values[2 * index + 1]) / (2 * step)
            for index, (name, step) in enumerate(steps.items())
        }
        for observable, values in evaluate(points).items()
        if np.ndim(values) == 1 and np.isfinite(values).all() and math.isclose(values[-1], values[-2], rel_tol=1e-12)
    }


def sources(evaluate: Evaluate[Sample], means: Samples) -> dict[str, list[Sample]]:
    """For each observable, the array samples on which it depends."""
    arrays = [name for name, mean in means.items() if np.ndim(mean)]
    points = {name: np.repeat(np.asarray(mean)[None], len(arrays) + 1, axis=0) for name, mean in means.items()}
    for index, name in enumerate(arrays):
        points[name][index] += 1e-3 * np.random.default_rng(0).random(means[name].shape)
    return {
        observable: [
            name for index, name in enumerate(arrays) if not np.allclose(values[index], values[-1], 1e-11, 1e-13)
        ]
        for observable, values in evaluate(points).items()
    }


def controlled_projection(accumulators: Sequence[Accumulator], array: Sample, controls: Sequence[Sample]) -> Floats:
    """An array's random projection in single sweeps, with the control variates regressed out as from the estimates."""
    tables = []
    for accumulator in accumulators:
        if (values := accumulator.random_projections.get(array)) is not None:
            columns = [values, *(accumulator.trace[key][-len(values) :] for key in controls)]
            tables.append(np.column_stack([x.ravel() for x in columns]))
    if not tables:
        return np.zeros(0)
    table = np.concatenate(tables)
    table -= table.mean(axis=0)
    return table[:, 0] - table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=1e-8)[0]


class Series:
    """A linear combination of scalar samples: by sweep in the traces, and by bin over the whole run."""

    def __init__(self, accumulators: Sequence[Accumulator], gradient: Gradient) -> None:
        def combine(arrays: Samples) -> Floats:
            terms = (slope * arrays[name] for name, slope in gradient.items() if slope)
            return sum(terms, np.zeros(arrays[next(iter(gradient))].shape))

        self.traces = [combine(accumulator.trace) for accumulator in accumulators]
        self.step = max(accumulator.bins.length for accumulator in accumulators)
        self.binned = []
        for accumulator in accumulators:
            if points := accumulator.bins.sweeps // self.step:
                joined = self.step // accumulator.bins.length
                sums = combine(accumulator.bins.sums)[: points * joined]
                self.binned.append(sums.reshape(points, joined, -1).sum(axis=1) / self.step)

    @cached_property
    def _by_sweep(self) -> Autocorrelation:
        return Autocorrelation.of(self.traces)

    @cached_property
    def autocorrelation(self) -> Autocorrelation:
        """The autocorrelation of single sweeps, or that of the bins if they show a slower mode."""
        by_bin = Autocorrelation.of(self.binned, self.step)
        significant = by_bin.tau - 0.5 > 3 / math.sqrt(sum(x.size for x in self.binned))
        return by_bin if significant and by_bin.spread() > self._by_sweep.spread() else self._by_sweep

    @property
    def deviation(self) -> float:
        """The standard deviation of one sweep."""
        return math.sqrt(max(self._by_sweep.covariance[0], self.autocorrelation.covariance[0]))

    @property
    def tau(self) -> float:
        """The integrated autocorrelation time in sweeps."""
        return max(0.5, self.autocorrelation.spread() / (2 * self.deviation**2)) if self.deviation else 0.5

    @cached_property
    def r_hat(self) -> float:
        return assumptions.split_r_hat(self.binned, self.step, assumptions.within_variance(self.traces))

    @cached_property
    def tail(self) -> tuple[float, float]:
        return assumptions.tail_index(np.concatenate([trace.ravel() for trace in self.traces]))
