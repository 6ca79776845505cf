"""Sampling several runs on one lattice at the same time on an accelerator, each into its own file."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxqmc import methods
from jaxqmc.models.hubbard import energy_bound
from jaxqmc.record import Run
from jaxqmc.results.result import Result
from jaxqmc.runs import driver, resources
from jaxqmc.runs.api import stored_run
from jaxqmc.runs.planning import Request, SamplingRequest
from jaxqmc.runs.progress import progress_bar
from jaxqmc.runs.workers.job import Progress, work_together
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.summary import summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError

_MOST_RUNS = 16
"""A batch holds at most so many runs, so that each has enough chains, and a killed job loses little of any."""


class Member(NamedTuple):
    """A run that is to be started in a file, or continued from it."""

    request: SamplingRequest
    path: Path


def batches(runs: Sequence[tuple[Request, Path]]) -> list[list[Member]]:
    """Sort those of the runs that will be on an accelerator into batches of two or more, each of similar costs."""
    alike: dict[str, list[Member]] = {}
    for request, path in runs:
        options = request.options
        with resources.using(options.device, options.workers):
            if isinstance(request, SamplingRequest) and resources.accelerators() and not request.run().searching:
                alike.setdefault(request.kind(), []).append(Member(request, path))
    found = []
    for members in alike.values():
        members.sort(key=lambda member: _cost(member.request))
        chains = members[0].request.options.chains
        size = max(1, min(_MOST_RUNS, _room(members) // (chains or 1)))
        count = math.ceil(len(members) / size)
        found += [members[i * len(members) // count : (i + 1) * len(members) // count] for i in range(count)]
    return [batch for batch in found if len(batch) > 1]


def sample_together(batch: Sequence[Member], wall_time: float | None, progress: bool | None) -> None:
    """Carry the chains of these runs to the end of their budgets. Each is charged an equal share of the time.

    A run that cannot take part, such as one whose file is in use, is left as it is. So is what follows the sampling,
    such as the entropy. `simulate` with `resume` then does the rest.
    """
    options, stop = batch[0].request.options, Stop(wall_time)
    with resources.using(options.device, options.workers), ExitStack() as locks:
        drivers = _drivers(batch, locks, stop)
        if not drivers:
            return
        jobs = [x.local_job() for x in drivers]
        messages = work_together(jobs, lambda index: drivers[index].stopping())
        with stop, progress_bar(progress, bool(options.seconds or options.sweeps)) as show, closing(messages):
            try:
                for index, message in messages:
                    drivers[index].receive(
                        message._replace(group=index) if isinstance(message, Progress) else message, show
                    )
            finally:
                for each in drivers:
                    each.save()
        for each in (x for x in drivers if x.summary().finished):
            for warning in each.summary().warnings:
                driver.LOG.warning("%s", warning.message)
        stop.deliver(Result(drivers[0].run, drivers[0].summary()))


def _cost(request: Request) -> float:
    """Roughly in proportion to the time of a sweep. In a batch, every run waits for the slowest."""
    return request.problem.time * (abs(request.problem.model.U) + energy_bound(request.problem.model))


def _room(members: Sequence[Member]) -> int:
    """The number of chains that the devices would get by default, for the largest of these runs."""
    return min(replace(x.request, options=replace(x.request.options, chains=None)).plan()[1] for x in members)


def _drivers(batch: Sequence[Member], locks: ExitStack, stop: Stop) -> list[driver.Driver]:
    """A driver for each run that can take part. Its file stays locked until `locks` closes."""
    devices = len(resources.accelerators())
    chains = max(1, _room(batch) // len(batch) // devices) * devices
    runs: dict[Path, Run] = {}
    for request, path in batch:
        with suppress(InputError):
            locks.enter_context(files.locked(path))
            options = replace(request.options, resume=True, overwrite=False)
            run = stored_run(replace(request, options=options), path)
            runs[path] = run or replace(request, options=replace(options, chains=options.chains or chains)).started()[0]
    dtype = "float32" if resources.device() == "tpu" else batch[0].request.options.dtype
    runs = {path: run for path, run in runs.items() if _can_join(run, dtype)}
    if new := [run.groups[0] for run in runs.values() if not run.groups[0].state]:
        method = methods.named(batch[0].request.method)
        for group, settings in zip(new, method.together([group.settings for group in new]), strict=True):
            group.settings = settings
    return [driver.Driver(run, {}, 1, path, stop, len(runs)) for path, run in runs.items()]


def _can_join(run: Run, dtype: str) -> bool:
    """Whether the run has more to measure, and a single group of chains in this precision from which it can go on."""
    group, *others = run.groups
    resumable = group.state or not group.warmup.sweeps + group.sweeps
    return bool(not others and group.settings.dtype == dtype and resumable) and not summarise(run).sampled
