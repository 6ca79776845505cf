"""The warm-up: stretches that double until the settings hold and the chains are stationary.

It depends on the chains alone and never on the clock, so that a seed fixes the whole run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqmc.record import Warmup
from jaxqmc.sampling.contract import Info
from jaxqmc.statistics.accumulator import scalars_of
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.support.arrays import Arrays, Floats

LONGEST_STRETCH = 2048
_MOST_TUNINGS = 12
_KEPT_SWEEPS = 4096
_PLAIN_FIELDS = ("order", "term_orders", "drift", "overflow")


def remaining(warmup: Warmup) -> int:
    """The sweeps left in the current stretch."""
    held = len(warmup.history.get("order", ()))
    if warmup.requested is not None and warmup.requested - warmup.sweeps + held < 2 * warmup.stretch:
        return warmup.requested - warmup.sweeps
    return warmup.stretch - held


def record(warmup: Warmup, info: Any) -> None:
    new = {name: getattr(info, name) for name in _PLAIN_FIELDS}
    new |= {f"samples.{name}": values for name, values in scalars_of(info.samples).items()}
    new |= {f"terms.{name}": values for name, values in info.terms.items()}
    old = warmup.history
    if {name: x.shape[1:] for name, x in old.items()} != {name: x.shape[1:] for name, x in new.items()}:
        old = {}  # An earlier version began this stretch, with other samples.
    warmup.history = {name: np.concatenate([old.get(name, x[:0]), x]) for name, x in new.items()}
    earlier = warmup.orders.reshape(-1, info.order.shape[1])
    warmup.orders = np.concatenate([earlier, info.order])[:_KEPT_SWEEPS]
    warmup.sweeps += len(info.order)


def conclude(warmup: Warmup, n_sites: int, retune: Callable[[Info], bool]) -> None:
    """End a stretch. `retune` adopts better settings if there are any, and says whether it did."""
    history, warmup.history = _as_info(warmup.history), {}
    warmup.stretches += 1
    if warmup.sweeps == warmup.requested:
        warmup.done = True
        return
    changed = warmup.stretches <= _MOST_TUNINGS and retune(history)
    # Sweeps of a small lattice cost next to nothing, and a longer stretch sees slower modes.
    long_enough = warmup.stretch >= (64 if n_sites <= 32 else 32 if n_sites <= 128 else 16)
    if warmup.requested is None and long_enough:
        warmup.settled = all(map(stationary, [history.order, *history.samples.values()]))
        if warmup.settled or warmup.stretch == LONGEST_STRETCH:
            warmup.done = not changed
            return
    warmup.stretch = min(2 * warmup.stretch, LONGEST_STRETCH)


def stationary(values: Floats) -> bool:
    """Whether a (sweeps, chains) series is long against its memory, with halves that agree.

    Ranks stand in for the values, so that heavy tails neither hide a trend nor fake one.
    """
    if np.ptp(values) <= 1e4 * np.finfo(np.result_type(values, np.float32)).eps * max(1e-2, np.abs(values).max()):
        return True
    ordered = np.sort(values, axis=None)
    ranks = (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2
    early, late = np.array_split(ranks, 2)
    noise = Autocorrelation.of([early - early.mean(), late - late.mean()])
    variance = 2 * noise.tau * noise.covariance[0] * (1 / early.size + 1 / late.size)
    agree = (early.mean() - late.mean()) ** 2 <= 4**2 * variance
    return bool(agree and len(values) >= 5 * Autocorrelation.of([ranks]).tau)


def _as_info(history: Arrays) -> Any:
    def section(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): x for name, x in history.items() if name.startswith(prefix)}

    fields = {name: history[name] for name in _PLAIN_FIELDS}
    return Info(samples=section("samples."), terms=section("terms."), **fields)  # type: ignore[arg-type]
