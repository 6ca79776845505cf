"""The order in which sweeps visit the windows, and where they measure.

A time axis of W windows keeps W + 2 products. With the walk at boundary b, the first b + 1 reach from the start to
each boundary up to b, and the others from each boundary from b on to the end. The projector's two short chains, with a
half and a quarter of the projection, are further axes behind the first.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxqmc.sampling.samples import SHORT_PROJECTIONS
from jaxqmc.support.arrays import Arrays


class Axis(NamedTuple):
    """One time axis, and where its windows and its products begin in the arrays of the state."""

    windows: int
    first_window: int
    first_product: int

    @property
    def centre(self) -> tuple[int, int]:
        """The first and last boundary of the central quarter."""
        low = self.windows // 2 - self.windows // 8
        return low, self.windows - low


_Walk = tuple[int, list[int]]
"""An axis, and the boundaries at which a walk along it turns."""


def axes(windows: int, short_chains: bool) -> list[Axis]:
    """The run's own time axis, then those of the short chains."""
    lengths = [windows, *(round(windows * share) for share in SHORT_PROJECTIONS if short_chains)]
    return [Axis(length, sum(lengths[:i]), sum(lengths[:i]) + 2 * i) for i, length in enumerate(lengths)]


def rows(windows: int, short_chains: bool) -> int:
    """The windows of all the axes."""
    return sum(axis.windows for axis in axes(windows, short_chains))


def _kinds(windows: int, ground_state: bool, short_chains: bool) -> list[list[_Walk]]:
    """The walks of each kind of sweep. The last kind computes the products from nothing.

    The projector crosses its central quarter six times in each sweep. In turn, a sweep also goes out to both ends,
    or does nothing more, or walks the short chains. A fourth kind, for warm-up, visits every window twice.
    """
    if not ground_state:
        return [[(0, [0, windows, 0])], [(0, [windows, 0])]]
    main, *others = axes(windows, short_chains)
    low, high = main.centre
    inner = (0, [low, high] * 3 + [low])
    short_walks = [(index, [0, axis.windows, 0]) for index, axis in enumerate(others, 1)]
    return [
        [(0, [low, high, low, windows, low, high, 0, low])],
        [inner],
        [inner, *short_walks],
        [(0, [low, windows, 0, low]), *short_walks],
        [(0, [windows, low]), (0, [0, low]), *((index, [axis.windows, 0]) for index, axis in enumerate(others, 1))],
    ]


def cycle(ground_state: bool, n_sites: int, warming: bool = False) -> list[int]:
    """The kinds of sweep in turn. A small lattice reaches small errors, so its short chains get more of the time.

    At weak coupling an empty window takes some forty visits to fill. Where sweeps are expensive, warm-up therefore
    spends no more on the centre than on the ends and the short chains.
    """
    if not ground_state:
        return [0]
    return [0, 2] if n_sites <= 64 else [3, 3, 3] if warming else [0, 1, 2]


def _visits(walks: list[_Walk], every: list[Axis], ground_state: bool, live: bool) -> dict[str, NDArray[Any]]:
    steps = [
        (index, *every[index], *(every[index].centre if ground_state else (0, every[0].windows)), start, b > a)
        for index, turns in walks
        for a, b in zip(turns, turns[1:], strict=False)
        for start in range(a, b, 1 if b > a else -1)
    ]
    axis, _, first_window, first_product, low, high, start, upward = np.array(steps).T
    window = start - 1 + upward

    def shares(weights: NDArray[Any]) -> NDArray[Any]:
        return live * weights / max(weights.sum(), 1e-9)

    each = (axis == 0) / np.bincount(first_window + window)[first_window + window]
    measured = [
        shares((axis == index) * (start >= low) * (start <= high)) for index in range(1 + len(SHORT_PROJECTIONS))
    ]
    return {
        "window": np.int32(first_window + window),
        "upward": upward > 0,
        "product": np.int32(first_product + window + 1),
        "follows": np.append(False, axis[1:] == axis[:-1]) & live,
        "measured": measured[0],
        "central": shares(each * (window >= low) * (window < high)),
        "overall": shares(each),
        "short_chains": np.stack(measured[1:]),
    }


def schedules(windows: int, max_windows: int, ground_state: bool, short_chains: bool) -> dict[str, NDArray[Any]]:
    """The fields of a `Schedule`, padded to a length that `max_windows` fixes."""
    kinds = _kinds(windows, ground_state, short_chains)
    live = np.arange(len(kinds)) < len(kinds) - 1
    tables = [
        _visits(w, axes(windows, short_chains), ground_state, x) for w, x in zip(kinds, live.tolist(), strict=True)
    ]
    lengths = np.array([len(table["window"]) for table in tables], np.int32)
    size = (3 if ground_state and not short_chains else 2) * max_windows
    return {"length": lengths, "live": live} | {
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
