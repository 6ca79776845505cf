"""Scaling data from this package's runs: result files, `Result`s, or the CSV of `jaxqmc report`."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxqmc.observables.catalogue import describe
from jaxqmc.results.formatting import SET
from jaxqmc.scaling.data import Data, check_points
from jaxqmc.scaling.reading.repeats import merge_repeats
from jaxqmc.scaling.reading.sources import RunPoint, read_source
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, one_of, whole

_CONTROLS = ("U", "beta", "t_down", "t_up")
"""These settings of a run can be x, as can the temperature and the parameters of the lattice."""
_SPIN = ("m2", "s_af_z", "m4", "binder", "correlation_ratio")
_CHARGE = ("m2_cdw", "s_cdw", "m4_cdw", "binder_cdw", "correlation_ratio_cdw")
"""Reversing the sign of U exchanges these with the observables of the spin."""


def read_runs(
    sources: Iterable[Any],
    observables: str | Sequence[str] = "m2",
    *,
    x: str | None = None,
    replicas: int = 256,
    seed: int = 0,
) -> list[Data]:
    """Collect this package's runs into data for a scaling fit.

    The runs must differ only in size and x, except that β or the projection may follow the size, and that runs with an
    estimate of their bias may differ in their projection. Runs that differ only in their seed become one point. L is
    the length of the lattice's first side.

    Args:
        sources: `Result`s, paths of result files, or paths of the CSV that `jaxqmc report --csv` writes, in any mix.
        observables: The name of a scalar observable, or a list of them.
        x: "U", "beta", "temperature", "t_up", "t_down", "mu", "field", "trap", "density" or a parameter of the
            lattice. By default it is the one that varies among the runs of a size.
        replicas: How often to resample each run's bins for the bootstrap. All observables are resampled together,
            which keeps their correlation. A CSV has no bins, but gives the correlation of a Binder ratio with its
            second moment if those two are the observables.
        seed: Seed of the resampling.

    Returns:
        A list with one `Data` for each observable. It carries the runs' warnings and estimated biases.

    Raises:
        InputError: If a source cannot be read, if it lacks an observable or a positive error for it, or if the runs do
            not belong in one fit.

    Example:
        >>> from pathlib import Path
        >>> from jaxqmc import scaling
        >>> _ = Path("runs.csv").write_text(
        ...     '''lattice,size,boundary,U,t_up,t_down,beta,projection,m2,m2_error
        ...     square,4,periodic,4,1,0.15,6,,0.080,0.001
        ...     square,4,periodic,4,1,0.15,8,,0.110,0.001
        ...     square,6,periodic,4,1,0.15,6,,0.060,0.001
        ...     square,6,periodic,4,1,0.15,8,,0.105,0.001'''
        ... )
        >>> scaling.read_runs(["runs.csv"], "m2", x="temperature")
        [Data(m2 against temperature, 4 points, L = 4, 6)]
    """
    names = [observables] if isinstance(observables, str) else list(observables)
    sources = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not sources or not names:
        raise InputError("give at least one run and one observable")
    replicas = whole("replicas", replicas, 2)
    rng = np.random.default_rng(whole("seed", seed, 0))
    runs = [run for index, source in enumerate(sources) for run in read_source(source, index, names)]
    runs = merge_repeats(runs, names)
    means, errors, biases = np.transpose([[(e.mean, e.error, e.bias) for e in run.estimates] for run in runs])
    x, values = _control_parameter(runs, x, np.isfinite(biases).all(axis=0))
    sizes = _linear_sizes(runs)
    for name, y, error in zip(names, means, errors, strict=True):
        check_points(np.column_stack([sizes, values, y, error]), [f"{run.place} ({name})" for run in runs])
    draws = None
    known = [run.correlation for run in runs if np.isfinite(run.correlation)]
    if known or any(run.result is not None for run in runs):
        usual = float(np.median(known or 0.0))
        noise = np.stack([_noise(run, names, replicas, int(rng.integers(2**31)), usual) for run in runs], axis=-1)
        draws = means[:, None] + errors[:, None] * noise
    warnings = [warning for run in runs for warning in run.warnings] + _other_order(runs, names)
    return [
        Data(
            sizes,
            values,
            means[index],
            errors[index],
            name=name,
            x_name=x,
            dimensionless=describe(name).dimensionless,
            replicas=None if draws is None else draws[index],
            warnings=warnings,
            bias=biases[index],
        )
        for index, name in enumerate(names)
    ]


def _other_order(runs: Sequence[RunPoint], names: Sequence[str]) -> list[str]:
    """A warning if the observables are those of the order that the opposite sign of U brings."""
    for sign, word, wanted, other in ((-1, "charge", _CHARGE, _SPIN), (1, "spin", _SPIN, _CHARGE)):
        if all(sign * run.settings["U"] > 0 for run in runs) and set(names) <= set(other):
            instead = " and ".join(wanted[other.index(name)] for name in names)
            return [f"this sign of U gives {word} order: fit {instead} in place of {' and '.join(names)}"]
    return []


def _noise(run: RunPoint, names: Sequence[str], replicas: int, seed: int, usual: float) -> Floats:
    """(observables, replicas), in units of the errors. A run's bins give the shape and the correlations.

    A row of a report that does not tell its correlation has the `usual` one.
    """
    if run.result is None:
        noise = np.random.default_rng(seed).standard_normal((len(names), replicas))
        if correlation := run.correlation if np.isfinite(run.correlation) else usual:
            noise[1] = correlation * noise[0] + np.sqrt(1 - correlation**2) * noise[1]
        return noise
    draws = run.result.resample(list(names), replicas, seed)
    return np.array([(draws[name] - draws[name].mean()) / draws[name].std() for name in names])


def _control_parameter(runs: Sequence[RunPoint], x: str | None, has_bias: Sequence[bool]) -> tuple[str, list[float]]:
    """The name and the values of x. Nothing else may vary, but beta and the projection may follow the size.

    Among the runs of a size that all estimate their bias, the projection is free.
    """
    for run in runs:
        if (run.settings["beta"] is None) != (runs[0].settings["beta"] is None):
            raise InputError(f"{runs[0].place} and {run.place} mix a ground state with a finite temperature")
    by_size = defaultdict(list)
    for run in runs:
        by_size[run.settings["size"]].append(run)
    # Runs at one density may each have found another μ.
    terms = ["target_density" if all(run.settings["target_density"] for run in runs) else "mu", "field", "trap"]
    keys = {name.removeprefix("target_"): name for name in terms if any(run.settings[name] for run in runs)}
    keys |= {name.removeprefix(SET): name for run in runs for name in run.settings if name.startswith(SET)}
    controls = [*_CONTROLS, *terms, *keys.values()]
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


def _differing(runs: Sequence[RunPoint], name: str) -> RunPoint | None:
    return next((run for run in runs if run.settings.get(name) != runs[0].settings.get(name)), None)


def _require_equal(runs: Sequence[RunPoint], name: str, remedy: str) -> None:
    if other := _differing(runs, name):
        raise InputError(
            f"{runs[0].place} and {other.place} differ in {name.removeprefix(SET)} "
            f"({runs[0].settings.get(name)} and {other.settings.get(name)}): {remedy}"
        )


def _linear_sizes(runs: Sequence[RunPoint]) -> list[int]:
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
