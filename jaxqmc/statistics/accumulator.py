"""Everything that is kept of the measurements of chains that run in step."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.statistics.bins import Bins, OrderTable
from jaxqmc.support.arrays import Arrays

ORDER = "expansion_order"
SKETCH = "sketch."
"""In a trace, the prefix of a fixed mixture of an array's entries, which has the tail of the heaviest."""
FEWEST_BINS = 8

_MOST_BINS = 256
_BIN_BYTES = 64 * 2**20
_TRACE_SWEEPS = 2**14
_TABLE_BINS = 64


@dataclass
class Accumulator:
    """Its size has a bound that does not depend on the number of sweeps."""

    bins: Bins
    trace_length: int
    trace: Arrays = field(default_factory=dict)
    """(sweeps, chains) each: the scalar samples of the latest `trace_length` sweeps."""
    histogram: OrderTable = field(default_factory=lambda: OrderTable(_TABLE_BINS))
    terms: OrderTable = field(default_factory=lambda: OrderTable(_TABLE_BINS))

    @classmethod
    def sized(cls, sample_bytes: int, chains: int) -> "Accumulator":
        """An empty accumulator for part of a run of `chains` chains, each with `sample_bytes` a sweep."""
        capacity = _MOST_BINS
        while capacity > FEWEST_BINS and capacity * sample_bytes * chains > _BIN_BYTES:
            capacity //= 2
        return cls(Bins(capacity), max(256, _TRACE_SWEEPS // chains))

    @property
    def chains(self) -> int:
        return int(self.trace[ORDER].shape[1])

    def keep_only(self, names: Container[str]) -> None:
        """Forget the samples that are no longer measured."""
        for arrays in (self.bins.sums, self.trace):
            for name in [name for name in arrays if name != ORDER and name.removeprefix(SKETCH) not in names]:
                del arrays[name]

    def padded(self, like: Arrays) -> "Accumulator":
        """With zeros for those of the samples `like`, each of shape (bins, chains, ...), that it lacks."""
        shape = self.bins.sums[ORDER].shape
        zeros = {name: np.zeros((*shape, *x.shape[2:])) for name, x in like.items()}
        return replace(self, bins=replace(self.bins, sums=zeros | self.bins.sums))

    def centred(self) -> "Accumulator":
        """With the mean taken from the order, to stand beside chains whose order has another distribution."""
        sums, mean = self.bins.sums, self.bins.sums[ORDER].sum() / (self.bins.sweeps * self.chains)
        bins = replace(self.bins, sums=sums | {ORDER: sums[ORDER] - mean * self.bins.counts[:, None]})
        return replace(self, bins=bins, trace=self.trace | {ORDER: self.trace[ORDER] - mean})

    def add(
        self,
        samples: Mapping[str, NDArray[Any]],
        order: NDArray[Any],
        term_orders: NDArray[Any],
        terms: Mapping[str, NDArray[Any]],
    ) -> None:
        """Add sweeps. Every array has the leading axes (sweeps, chains)."""
        samples = {**samples, ORDER: order}
        self.bins.add(samples)
        for name, values in (scalars_of(samples) | _sketches(samples)).items():
            earlier = self.trace.get(name, np.zeros((0, values.shape[1])))
            self.trace[name] = np.concatenate([earlier, values])[-self.trace_length :]
        self.histogram.add_at(order, {"count": np.ones(order.shape)})
        self.terms.add_at(term_orders, terms)


def scalars_of(samples: Mapping[str, NDArray[Any]]) -> Arrays:
    """The real scalars among arrays with the leading axes (sweeps, chains)."""
    return {name: x for name, x in samples.items() if x.ndim == 2 and not np.iscomplexobj(x)}


def _mixture(count: int) -> NDArray[Any]:
    """Of either sign and all different, so that equal entries cannot cancel, and none is small."""
    noise = np.cos(np.arange(count) ** 2.0)
    return np.sign(noise) + noise / 2


def _sketches(samples: Mapping[str, NDArray[Any]]) -> Arrays:
    flat = {name: x.reshape(*x.shape[:2], -1) for name, x in samples.items() if x.ndim > 2}
    return {SKETCH + name: (x.real * _mixture(x.shape[2])).sum(-1) for name, x in flat.items()}
