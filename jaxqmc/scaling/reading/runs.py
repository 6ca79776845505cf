"""Scaling data from this package's runs: result files, `Result`s, or the CSV of `jaxqmc report`."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.observables.catalogue import describe
from jaxqmc.results import Result, load
from jaxqmc.results.storage import HDF5_SIGNATURE
from jaxqmc.scaling.data import Data, Floats, check_points
from jaxqmc.scaling.reading.tables import find_column
from jaxqmc.scaling.reading.text_table import read_text_table
from jaxqmc.support.errors import InputError, one_of, whole
from jaxqmc.support.files import PathLike

CONTROLS = ("U", "beta", "temperature", "t_down")
_NUMERIC = ("U", "t_up", "t_down", "beta", "projection")
_LABELS = ("lattice", "size", "boundary")


@dataclass(frozen=True)
class _Run:
    place: str
    settings: dict[str, Any]
    means: Sequence[float]
    errors: Sequence[float]
    replicas: Sequence[Floats] | None = None
    warnings: Sequence[str] = ()


def read_runs(
    sources: Iterable[Any],
    observables: str | Sequence[str] = "m2",
    *,
    x: str | None = None,
    replicas: int = 256,
    seed: int = 0,
) -> list[Data]:
    """One `Data` for each observable, from result files, `Result`s or CSV reports.

    `x` is U, beta, temperature or t_down; by default, the one that varies among runs of one size.
    Runs that have bins give `replicas` resamplings of them, the same for all observables.
    """
    names = [observables] if isinstance(observables, str) else list(observables)
    sources = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not sources or not names:
        raise InputError("give at least one run and one observable")
    replicas = whole("replicas", replicas, 2)
    rng = np.random.default_rng(whole("seed", seed, 0))
    runs: list[_Run] = []
    for index, source in enumerate(sources):
        if isinstance(source, str | os.PathLike) and not _is_result_file(source):
            runs += _report_rows(source, names)
        else:
            runs.append(_result(source, index, names, replicas, int(rng.integers(2**31))))
    _refuse_repeats(runs)
    x = _control(runs, x)
    sizes = _linear_sizes(runs)
    values = [1 / run.settings["beta"] if x == "temperature" else run.settings[x] for run in runs]
    warnings = [f"{run.place}: {warning}" for run in runs for warning in run.warnings]
    data = []
    for index, name in enumerate(names):
        rows = np.column_stack([sizes, values, *zip(*((r.means[index], r.errors[index]) for r in runs), strict=True)])
        check_points(rows, [f"{run.place} ({name})" for run in runs])
        resampled = None
        if any(run.replicas is not None for run in runs):
            gaussian = rng.normal(rows[:, 2], rows[:, 3], (replicas, len(runs))).T
            columns = [gaussian[i] if r.replicas is None else r.replicas[index] for i, r in enumerate(runs)]
            resampled = np.column_stack(columns)
        options: dict[str, Any] = {"dimensionless": describe(name).dimensionless, "warnings": warnings}
        data.append(Data(*rows.T, name=name, x_name=x, replicas=resampled, **options))
    return data


def holds_runs(path: PathLike, encoding: str | None = None) -> bool:
    """Whether a file is a result or a report, rather than a plain table."""
    if _is_result_file(path):
        return True
    header = {title.lower() for title in read_text_table(path, encoding).header or ()}
    return {name.lower() for name in _LABELS + _NUMERIC} <= header


def _is_result_file(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _result(source: Any, index: int, names: Sequence[str], replicas: int, seed: int) -> _Run:
    is_path = isinstance(source, str | os.PathLike)
    place, result = (str(source), load(source)) if is_path else (f"run {index}", source)
    if not isinstance(result, Result):
        raise InputError(f"expected a path or a jaxqmc.Result, not {source!r}")
    try:
        estimates = [result[name] for name in names]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    for name, estimate in zip(names, estimates, strict=True):
        if np.ndim(estimate.mean):
            raise InputError(f"{name} is an array: a fit needs a scalar observable")
        if not estimate.error > 0:
            raise InputError(f"{place}: {name} has the error {estimate.error}, but a fit needs a positive one")
    means, errors = [float(e.mean) for e in estimates], [float(e.error) for e in estimates]
    draws = result.resample(list(names), replicas, seed)
    # The bins give the shape and the correlations; the run's own error gives the width.
    resampled = [
        mean + error * (draws[name] - draws[name].mean()) / draws[name].std()
        for name, mean, error in zip(names, means, errors, strict=True)
    ]
    return _Run(place, result.problem.to_dict(), means, errors, resampled, result.warnings)


def _report_rows(path: PathLike, names: Sequence[str]) -> list[_Run]:
    table = read_text_table(path)
    columns = {name: find_column(table, name) for name in _LABELS + _NUMERIC}
    wanted = [*names, *(f"{name}_error" for name in names)]
    runs = []
    for row in table.rows:
        given = [name for name in _NUMERIC if row.cells[columns[name]] or name not in ("beta", "projection")]
        labels = given + wanted
        values = table.numbers([find_column(table, label) for label in labels], labels, [row])[0]
        settings: dict[str, Any] = {name: row.cells[columns[name]].lower() for name in _LABELS}
        settings |= dict.fromkeys(_NUMERIC) | dict(zip(given, values, strict=False))
        if not all(map(math.isfinite, values[: len(given)])) or settings["beta"] == 0:
            raise InputError(f"{table.place(row)}: {', '.join(given)} must be finite, and beta positive")
        runs.append(_Run(table.place(row), settings, values[len(given) : -len(names)], values[-len(names) :]))
    return runs


def _refuse_repeats(runs: Sequence[_Run]) -> None:
    seen: dict[str, _Run] = {}
    for run in runs:
        if (first := seen.setdefault(repr((run.settings, run.means)), run)) is not run:
            raise InputError(f"{first.place} and {run.place} are the same run: give it once")


def _control(runs: Sequence[_Run], x: str | None) -> str:
    """The parameter that is scanned. The rest must not vary, but beta and projection may follow L."""
    for run in runs:
        if "bonds" in run.settings or np.ndim(run.settings["t_up"]) + np.ndim(run.settings["t_down"]):
            raise InputError(f"{run.place} has its own graph or hoppings: give its L and x in a table instead")
    by_size = defaultdict(list)
    for run in runs:
        by_size[run.settings["size"]].append(run)
    scanned = [name for name in ("U", "beta", "t_down") if any(_differing(g, name) for g in by_size.values())]
    if x is None and len(scanned) != 1:
        found = " and ".join(scanned) or "none"
        raise InputError(f"one of U, beta and t_down must vary among the runs of a size; here: {found}")
    x = scanned[0] if x is None else one_of("x", x, CONTROLS)
    stored = "beta" if x == "temperature" else x
    for name in ("lattice", "boundary", *_NUMERIC):
        for group in by_size.values() if name in ("beta", "projection") else [list(runs)]:
            if name != stored and (other := _differing(group, name)):
                raise InputError(
                    f"{group[0].place} and {other.place} differ in {name} ({group[0].settings[name]} and "
                    f"{other.settings[name]}): a fit against {x} needs runs that differ only in size and {x}"
                )
    for run in runs:
        if run.settings[stored] is None:
            raise InputError(f"{run.place} is a ground state, which has no {x}")
        if (run.settings["beta"] is None) != (runs[0].settings["beta"] is None):
            raise InputError(f"{runs[0].place} and {run.place} mix a ground state with a finite temperature")
    return x


def _differing(runs: Sequence[_Run], name: str) -> _Run | None:
    return next((run for run in runs if run.settings[name] != runs[0].settings[name]), None)


def _linear_sizes(runs: Sequence[_Run]) -> list[int]:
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
