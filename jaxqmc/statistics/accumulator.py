"""Everything that is kept of the measurements of chains that run in step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.sampling.samples import Kind, Sample
from jaxqmc.statistics.bins import Bins, OrderTable

Samples = dict[Sample, NDArray[Any]]

ORDER = "expansion_order"
"""The name of the observable that every sampler has."""
ORDER_SAMPLE = Sample(ORDER)

FEWEST_BINS = 8
"""However large the arrays are, each chain keeps this many bins, so that its halves can be compared."""
_MOST_BINS = 256
"""More bins would not improve an error bar, which uses at most 200 blocks."""
_BIN_BYTES = 64 * 2**20
"""The memory that the bins of a whole run should fit into."""
_TRACE_SWEEPS = 2**14
"""So many single sweeps of a whole run are kept, for the autocorrelation time and the tail index."""
_TABLE_BINS = 64
"""The number of bins of what is resolved by expansion order."""


@dataclass
class Accumulator:
    """The measurements of one group of chains. Its size has a bound that does not depend on the number of sweeps."""

    bins: Bins[Sample]
    trace_length: int
    trace: Samples = field(default_factory=dict)
    """The scalar samples of the latest `trace_length` sweeps, each with the shape (sweeps, chains)."""
    random_projections: Samples = field(default_factory=dict)
    """Likewise for each array, a fixed linear combination of its entries. It has the tail of the heaviest entry."""
    histogram: OrderTable = field(default_factory=lambda: OrderTable(_TABLE_BINS))
    """How often each expansion order was seen."""
    terms: OrderTable = field(default_factory=lambda: OrderTable(_TABLE_BINS))
    """The scalar observables by expansion order, for reweighting."""

    @classmethod
    def sized(cls, sample_bytes: int, chains: int) -> "Accumulator":
        """An empty accumulator for part of a run of `chains` chains, each of which gives `sample_bytes` a sweep."""
        capacity = _MOST_BINS
        while capacity > FEWEST_BINS and capacity * sample_bytes * chains > _BIN_BYTES:
            capacity //= 2
        return cls(Bins(capacity), max(64, _TRACE_SWEEPS // chains))

    @property
    def chains(self) -> int:
        return int(self.trace[ORDER_SAMPLE].shape[1])

    def mapped(self, change: Callable[[Samples], Samples]) -> "Accumulator":
        """A copy with other samples. `change` must be linear, since it is applied to sums and to single sweeps."""
        return replace(self, bins=replace(self.bins, sums=change(self.bins.sums)), trace=change(self.trace))

    def padded(self, kind: Kind, others: Sequence["Accumulator"]) -> "Accumulator":
        """A copy that has every sample of this kind that the `others` have. Those that it lacked are zero."""
        like = {key: x for other in others for key, x in other.bins.sums.items() if key.kind is kind}

        def with_zeros(samples: Samples, keys: Mapping[Sample, NDArray[Any]]) -> Samples:
            leading = samples[ORDER_SAMPLE].shape
            return {key: np.zeros((*leading, *x.shape[2:])) for key, x in keys.items() if key not in samples} | samples

        bins = replace(self.bins, sums=with_zeros(self.bins.sums, like))
        return replace(self, bins=bins, trace=with_zeros(self.trace, scalars_of(like)))

    def centred(self) -> "Accumulator":
        """A copy whose expansion order has mean zero, to be analysed with chains whose order has another mean."""
        sums, trace = self.bins.sums[ORDER_SAMPLE], self.trace[ORDER_SAMPLE]
        mean = sums.sum() / (self.bins.sweeps * self.chains)
        bins = replace(self.bins, sums=self.bins.sums | {ORDER_SAMPLE: sums - mean * self.bins.counts[:, None]})
        return replace(self, bins=bins, trace=self.trace | {ORDER_SAMPLE: trace - mean})

    def add(
        self,
        samples: Mapping[Sample, NDArray[Any]],
        order: NDArray[Any],
        term_orders: NDArray[Any],
        terms: Mapping[str, NDArray[Any]],
    ) -> None:
        """Add sweeps, given as the fields of an `Info`. Every array has the leading axes (sweeps, chains)."""
        samples = {**samples, ORDER_SAMPLE: order}
        self.bins.add(samples)
        for traces, new in ((self.trace, scalars_of(samples)), (self.random_projections, _projected(samples))):
            for key, values in new.items():
                earlier = traces.get(key, np.zeros((0, values.shape[1])))
                traces[key] = np.concatenate([earlier, values])[-self.trace_length :]
        self.histogram.add_at(order, {"count": np.ones(order.shape)})
        self.terms.add_at(term_orders, terms)


def scalars_of(samples: Mapping[Sample, NDArray[Any]]) -> Samples:
    """The real scalars among samples with the leading axes (sweeps, chains)."""
    return {key: x for key, x in samples.items() if x.ndim == 2 and not np.iscomplexobj(x)}


def _coefficients(count: int) -> NDArray[Any]:
    """Numbers of either sign that all differ, so that equal entries cannot cancel. None of them is small."""
    noise = np.cos(np.arange(count) ** 2.0)
    return np.sign(noise) + noise / 2


def _projected(samples: Mapping[Sample, NDArray[Any]]) -> Samples:
    flat = {key: x.reshape(*x.shape[:2], -1) for key, x in samples.items() if x.ndim > 2}
    return {key: (x.real * _coefficients(x.shape[2])).sum(-1) for key, x in flat.items()}
