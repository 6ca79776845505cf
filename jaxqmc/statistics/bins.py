"""Sums over sweeps in a bounded number of bins.

Sweeps are added one after another, so the sums do not depend, to the last bit, on how many arrive at a time.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


@dataclass
class Bins:
    """When all `capacity` bins are full, neighbours are joined and `length` doubles."""

    capacity: int
    length: int = 1
    sweeps: int = 0
    sums: Arrays = field(default_factory=dict)
    """(bins, chains, ...) each. The last bin may be partly filled."""

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of sweeps in each bin."""
        return np.minimum(self.length, self.sweeps - np.arange(0, self.sweeps, self.length))

    def add(self, samples: Mapping[str, NDArray[Any]]) -> None:
        """Add arrays of shape (sweeps, chains, ...)."""
        for name, values in samples.items():
            self.sums.setdefault(name, np.zeros((0, *values.shape[1:]), np.result_type(values, np.float64)))
        for span in self._spans(len(next(iter(samples.values())))):
            for name, sums in self.sums.items():
                # Unlike `sum`, `cumsum` adds strictly in order.
                sums[-1] = np.cumsum(np.concatenate([sums[-1:], samples[name][span]]), axis=0)[-1]

    def _spans(self, count: int) -> Iterator[slice]:
        """Cut `count` new sweeps into spans, opening bins so that each span belongs to the last one."""
        start = 0
        while start < count:
            if self.sweeps == self.capacity * self.length:
                self.sums = {name: sums[::2] + sums[1::2] for name, sums in self.sums.items()}
                self.length *= 2
            if self.sweeps % self.length == 0:
                self.sums = {
                    name: np.concatenate([sums, np.zeros((1, *sums.shape[1:]), sums.dtype)])
                    for name, sums in self.sums.items()
                }
            size = min(count - start, self.length - self.sweeps % self.length)
            yield slice(start, start + size)
            start += size
            self.sweeps += size


@dataclass
class OrderTable(Bins):
    """Bins resolved by expansion order and summed over chains: `sums[name][bin, order - offset]`."""

    offset: int = 0

    @property
    def orders(self) -> NDArray[np.int64]:
        return self.offset + np.arange(max((sums.shape[1] for sums in self.sums.values()), default=0))

    def add_at(self, orders: NDArray[Any], terms: Mapping[str, NDArray[Any]]) -> None:
        """Add each entry of `terms` at its order. All have one shape, with the sweeps first."""
        used = np.zeros(orders.shape, bool)
        for name, values in terms.items():
            self.sums.setdefault(name, np.zeros((0, 0)))
            used |= values != 0
        if used.any():
            self._cover(int(orders[used].min()), int(orders[used].max()))
        for span in self._spans(len(orders)):
            columns = orders[span][used[span]] - self.offset
            for name, sums in self.sums.items():
                np.add.at(sums[-1], columns, terms[name][span][used[span]].astype(float))

    def _cover(self, low: int, high: int) -> None:
        held = self.orders
        if not len(held):
            self.offset = low
        before, after = max(0, self.offset - low), max(0, high + 1 - self.offset - len(held))
        if before or after:
            self.sums = {name: np.pad(sums, ((0, 0), (before, after))) for name, sums in self.sums.items()}
            self.offset -= before
