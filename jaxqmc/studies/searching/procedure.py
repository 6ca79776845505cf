"""Run every size at some points, read off the crossings, and add a point where they are expected."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from jaxqmc.derivatives.labels import label
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.runs import RunError
from jaxqmc.runs.driver import quiet
from jaxqmc.studies import local
from jaxqmc.studies.points import Status, failures
from jaxqmc.studies.replicas import joined
from jaxqmc.studies.searching.curve import Curve
from jaxqmc.studies.searching.line import Line
from jaxqmc.studies.searching.outcome import Search
from jaxqmc.studies.searching.steps import Crossing, Pair, Reading, next_point
from jaxqmc.support.errors import InputError, one_of, positive, whole

STEPS = 8


def run(
    keys: Mapping[str, Any],
    observable: str | None,
    steps: int,
    tolerance: float | None,
    progress: bool | None,
    announce: Callable[[Status], None] = lambda _: None,
) -> Search:
    """All that it knows is in the study's files, so a search that is started again takes the steps it would have."""
    line, steps, start = Line.of(keys), whole("steps", steps, 0), time.monotonic()
    tolerance = None if tolerance is None else positive("tolerance", tolerance)
    name, points = _observable(line, observable), line.begun()
    statuses: list[Status] = []
    done: list[float] = []
    wanted = list(points)
    while wanted:
        study, parts = line.study(wanted), []
        if study.wall_time:
            study = dataclasses.replace(study, wall_time=study.wall_time + start - time.monotonic())
        with quiet():
            for status in local.run(study, progress):
                announce(status)
                parts.append(status)
        if report := failures(new := joined(parts)):
            raise RunError(report)
        if any(status.state != "finished" for status in new):
            break
        statuses, done = statuses + new, sorted(done + wanted)
        readings = _readings(line, name, statuses)
        following = next_point(readings, done, tolerance)
        wanted = [following] if following is not None and len(done) < len(line.starts) + steps else []
    if not done:
        readings, following = [Reading(Crossing(sizes), None) for sizes in pairwise(line.sizes)], None
    warnings = [f"Sizes {x.crossing.sizes[0]} and {x.crossing.sizes[1]} {x.doubt}." for x in readings if x.doubt]
    if wanted:
        warnings.append("The search has not finished. Start it again to go on.")
    elif following is not None:
        warnings.append(f"The search has not converged in {steps} steps. Allow more, or give each run a larger budget.")
    results = {status.path.stem: status.result for status in statuses if status.result}
    used = (name, label(name, "beta" if line.parameter == "temperature" else line.parameter))
    for stem, result in results.items():
        warnings += [f"{stem}: {x.message}" for x in result.warning_details if any(map(x.concerns, used))]
    crossings = [reading.crossing for reading in readings]
    return Search(line.parameter, name, done, crossings, warnings, not wanted, list(results.values()))


def _observable(line: Line, name: str | None) -> str:
    """By default the Binder ratio of the order that the sign of U brings."""
    couplings = [point.request.problem.model.U for point in line.study(line.starts).points]
    if min(couplings) < 0 < max(couplings):
        raise InputError("the range of U must not hold both signs, which order in different channels")
    name = name or ("binder_cdw" if min(couplings) < 0 else "binder")
    return one_of("dimensionless observable", name, [x.name for x in CATALOGUE.values() if x.dimensionless])


def _readings(line: Line, name: str, statuses: list[Status]) -> list[Reading]:
    low, high, curves = line.starts[0], line.starts[-1], {}
    results = [status.result for status in statuses if status.result]
    for size in line.sizes:
        data = [x for run in results if run.problem.model.lattice.shape[0] == size for x in line.data(run, name)]
        if not any(datum.order == 0 for datum in data):
            raise InputError(f"size {size} has no finite {name} in this range")
        curves[size] = Curve(sorted(data), high - low)
    return [Pair((a, b), (curves[a], curves[b])).read(low, high) for a, b in pairwise(line.sizes)]
