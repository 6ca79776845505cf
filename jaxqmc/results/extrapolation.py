"""The limit of infinite projection, from runs that differ in their projection alone."""

from collections.abc import Iterable

import numpy as np

from jaxqmc.projection import bias
from jaxqmc.record import differences
from jaxqmc.results import queries
from jaxqmc.results.result import Result
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.errors import InputError


def extrapolate(results: Result | Iterable[Result], name: str) -> Estimate:
    """Extrapolate a ground-state observable to infinite projection time.

    Fits y(Θ) = y∞ + A exp(−(κΘ)^γ) to runs that differ only in the projection Θ. Each run also has chains with half and
    a quarter of its projection, so one run can be enough.

    Args:
        results: One or more ground-state runs of one model.
        name: A scalar observable, such as "s_af_z".

    Returns:
        The estimate of y∞. Its error covers the noise and the uncertainty of the decay rate.

    Raises:
        InputError: If the runs are not projector runs of one model, if one is given twice, if the observable is an
            array, or if fewer than three lengths have measured it.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> run = jaxqmc.simulate(model, projection=30.0, sweeps=400, workers=1, chains=1)
        >>> limit = jaxqmc.extrapolate(run, "energy")
        >>> exact = jaxqmc.simulate(model, projection=30.0, method="exact")["energy"].mean
        >>> abs(limit.mean - exact) < 4 * limit.error < 0.05
        True
    """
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
    series = bias.ProjectionSeries(*np.transpose(points))
    if (distinct := len(np.unique(series.lengths))) < 3:
        raise InputError(f"extrapolating {name} needs three lengths or more, and these runs give {distinct}")
    return bias.limit(max((run.problem for run in runs), key=lambda problem: problem.time), series)
