"""The warm-up: stretches that double until the settings hold and the chains are stationary.

It depends on the chains alone and never on the clock, so that a seed fixes the whole run.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxqmc.record import Warmup
from jaxqmc.sampling.samples import Info, Kind
from jaxqmc.statistics.accumulator import scalars_of
from jaxqmc.statistics.autocorrelation import Autocorrelation
from jaxqmc.support.arrays import Floats

LONGEST_STRETCH = 2048
"""If the chains still drift in a stretch of so many sweeps, warm-up ends all the same, and the run warns."""
AFTER_HEAD_START = 4
"""The length of the first stretch, if the method gives its chains a head start."""
_SHORTEST_TESTED = 16
"""A shorter stretch could not show a drift. Only the first one is shorter."""
_MOST_TUNINGS = 12
"""The settings are tuned after at most so many stretches, so that they cannot alternate for ever."""
_FEW_SITES = 32
"""Up to so many sites, sweeps cost next to nothing. Stretches are then longer, and none is used twice."""
_KEPT_SWEEPS = 4096
"""The expansion order is kept for so many sweeps, for `Result.warmup`."""


def remaining(warmup: Warmup) -> int:
    """The sweeps left in the current stretch."""
    held = len(warmup.history.order) if warmup.history else 0
    if warmup.requested is not None and warmup.requested - warmup.sweeps + held < 2 * warmup.stretch:
        return warmup.requested - warmup.sweeps
    return warmup.stretch - held


def record(warmup: Warmup, info: Info) -> None:
    """Add sweeps to the current stretch. Their arrays have the leading axes (sweeps, chains)."""
    old, new = warmup.history and _watched(warmup.history), _watched(info)
    # A stretch that began with other samples, before the package gained an observable, begins again.
    if old and _shapes(old) == _shapes(new):
        new = jax.tree.map(lambda *parts: np.concatenate(parts), old, new)
    warmup.history = new
    earlier = warmup.orders.reshape(-1, info.order.shape[1])
    warmup.orders = np.concatenate([earlier, info.order])[:_KEPT_SWEEPS]
    warmup.sweeps += len(info.order)


def conclude(warmup: Warmup, n_sites: int, head_start: bool, retune: Callable[[Info], bool]) -> None:
    """End a stretch of chains that had a `head_start` or not.

    `retune` adopts better settings if there are any, and says whether it did.
    """
    history, warmup.history = warmup.history, None
    assert history, "a stretch has at least one sweep"
    warmup.stretches += 1
    if warmup.sweeps == warmup.requested:
        warmup.done = True
        return
    # A head start overshoots. Settings that suited its stretch would be too cautious, and slow the whole run.
    overshot = head_start and warmup.stretches == 1
    changed = not overshot and warmup.stretches <= _MOST_TUNINGS and retune(history)
    # A longer stretch sees slower modes, but is dearer on a large lattice.
    needed = _SHORTEST_TESTED if head_start or n_sites > 128 else 32 if n_sites > _FEW_SITES else 64
    if warmup.requested is None and warmup.stretch >= needed:
        warmup.stationary = _all_stationary(history)
        if warmup.stationary or warmup.stretch == LONGEST_STRETCH:
            warmup.done = not changed
            return
    # A stretch without a drift was only too short, and serves as the first half of the next. The very first begins
    # with no vertices, and is too short to show its drift.
    reusable = warmup.requested is None and n_sites > _FEW_SITES and warmup.stretches > 1 and not changed
    if reusable and _all_stationary(history, slow=True):
        warmup.history = history
    warmup.stretch = min(max(2 * warmup.stretch, _SHORTEST_TESTED), LONGEST_STRETCH)


def _all_stationary(history: Info, slow: bool = False) -> bool:
    """Whether the expansion order and every sample are `stationary`."""
    # A slow worm gives its own observables large errors and a warning, and need not hold up all the others.
    samples = (stationary(x, slow or key.kind is Kind.EXCESS) for key, x in history.samples.items())
    return stationary(history.order, slow) and all(samples)


def stationary(values: Floats, slow: bool = False) -> bool:
    """Whether a (sweeps, chains) series has halves that agree, and is long against its memory unless it may be `slow`.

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
    return bool(agree and (slow or len(values) >= 5 * Autocorrelation.of([ranks]).tau))


def _watched(info: Info) -> Info:
    """The scalars alone. The control variates would add false alarms, each of which doubles the warm-up."""
    return info._replace(
        samples={key: x for key, x in scalars_of(info.samples).items() if key.kind is not Kind.CONTROL}
    )


def _shapes(info: Info) -> Info:
    return jax.tree.map(lambda x: x.shape[1:], info)
