"""Scaling data from this package's runs: result files, `Result`s, or the CSV of `jaxqmc report`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxqmc.observables.catalogue import describe
from jaxqmc.scaling.data import Data, Floats, check_points
from jaxqmc.scaling.reading.repeats import merge_repeats
from jaxqmc.scaling.reading.scan import linear_sizes, scanned
from jaxqmc.scaling.reading.sources import Run, read_source
from jaxqmc.support.errors import InputError, whole


def read_runs(
    sources: Iterable[Any],
    observables: str | Sequence[str] = "m2",
    *,
    x: str | None = None,
    replicas: int = 256,
    seed: int = 0,
) -> list[Data]:
    """One `Data` for each observable, from result files, `Result`s or CSV reports.

    `x` is U, beta, temperature, t_up, t_down or a parameter of the lattice; by default, the one that varies
    among runs of one size. Runs that differ only in their seed become one point.
    Runs that have bins give `replicas` resamplings of them, the same for all observables. So does a report, for a
    Binder ratio and its second moment.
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
    x, values = scanned(runs, x, np.isfinite(biases).all(axis=0))
    sizes = linear_sizes(runs)
    for name, y, error in zip(names, means, errors, strict=True):
        check_points(np.column_stack([sizes, values, y, error]), [f"{run.place} ({name})" for run in runs])
    draws = None
    known = [run.correlation for run in runs if np.isfinite(run.correlation)]
    if known or any(run.result is not None for run in runs):
        usual = float(np.median(known or 0.0))
        noise = np.stack([_noise(run, names, replicas, int(rng.integers(2**31)), usual) for run in runs], axis=-1)
        draws = means[:, None] + errors[:, None] * noise
    warnings = [warning for run in runs for warning in run.warnings]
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


def _noise(run: Run, names: Sequence[str], replicas: int, seed: int, usual: float) -> Floats:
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
