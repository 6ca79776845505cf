"""Settings of LCT-AUX with which several problems on one lattice share a compiled program."""

from collections.abc import Sequence
from dataclasses import replace

from jaxqmc.lctaux.settings import Settings, initial
from jaxqmc.models.problem import Problem
from jaxqmc.sampling.settings import Fixed
from jaxqmc.support.errors import InputError

_MOST_PADDING = 4
"""Room for more windows than a run has costs it a little time in each sweep, and saves it a compilation."""


def covering(problems: Sequence[Problem], fixed: Fixed) -> Settings:
    """Settings for the first of the problems, with the windows and the slots of whichever needs the most."""
    if min(x.model.U for x in problems) < 0 < max(x.model.U for x in problems):
        raise InputError("the range of U must keep to one sign: prepare the attractive and the repulsive part in turn")
    windows = max(initial(problem, fixed).windows for problem in problems)
    return together([initial(problem, {**fixed, "windows": windows}) for problem in problems])[0]


def together(each: Sequence[Settings]) -> list[Settings]:
    """The settings for several problems on one lattice, widened to arrays of the same shapes."""
    shapes = {name: max(getattr(x, name) for x in each) for name in ("max_windows", "capacity", "measured_slots")}
    shapes["measures_in_float32"] = all(x.measures_in_float32 for x in each)
    return [replace(settings, **shapes) for settings in each]


def sharing_code(each: Sequence[Settings]) -> list[Settings]:
    """Widen the settings to a few common shapes. No `max_windows` grows by more than the factor `_MOST_PADDING`."""
    shared: dict[Settings, Settings] = {}
    left = set(each)
    while left:
        longest = max(left, key=lambda x: (x.max_windows, x.measures_in_float32))
        alike = [x for x in left if x.measures_in_float32 == longest.measures_in_float32]
        alike = [x for x in alike if _MOST_PADDING * x.max_windows >= longest.max_windows]
        shared |= dict(zip(alike, together(alike), strict=True))
        left -= set(alike)
    return [shared[settings] for settings in each]
