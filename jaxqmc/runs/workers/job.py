"""The work of one process, as a stream of messages to the driver."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from jaxqmc import methods
from jaxqmc.models.hubbard import Problem
from jaxqmc.record import Budget, Group

if TYPE_CHECKING:
    from jaxqmc.sampling.contract import Functions

_BLOCK_SECONDS = 0.25
"""The compiled loop returns about this often, so that a run can show its progress and stop promptly."""


@dataclass
class Job:
    """The groups of chains that one process is to advance."""

    method: str
    sampler: methods.Sampler
    problem: Problem
    functions: "Functions"
    budget: Budget
    groups: dict[int, Group]
    """The groups, by their index in the run."""
    run_chains: int
    """The number of chains in the whole run, which sets the size of the bins."""
    interval: float
    """The longest time between snapshots."""


class Progress(NamedTuple):
    """How far one group has come."""

    group: int
    warm: bool
    sweeps: int
    """In warm-up, the sweeps of each chain. After it, those measured by all the group's chains."""
    spent: float


class Snapshot(NamedTuple):
    """Copies of a worker's groups, from which they could continue."""

    groups: dict[int, Group]
    milestone: bool
    """Whether it is time to look at the target errors."""


class WorkerFailure(NamedTuple):
    """A worker has died, or its job has raised an error."""

    groups: list[int]
    cause: str


Message = Progress | Snapshot | WorkerFailure


def work(job: Job, stopping: Callable[[], bool]) -> Iterator[Message]:
    """Advance the groups in turn until the budget is spent or `stopping()`. Ends with a snapshot."""
    from jaxqmc.runs.chains import context
    from jaxqmc.runs.chains.walker import Walker

    methods.SAMPLERS.setdefault(job.method, job.sampler)  # One that only the parent has listed.
    method, budget = methods.named(job.method), job.budget
    with context.sampling(next(iter(job.groups.values())).settings.dtype):
        walkers = {i: Walker(method, job.problem, job.functions, g, job.run_chains) for i, g in job.groups.items()}
        if budget.target_error:
            next(iter(walkers.values())).check_targets(methods.readout(job.method), list(budget.target_error))

        def snapshot(milestone: bool = False) -> Snapshot:
            return Snapshot({index: walker.snapshot() for index, walker in walkers.items()}, milestone)

        blocks = dict.fromkeys(walkers, 1)
        # Early snapshots come sooner, so that a young run has something to report.
        saved, pause = time.monotonic(), min(1.0, job.interval)
        while (active := [i for i, g in job.groups.items() if g.spent(budget) < 1]) and not stopping():
            index = min(active, key=lambda i: _lead(job.groups[i]))
            group = job.groups[index]
            warm, milestone = group.warmup.done, _next_milestone(group.sweeps)
            count = blocks[index]
            if warm and budget.sweeps:
                count = min(count, budget.sweeps + group.sweeps_before - group.sweeps)
            if warm and budget.target_error:
                count = min(count, milestone - group.sweeps)
            done, seconds = walkers[index].advance(count)
            for other in (job.groups[i] for i in active if warm):
                # Groups that share a process share its clock, once they have something to show for it.
                other.seconds += seconds if other.sweeps > other.sweeps_before else 0
            if done:
                left = budget.seconds * (1 - group.spent(budget)) if budget.seconds else math.inf
                blocks[index] = max(1, min(8 * count, int(min(_BLOCK_SECONDS, left) * done / seconds)))
            sweeps = group.sweeps * group.chains if warm else group.warmup.sweeps
            yield Progress(index, warm, sweeps, group.spent(budget))
            reached = bool(budget.target_error) and group.sweeps == milestone
            if reached or time.monotonic() + seconds > saved + pause:
                yield snapshot(reached)
                saved, pause = time.monotonic(), min(2 * pause, job.interval)
        yield snapshot()


def _lead(group: Group) -> tuple[bool, int]:
    """The group that is furthest behind goes next."""
    return group.warmup.done, group.sweeps - group.sweeps_before


def _next_milestone(sweeps: int) -> int:
    """The next of 32, 40, 48, 56, 64, 80, ...: four to each doubling."""
    step = 1 << max(0, sweeps.bit_length() - 3)
    return max(32, (sweeps // step + 1) * step)
