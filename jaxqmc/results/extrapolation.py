"""The limit of infinite projection, from runs that differ in their projection alone."""

import logging
import math
from collections.abc import Iterable

import numpy as np

from jaxqmc.observables.one_body import described
from jaxqmc.projection import bias
from jaxqmc.record import differences, shared_operators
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
        The estimate of y∞. Its error covers the noise and the uncertainty of the decay rate. If the runs are so
        far from the limit that they only bound it, a warning is logged, and the error is as large as the correction.
        If the model does not fit them, a warning is logged too, and the value is that of the longest run.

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
    limit, warnings = with_warnings(results, name)
    for warning in warnings:
        logging.getLogger("jaxqmc").warning("%s", warning)
    return limit


def with_warnings(results: Result | Iterable[Result], name: str) -> tuple[Estimate, list[str]]:
    """What `extrapolate` returns, and what it logs."""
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
    shared_operators([run.problem for run in runs])  # This refuses one name for two matrices.
    series = bias.ProjectionSeries(*np.transpose(points))
    if (distinct := len(np.unique(series.lengths))) < 3:
        raise InputError(f"extrapolating {name} needs three lengths or more, and these runs give {distinct}")
    longest = max(runs, key=lambda run: run.problem.time)
    (limit, fits), own = bias.limit(longest.problem, series), longest[name]
    if not fits:
        before = series.means[series.lengths == np.unique(series.lengths)[-2]].mean()
        warning = (
            f"{name} does not settle as a single decay does, so it cannot be extrapolated. The value is that "
            f"at {longest.problem.time:g}, and its error is the change from the length before. Add longer runs."
        )
        return Estimate(own.mean, max(own.error, abs(own.mean - before))), [warning]
    if described(longest.problem, name).dynamic and own.mean - own.bias > limit.mean:
        # The decay of the run's own correlation shows more of what a susceptibility lacks than its series does.
        limit = Estimate(own.mean - own.bias, np.fmax(limit.error, math.hypot(own.error, own.bias - own.bias_low)))
    correction = limit.mean - own.mean
    if abs(correction) <= max(own.error, np.ptp(series.means) / 2):
        return limit, []
    warning = (
        f"The projection is too short to extrapolate {name}: it is {own} at {longest.problem.time:g} and still "
        f"{'rising' if correction > 0 else 'falling'} fast. That bounds the limit, which may lie beyond the error bar. "
        "Add runs with several times the projection."
    )
    return Estimate(limit.mean, max(limit.error, abs(correction))), [warning]
