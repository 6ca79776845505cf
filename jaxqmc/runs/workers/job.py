"""The work of one process, as a stream of messages to the driver."""

import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from jaxqmc import methods
from jaxqmc.models.problem import Problem
from jaxqmc.record import Budget, Group

if TYPE_CHECKING:
    from jaxqmc.runs.chains.walker import Walker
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
    with _sampling(job):
        pacer = _Pacer(job)
        while pacer.active() and not stopping():
            walker, count = pacer.next()
            yield from pacer.record(*walker.advance(count))
        yield pacer.snapshot()


def work_together(jobs: Sequence[Job], stopping: Callable[[int], bool]) -> Generator[tuple[int, Message], None, None]:
    """Like `work`, for jobs of one method and precision that advance at the same time, and share that time equally.

    Each message comes with the index of its job, which is also what `stopping` takes.
    """
    from jaxqmc.runs.chains.batch import Batch

    with _sampling(jobs[0]):
        going, batch = {index: _Pacer(job, batched=True) for index, job in enumerate(jobs)}, Batch()
        while True:
            for index in [index for index, pacer in going.items() if not pacer.active() or stopping(index)]:
                yield index, going.pop(index).snapshot()
            if not going:
                return
            walkers, counts = zip(*(pacer.next() for pacer in going.values()), strict=True)
            done, seconds = batch.advance(walkers, counts)
            # The turn lasted as long as its longest part. Pacing a job by its own part would leave it ever more idle.
            for index, pacer in going.items():
                yield from ((index, message) for message in pacer.record(max(done), seconds, 1 / len(going)))


def _sampling(job: Job) -> AbstractContextManager[None]:
    from jaxqmc.runs.chains import context

    methods.SAMPLERS.setdefault(job.method, job.sampler)  # One that only the parent has listed.
    return context.sampling(next(iter(job.groups.values())).settings.dtype)


class _Pacer:
    """Decides which group of a job goes next and for how many sweeps, and when it is time for a snapshot."""

    def __init__(self, job: Job, batched: bool = False) -> None:
        from jaxqmc.runs.chains.walker import Walker

        method, self._job = methods.named(job.method), job
        self._walkers = {
            i: Walker(method, job.problem, job.functions, g, job.run_chains) for i, g in job.groups.items()
        }
        for walker in self._walkers.values() if batched else ():
            walker.held = method.shared
        if targets := list(job.budget.target_error):
            next(iter(self._walkers.values())).check_targets(methods.readout(job.method), targets)
        self._blocks = dict.fromkeys(self._walkers, 1)
        # Early snapshots come sooner, so that a young run has something to report.
        self._saved, self._pause = time.monotonic(), min(1.0, job.interval)

    def active(self) -> list[int]:
        return [index for index, group in self._job.groups.items() if group.spent(self._job.budget) < 1]

    def next(self) -> tuple["Walker", int]:
        """The walker whose turn it is, and the sweeps that it is to try. Pass what came of that to `record`."""
        groups, budget = self._job.groups, self._job.budget
        index = min(self.active(), key=lambda i: _lead(groups[i]))
        group, count = groups[index], self._blocks[index]
        warm, milestone = group.warmup.done, _next_milestone(group.sweeps)
        if warm and budget.sweeps:
            count = min(count, budget.sweeps + group.sweeps_before - group.sweeps)
        if warm and budget.target_error:
            count = min(count, milestone - group.sweeps)
        self._turn = index, count, warm, milestone, self.active()
        return self._walkers[index], count

    def record(self, done: int, seconds: float, share: float = 1.0) -> Iterator[Message]:
        """Account for a turn that made `done` valid sweeps. The job is charged this `share` of its `seconds`."""
        job, budget, (index, count, warm, milestone, active) = self._job, self._job.budget, self._turn
        group = job.groups[index]
        for other in (job.groups[i] for i in active if warm):
            # Groups that share a process share its clock, once they have something to show for it.
            other.seconds += share * seconds if other.sweeps > other.sweeps_before else 0
        if done:
            left = budget.seconds * (1 - group.spent(budget)) / share if budget.seconds else math.inf
            self._blocks[index] = max(1, min(8 * max(count, done), int(min(_BLOCK_SECONDS, left) * done / seconds)))
        sweeps = group.sweeps * group.chains if warm else group.warmup.sweeps
        yield Progress(index, warm, sweeps, group.spent(budget))
        reached = bool(budget.target_error) and group.sweeps == milestone
        if reached or time.monotonic() + seconds > self._saved + self._pause:
            yield self.snapshot(reached)
            self._saved, self._pause = time.monotonic(), min(2 * self._pause, job.interval)

    def snapshot(self, milestone: bool = False) -> Snapshot:
        return Snapshot({index: walker.snapshot() for index, walker in self._walkers.items()}, milestone)


def _lead(group: Group) -> tuple[bool, int]:
    """The group that is furthest behind goes next."""
    return group.warmup.done, group.sweeps - group.sweeps_before


def _next_milestone(sweeps: int) -> int:
    """The next of 32, 40, 48, 56, 64, 80, ...: four to each doubling."""
    step = 1 << max(0, sweeps.bit_length() - 3)
    return max(32, (sweeps // step + 1) * step)
