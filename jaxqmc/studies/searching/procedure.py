"""Run every size at some points, read off the crossings, and add a point where they are expected."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.runs import RunError
from jaxqmc.runs.driver import quiet
from jaxqmc.studies import local
from jaxqmc.studies.points import Status, failures
from jaxqmc.studies.replicas import joined
from jaxqmc.studies.searching.gaussian_process import GaussianProcess
from jaxqmc.studies.searching.line import Line
from jaxqmc.studies.searching.outcome import Search, SearchCrossing
from jaxqmc.studies.searching.steps import Assessment, Pair, next_point
from jaxqmc.support.errors import InputError, one_of, positive, whole

STEPS = 8
"""By default a search adds at most this many points."""


def run(
    keys: Mapping[str, Any],
    observable: str | None,
    steps: int,
    tolerance: float | None,
    progress: bool | None,
    announce: Callable[[str], None] = lambda _: None,
) -> Search:
    """Carry out `jaxqmc.search`, and call `announce` with a line about each run.

    The state of a search is in the study's files, so one that is interrupted and started again takes the same steps.
    """
    line, steps, start = Line.of(keys), whole("steps", steps, 0), time.monotonic()
    tolerance = None if tolerance is None else positive("tolerance", tolerance)
    name, points = _observable(line, observable), line.existing_points()
    statuses: list[Status] = []
    done: list[float] = []
    wanted = list(points)
    while wanted:
        study, parts = line.study(wanted), []
        if study.wall_time:
            study = dataclasses.replace(study, wall_time=study.wall_time + start - time.monotonic())
        with quiet():
            for status in local.run(study, progress):
                announce(f"{line.place(status)}: {status.state}")
                parts.append(status)
        if report := failures(new := joined(parts)):
            raise RunError(report)
        if any(status.state != "finished" for status in new):
            break
        statuses, done = statuses + new, sorted(done + wanted)
        assessments = _assessments(line, name, statuses)
        following = next_point(assessments, done, tolerance)
        wanted = [following] if following is not None and len(done) < len(line.starts) + steps else []
    if not done:
        assessments, following = [Assessment(SearchCrossing(sizes), None) for sizes in pairwise(line.sizes)], None
    warnings = [f"Sizes {x.crossing.sizes[0]} and {x.crossing.sizes[1]} {x.warning}." for x in assessments if x.warning]
    if wanted:
        warnings.append("The search has not finished. Start it again to go on.")
    elif following is not None:
        warnings.append(f"The search has not converged in {steps} steps. Allow more, or give each run a larger budget.")
    results = {line.place(status): status.result for status in statuses if status.result}
    used = (name, line.derivative_of(name))
    for place, result in results.items():
        warnings += [f"{place}: {x.message}" for x in result.warning_details if any(map(x.concerns, used))]
    crossings = [assessment.crossing for assessment in assessments]
    return Search(line.parameter, name, done, crossings, warnings, not wanted, list(results.values()))


def _observable(line: Line, name: str | None) -> str:
    """By default the Binder ratio of the order that the sign of U brings."""
    couplings = [point.request.problem.model.U for point in line.study(line.starts).points]
    if min(couplings) < 0 < max(couplings):
        raise InputError("the range of U must not hold both signs, which order in different channels")
    name = name or ("binder_cdw" if min(couplings) < 0 else "binder")
    return one_of("dimensionless observable", name, [x.name for x in CATALOGUE.values() if x.dimensionless])


def _assessments(line: Line, name: str, statuses: list[Status]) -> list[Assessment]:
    low, high, curves = line.starts[0], line.starts[-1], {}
    results = [status.result for status in statuses if status.result]
    for size in line.sizes:
        runs = [run for run in results if run.problem.model.lattice.shape[0] == size]
        data = [observation for run in runs for observation in line.observations(run, name)]
        if not any(observation.order == 0 for observation in data):
            raise InputError(f"size {size} has no finite {name} in this range")
        curves[size] = GaussianProcess(sorted(data), high - low)
    return [Pair((a, b), (curves[a], curves[b])).assess(low, high) for a, b in pairwise(line.sizes)]
