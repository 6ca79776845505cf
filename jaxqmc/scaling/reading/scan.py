"""What a set of runs scans, and whether the runs belong in one fit."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxqmc.results.formatting import SET
from jaxqmc.scaling.reading.sources import Run
from jaxqmc.support.errors import InputError, one_of

_CONTROLS = ("U", "beta", "t_down", "t_up")


def scanned(runs: Sequence[Run], x: str | None, has_bias: Sequence[bool]) -> tuple[str, list[float]]:
    """The name and the values of x. Nothing else may vary, but beta and the projection may follow the size.

    Among the runs of a size that all estimate their bias, the projection is free.
    """
    for run in runs:
        if (run.settings["beta"] is None) != (runs[0].settings["beta"] is None):
            raise InputError(f"{runs[0].place} and {run.place} mix a ground state with a finite temperature")
    by_size = defaultdict(list)
    for run in runs:
        by_size[run.settings["size"]].append(run)
    keys = {name.removeprefix(SET): name for run in runs for name in run.settings if name.startswith(SET)}
    controls = [*_CONTROLS, *keys.values()]
    keys |= {name: name for name in _CONTROLS}
    for name in ("lattice", "cell", "boundary"):
        _require_equal(runs, name, "a fit needs runs of one lattice")
    if x is None:
        varying = [name for name, key in keys.items() if any(_differing(g, key) for g in by_size.values())]
        if len(varying) != 1:
            found = " and ".join(varying) or "none"
            raise InputError(f"one of {', '.join(keys)} must vary among the runs of a size; here: {found}")
        x = varying[0]
    keys["temperature"] = "beta"
    x = one_of("x", x.removeprefix(SET) if isinstance(x, str) else x, keys)
    remedy = f"a fit against {x} needs runs that differ only in size and {x}"
    for name in (name for name in controls if name != keys[x]):
        for group in by_size.values() if name == "beta" else [list(runs)]:
            _require_equal(group, name, remedy)
    for size in {run.settings["size"]: None for run, known in zip(runs, has_bias, strict=True) if not known}:
        _require_equal(by_size[size], "projection", f"{remedy}, unless all of a size have an estimate of their bias")
    for run in runs:
        if run.settings.get(keys[x]) is None:
            raise InputError(f"{run.place} {'is a ground state, which ' * (keys[x] == 'beta')}has no {x}")
    values = np.array([run.settings[keys[x]] for run in runs])
    return x, (1 / values if x == "temperature" else values).tolist()


def _differing(runs: Sequence[Run], name: str) -> Run | None:
    return next((run for run in runs if run.settings.get(name) != runs[0].settings.get(name)), None)


def _require_equal(runs: Sequence[Run], name: str, remedy: str) -> None:
    if other := _differing(runs, name):
        raise InputError(
            f"{runs[0].place} and {other.place} differ in {name.removeprefix(SET)} "
            f"({runs[0].settings.get(name)} and {other.settings.get(name)}): {remedy}"
        )


def linear_sizes(runs: Sequence[Run]) -> list[int]:
    """The length of the first side. All lattices must have one shape."""
    shapes = []
    for run in runs:
        sides = run.settings["size"].split("x")
        if not all(side.isdecimal() and int(side) for side in sides):
            raise InputError(f"{run.place}: the size must look like 8 or 4x3, not {run.settings['size']!r}")
        shapes.append([int(side) for side in sides])
        if {side / shapes[-1][0] for side in shapes[-1]} != {side / shapes[0][0] for side in shapes[0]}:
            raise InputError(f"{runs[0].place} and {run.place} differ in aspect ratio, and so in F")
    return [shape[0] for shape in shapes]
