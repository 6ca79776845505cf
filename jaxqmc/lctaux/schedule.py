"""The order in which a sweep visits the windows, and where it measures."""

import numpy as np

from jaxqmc.lctaux.types import Schedule

_ROUND_TRIPS = 1
"""Extra round trips through the projector's central quarter, on the way up and again on the way down."""


def _turning_points(windows: int, ground_state: bool) -> tuple[list[int], int, int]:
    """The boundaries at which a sweep turns, and the first and last that it measures at."""
    if not ground_state:
        return [0, windows, 0], 0, windows
    low, high = windows // 2 - windows // 8, windows // 2 + windows // 8
    return [0, *[high, low] * _ROUND_TRIPS, windows, *[low, high] * _ROUND_TRIPS, 0], low, high


def schedule(windows: int, max_windows: int, ground_state: bool) -> Schedule:
    """Up the time axis and down again. The projector lingers in the central quarter, where it measures.

    The arrays are padded to the length that `max_windows` would need.
    """
    turns, low, high = _turning_points(windows, ground_state)
    legs = [np.arange(a, b, 1 if b > a else -1) for a, b in zip(turns, turns[1:], strict=False)]
    start = np.concatenate(legs)
    upward = np.append(start[1:], 0) > start
    window = np.where(upward, start, start - 1)
    measured = (start >= low) & (start <= high)
    outer = np.abs(start - windows // 2) == windows // 4
    share = 1 / np.bincount(window)[window]
    central = share * (window >= low) * (window < high)
    contrast = outer / outer.sum() - measured / measured.sum() if ground_state else np.zeros(len(start))
    columns = (
        window.astype(np.int32),
        upward,
        upward != np.roll(upward, -1),
        measured / measured.sum(),
        central / central.sum(),
        share / windows,
        contrast,
    )
    padding = np.abs(np.diff(_turning_points(max_windows, ground_state)[0])).sum() - len(start)
    return Schedule(np.int32(len(start)), *(np.pad(column, (0, padding)) for column in columns))  # type: ignore[arg-type]
