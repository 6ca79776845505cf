"""Carrying a run to the end of its budget: jobs out, snapshots in, checkpoints to disk."""

import copy
import dataclasses
import logging
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxqmc import methods
from jaxqmc.record import Run, Summary
from jaxqmc.results.result import Result
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.runs import resources
from jaxqmc.runs.progress import progress_bar
from jaxqmc.runs.workers import pool
from jaxqmc.runs.workers.job import Job, Message, Progress, Snapshot, WorkerFailure, work
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.storage import hdf5
from jaxqmc.summary import summarise

if TYPE_CHECKING:
    from jaxqmc.sampling.contract import Functions

CHECKPOINT_SECONDS = 30.0
"""The longest time between two checkpoints, which is what a killed job can lose."""
LOG = logging.getLogger("jaxqmc")


@contextmanager
def quiet() -> Iterator[None]:
    """Log no warnings of runs, for a caller that presents them itself."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    LOG.addFilter(is_error)  # Unlike a level, a filter leaves the loggers below this one alone.
    try:
        yield
    finally:
        LOG.removeFilter(is_error)


class RunError(RuntimeError):
    """A run failed for a reason other than its input, such as a full disk or the death of all its workers.

    Args:
        message: What went wrong, and what to do.
        result: What the run had measured.

    Attributes:
        result: What the run had measured, or None if there is nothing.
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class Driver:
    """Advances `run` in place. The caller holds the lock on `path`. So many runs in all are `sharing` the process."""

    def __init__(
        self, run: Run, functions: "Functions", workers: int, path: Path | None, stop: Stop, sharing: int = 1
    ) -> None:
        self._sharing = sharing
        self.run, self.functions, self.workers, self.path, self.stop = run, functions, workers, path, stop
        self.threads = 1
        """The number of threads in each worker."""
        self._summary: Summary | None = None
        self._lost: dict[int, str] = {}
        self._unsaved: set[int] = set()
        self._unsaved_since = self._rested_at = 0.0
        self._on_target = False
        self._looked: set[int] = set()
        self._write_error: OSError | None = None

    def complete(self, progress: bool | None) -> Result:
        """Sample until the budget is met or the run is stopped, and return what has been measured."""
        budget = self.run.budget
        with self.stop, progress_bar(progress, bool(budget.seconds or budget.sweeps)) as show:
            try:
                # Workers overshoot the moment at which a target is met, and may lose it again.
                while self._pending() and not self.stop() and not self.summary().sampled:
                    self._round(show)
            finally:
                self.save()
        if len(self._lost) == len(self.run.groups) and not self.summary().estimates:
            raise RunError(f"every worker died before measuring anything: {next(iter(self._lost.values()))}")
        groups = [dataclasses.replace(group, state={}) for group in self.run.groups]
        result = Result(dataclasses.replace(self.run, groups=groups), self.summary())
        if self._write_error:
            raise RunError(
                f"the result could not be written to {self.path} ({self._write_error.strerror}). "
                "The last checkpoint, if there was one, is intact: make room and resume it",
                result,
            )
        return result

    def summary(self) -> Summary:
        self._summary = self._summary or summarise(self.run)
        return self._summary

    def local_job(self) -> Job:
        """All that is left to do, for this process. Its messages go to `receive`."""
        job = self._job(self._pending())
        return dataclasses.replace(job, groups=copy.deepcopy(job.groups))

    def receive(self, message: Message, show: Callable[[Progress], None]) -> None:
        """Take in what a job reports, and write a checkpoint if one is due."""
        if isinstance(message, Progress):
            show(message)
        elif isinstance(message, WorkerFailure):
            self._handle_failure(message)
        elif isinstance(message, Snapshot):
            for index, group in message.groups.items():
                self.run.groups[index] = group
            self._changed(list(message.groups))
            self._looked |= set(message.groups if message.milestone else ())
            if self._looked and self._looked >= set(self._pending()):
                self._on_target, self._looked = self.summary().sampled, set()
        if self._checkpoint_due():
            self._checkpoint()

    def stopping(self) -> bool:
        return self._on_target or self.stop()

    def save(self) -> None:
        """Write a checkpoint, if the file lacks anything."""
        if self._unsaved or self._write_error:
            self._checkpoint()

    def _pending(self) -> list[int]:
        groups = enumerate(self.run.groups)
        return [i for i, group in groups if i not in self._lost and group.spent(self.run.budget) < 1]

    def _round(self, show: Callable[[Progress], None]) -> None:
        self._on_target, self._looked = False, set()
        with closing(self._messages()) as messages:
            for message in messages:
                self.receive(message, show)

    def _job(self, indices: list[int]) -> Job:
        run, sampler = self.run, methods.sampler(self.run.method)
        groups = {index: dataclasses.replace(run.groups[index], device=resources.device()) for index in indices}
        return Job(run.method, sampler, run.problem, self.functions, run.budget, groups, run.chains, CHECKPOINT_SECONDS)

    def _messages(self) -> Generator[Any, None, None]:
        if self.workers > 1 or self.threads > 1 or resources.cpu_is_barred():
            pending = self._pending()
            count = min(self.workers, len(pending))
            yield from pool.run([self._job(pending[i::count]) for i in range(count)], self.stopping, self.threads)
        else:
            yield from work(self.local_job(), self.stopping)

    def _changed(self, groups: list[int]) -> None:
        if not self._unsaved:
            self._unsaved_since = time.monotonic()
        self._unsaved.update(groups)
        self._summary = None

    def _handle_failure(self, failure: WorkerFailure) -> None:
        self._lost |= dict.fromkeys(failure.groups, failure.cause)
        if not self.stop():
            message = (
                f"A worker died ({failure.cause.splitlines()[-1]}). Its chains are kept up to their last "
                "checkpoint, and resuming the run continues them."
            )
            self.run.incidents.append(RunWarning(WarningKind.WORKER_DIED, message))
            self._changed(failure.groups)

    def _checkpoint_due(self) -> bool:
        """A checkpoint is due once every worker has reported, or the first to do so has waited long enough."""
        now = time.monotonic()
        if not self._unsaved or not self.path or now < self._rested_at:
            return False
        return now > self._unsaved_since + CHECKPOINT_SECONDS / 2 or self._unsaved >= set(self._pending())

    def _checkpoint(self) -> None:
        """A failed write leaves the last checkpoint in place. The run goes on, and tries again."""
        start = time.monotonic()
        if self.path:
            try:
                hdf5.write(self.path, self.run, self.summary())
                self._write_error = None
            except OSError as error:
                if not self._write_error:
                    LOG.error(
                        "Cannot write %s (%s). The run goes on, and will try again.",
                        self.path,
                        error.strerror,
                    )
                self._write_error = error
        # Checkpoints that are slow, with many workers or on a busy disk, take at most a quarter of the time.
        now = time.monotonic()
        self._unsaved, self._rested_at = set(), now + max(CHECKPOINT_SECONDS / 60, 3 * self._sharing * (now - start))
