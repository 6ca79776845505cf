"""The order in which sweeps visit the windows, and where they measure.

A time axis of W windows keeps W + 2 products. With the walk at boundary b, the first b + 1 reach from the start to
each boundary up to b, and the others from each boundary from b on to the end. The projector's two short chains, with a
half and a quarter of the projection, are further axes behind the first. The last axis of a run with dynamics is that
of the worm chain.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxqmc.sampling.samples import SHORT_PROJECTIONS
from jaxqmc.support.arrays import Arrays

MAIN, WORM = 0, 1 + len(SHORT_PROJECTIONS)
"""The numbers of the run's own chain and of the worm chain. The short chains lie between them."""
SMALL_LATTICE = 64
"""Up to so many sites a sweep is cheap, and a run reaches errors so small that the slightest bias would show."""


class Axis(NamedTuple):
    """One time axis, and where its windows and its products begin in the arrays of the state."""

    windows: int
    first_window: int
    first_product: int
    chain: int = MAIN

    @property
    def centre(self) -> tuple[int, int]:
        """The first and last boundary of the central quarter."""
        low = self.windows // 2 - self.windows // 8
        return low, self.windows - low


_Walk = tuple[Axis, list[int]]
"""An axis, and the boundaries at which a walk along it turns."""


def axes(windows: int, short_chains: bool, worm: bool = False) -> list[Axis]:
    """The run's own time axis, then those of the short chains, and then that of the worm chain."""
    shares = {MAIN: 1.0} | dict(enumerate(SHORT_PROJECTIONS * short_chains, 1)) | ({WORM: 1.0} if worm else {})
    lengths = [round(windows * share) for share in shares.values()]
    return [Axis(lengths[i], sum(lengths[:i]), sum(lengths[:i]) + 2 * i, chain) for i, chain in enumerate(shares)]


def rows(windows: int, short_chains: bool, worm: bool) -> int:
    """The windows of all the axes."""
    return sum(axis.windows for axis in axes(windows, short_chains, worm))


def _kinds(every: list[Axis], ground_state: bool) -> list[list[_Walk]]:
    """The walks of each kind of sweep. The last kind computes the products from nothing.

    The projector crosses its central quarter six times in each sweep. In turn, a sweep also goes out to both ends,
    or does nothing more, or walks the short chains. A fourth kind, for warm-up, visits every window twice.

    The worm chain is walked with the short chains, in warm-up, and in one more kind that is otherwise like the first.
    """
    main, windows = every[0], every[0].windows
    if not ground_state:
        return [[(main, [0, windows, 0])], *([(x, turns) for x in every] for turns in ([0, windows, 0], [windows, 0]))]
    low, high = main.centre
    short, worm = [x for x in every if MAIN < x.chain < WORM], [x for x in every if x.chain == WORM]
    inner, outer = (main, [low, high] * 3 + [low]), (main, [low, high, low, windows, low, high, 0, low])
    short_walks, worm_walks = [(x, [0, x.windows, 0]) for x in short], [(x, [low, windows, 0, low]) for x in worm]
    return [
        [outer],
        [inner],
        [inner, *short_walks, *worm_walks],
        [(main, [low, windows, 0, low]), *short_walks, *worm_walks],
        [outer, *worm_walks],
        [*((x, [end, low]) for x in (main, *worm) for end in (windows, 0)), *((x, [x.windows, 0]) for x in short)],
    ]


def cycle(ground_state: bool, n_sites: int, warming: bool = False) -> list[int]:
    """The kinds of sweep in turn. On a small lattice the other chains get more of the time.

    At weak coupling an empty window takes some forty visits to fill. Where sweeps are expensive, warm-up therefore
    spends no more on the centre than on the ends and the short chains. After warm-up the ends are visited in at
    least every third sweep. With fewer visits, the staggered magnetisation in the centre decorrelates more slowly.
    """
    if n_sites <= SMALL_LATTICE:
        return [4, 2] if ground_state else [1]
    if ground_state:
        return [3] * 3 if warming else [0, 1, 2]
    return [1] * 3 if warming else [0, 0, 1]


def _visits(walks: list[_Walk], ground_state: bool, live: bool) -> dict[str, NDArray[Any]]:
    steps = [
        (*axis, *(axis.centre if ground_state else (0, axis.windows)), start, b > a)
        for axis, turns in walks
        for a, b in zip(turns, turns[1:], strict=False)
        for start in range(a, b, 1 if b > a else -1)
    ]
    _, first_window, first_product, chain, low, high, start, upward = np.array(steps).T
    window = start - 1 + upward

    def shares(weights: NDArray[Any]) -> NDArray[Any]:
        return live * weights / max(weights.sum(), 1e-9)

    each = (chain == MAIN) / np.bincount(first_window + window)[first_window + window]
    measured = [shares((chain == index) * (start >= low) * (start <= high)) for index in range(WORM)]
    return {
        "window": np.int32(first_window + window),
        "upward": upward > 0,
        "product": np.int32(first_product + window + 1),
        "follows": np.append(False, chain[1:] == chain[:-1]) & live,
        "worm_lag": np.int32(np.where(chain == WORM, start - low, -1)),
        "measured": measured[0],
        "central": shares(each * (window >= low) * (window < high)),
        "overall": shares(each),
        "short_chains": np.stack(measured[1:]),
    }


def _one_kind(every: list[Axis], ground_state: bool) -> list[list[_Walk]]:
    """Like `_kinds`, but with a single kind before the last. It walks every axis from end to end."""
    kinds = _kinds(every, ground_state)
    return [kinds[0] + kinds[2][1:] if ground_state else kinds[1], kinds[-1]]


def schedules(every: list[Axis], max_windows: int, ground_state: bool, alike: bool = False) -> dict[str, NDArray[Any]]:
    """The fields of a `Schedule` for these axes, padded to a length that `max_windows` fixes.

    If the sweeps are to be `alike`, there is one kind of them.
    """
    kinds = (_one_kind if alike else _kinds)(every, ground_state)
    live = np.arange(len(kinds)) < len(kinds) - 1
    tables = [_visits(walks, ground_state, x) for walks, x in zip(kinds, live.tolist(), strict=True)]
    lengths = np.array([len(table["window"]) for table in tables], np.int32)
    size = (3 if ground_state and (alike or all(x.chain in (MAIN, WORM) for x in every)) else 2) * max_windows
    moves_worm = live & [any(axis.chain == WORM for axis, _ in walks) for walks in kinds]
    return {"length": lengths, "live": live, "moves_worm": moves_worm} | {
        name: np.stack(
            [np.pad(x[name], [(0, 0)] * (x[name].ndim - 1) + [(0, size - len(x["window"]))]) for x in tables]
        )
        for name in tables[0]
    }


def redistribute(
    configuration: Arrays, old: list[Axis], new: list[Axis], time: float, shape: tuple[int, int]
) -> Arrays:
    """Sort one chain's vertices into the windows of the axes `new`, in arrays of this shape.

    `time` is the length of the first axis. An axis that is not among the `old` ones starts empty.
    """
    site, times, field = (configuration[name] for name in ("site", "time", "field"))
    tables = {name: np.zeros(shape, configuration[name].dtype) for name in ("site", "time", "field")}
    old_width, width = (float(times.dtype.type(time / every[0].windows)) for every in (old, new))
    for before, after in zip(old, new, strict=False):
        window, slot = np.nonzero(field[before.first_window :][: before.windows])
        source = window + before.first_window, slot
        absolute = window * old_width + times[source].astype(float)
        window = np.minimum(absolute // width, after.windows - 1).astype(int)
        # The windows are in order already, but not the slots of a window that is cut in two.
        order = np.argsort(window, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(window[order], window[order])
        columns = site[source], np.clip(absolute - window * width, 0, width), field[source]
        for table, values in zip(tables.values(), columns, strict=True):
            table[after.first_window + window[order], rank] = values[order]
    return tables
