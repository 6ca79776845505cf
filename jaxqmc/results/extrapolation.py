"""The limit of infinite projection, from runs that differ in their projection alone."""

import math
from collections.abc import Iterable

import numpy as np

from jaxqmc.projection import bias
from jaxqmc.projection.decay import Decay
from jaxqmc.record import differences
from jaxqmc.results import queries
from jaxqmc.results.result import Result
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.errors import InputError

_LENGTHS = 4
"""Only the longest are fitted, since one decay cannot describe the fast start as well."""


def extrapolate(results: Result | Iterable[Result], name: str) -> Estimate:
    """A scalar observable at infinite projection. Its error covers the noise and the unknown rate of the approach."""
    runs = [results] if isinstance(results, Result) else list(results)
    if not runs or not all(isinstance(run, Result) and run.problem.ground_state and run.sweeps for run in runs):
        raise InputError("extrapolation needs projector runs that have measured something")
    streams = [stream for run in runs for stream in queries.streams(run)]
    if len(set(streams)) < len(streams):
        raise InputError("the same random stream occurs twice among the runs: give each run once")
    points: list[tuple[float, ...]] = []
    for run in runs:
        if found := differences(*(queries.without_times(x) | {"projection": None} for x in (run, runs[0]))):
            raise InputError(f"the runs must differ in their projection alone, but {found}")
        if np.ndim(run[name].mean):
            raise InputError(f"{name} is an array: extrapolation needs a scalar observable")
        points += zip(*queries.by_projection(run, name), strict=True)
    lengths, means, errors = np.transpose(points)
    if len(distinct := np.unique(lengths)) < 3:
        raise InputError(f"extrapolating {name} needs three lengths or more, and these runs give {len(distinct)}")
    kept = lengths >= distinct[-_LENGTHS:][0]
    lengths, means, errors = lengths[kept], means[kept], errors[kept]
    rates = bias.expected_rates(max((run.problem for run in runs), key=lambda problem: problem.time))
    misfit = Decay(lengths, means, errors, rates).chi2 / len(lengths)
    return Estimate(*Decay(lengths, means, errors * math.sqrt(max(1, misfit)), rates).limit())
