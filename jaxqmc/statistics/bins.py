"""Sums over sweeps in a bounded number of bins.

Sweeps are added one after another, so the sums do not depend, to the last bit, on how many arrive at a time.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Key = TypeVar("Key")
"""What the sums are kept under: a `Sample`, or the name of an observable."""


@dataclass
class Bins(Generic[Key]):
    """Sums over `length` sweeps each. When all `capacity` bins are full, neighbours are joined and `length` doubles."""

    capacity: int
    length: int = 1
    sweeps: int = 0
    sums: dict[Key, NDArray[Any]] = field(default_factory=dict)
    """Each has the shape (bins, chains, ...). The last bin may be partly filled."""

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of sweeps in each bin."""
        return np.minimum(self.length, self.sweeps - np.arange(0, self.sweeps, self.length))

    def add(self, samples: Mapping[Key, NDArray[Any]]) -> None:
        """Add arrays of shape (sweeps, chains, ...)."""
        for name, values in samples.items():
            self.sums.setdefault(name, np.zeros((0, *values.shape[1:]), np.result_type(values, np.float64)))
        for span, bins in self._spans(len(next(iter(samples.values())))):
            for name, sums in self.sums.items():
                values = samples[name][span].reshape(bins, -1, *sums.shape[1:])
                # Unlike `sum`, `cumsum` adds strictly in order.
                sums[-bins:] = np.cumsum(np.concatenate([sums[-bins:, None], values], axis=1), axis=1)[:, -1]

    def _spans(self, count: int) -> Iterator[tuple[slice, int]]:
        """Cut `count` new sweeps into spans, each to be shared equally by the given number of last bins."""
        start = 0
        while start < count:
            if self.sweeps == self.capacity * self.length:
                self.sums = {name: sums[::2] + sums[1::2] for name, sums in self.sums.items()}
                self.length *= 2
            full, filled = divmod(self.sweeps, self.length)
            bins = 1 if filled else max(1, min((count - start) // self.length, self.capacity - full))
            if not filled:
                self.sums = {
                    name: np.concatenate([sums, np.zeros((bins, *sums.shape[1:]), sums.dtype)])
                    for name, sums in self.sums.items()
                }
            size = min(count - start, bins * self.length - filled)
            yield slice(start, start + size), bins
            start += size
            self.sweeps += size


@dataclass
class OrderTable(Bins[str]):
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
        for span, bins in self._spans(len(orders)):
            kept = used[span].reshape(bins, -1)
            cells = np.nonzero(kept)[0] - bins, orders[span][used[span]] - self.offset
            for name, sums in self.sums.items():
                np.add.at(sums, cells, terms[name][span][used[span]].astype(float))

    def _cover(self, low: int, high: int) -> None:
        held = self.orders
        if not len(held):
            self.offset = low
        before, after = max(0, self.offset - low), max(0, high + 1 - self.offset - len(held))
        if before or after:
            self.sums = {name: np.pad(sums, ((0, 0), (before, after))) for name, sums in self.sums.items()}
            self.offset -= before
