"""Running a study on this machine.

The points run one after another, each on all the workers. On an accelerator those on one lattice run at the same time.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxqmc.runs import batches
from jaxqmc.runs.driver import LOG
from jaxqmc.runs.progress import titled
from jaxqmc.studies import slurm
from jaxqmc.studies.grid import Point, Study
from jaxqmc.studies.points import Status, advance, check_resources, inspect, make_folder, sharing_code
from jaxqmc.support.files import is_locked

_DUE = ("new", "unfinished")


def run(study: Study, progress: bool | None) -> Iterator[Status]:
    """Run the new and unfinished points, and yield the status of every point in turn.

    A point that fails, or that another job is writing, does not hold up the others.
    """
    start = time.monotonic()

    def left() -> float | None:
        return None if study.wall_time is None else max(0, start + study.wall_time - time.monotonic())

    before = slurm.survey(study)
    due = [point for point, status in zip(study.points, before, strict=True) if status.state in _DUE]
    for point in due:
        check_resources(point)
    make_folder(study.out)
    # The finished points count too, so that a study that was interrupted gives what an unbroken one would.
    points = sharing_code(study.points) if due else study.points
    batch_of = {x.path: batch for batch in batches.batches([(x.request, x.path) for x in due]) for x in batch}
    tried: set[Path] = set()
    for number, (point, status) in enumerate(zip(points, before, strict=True), 1):
        if point.path in batch_of and point.path not in tried and left() != 0:
            _attempt_together(batch_of[point.path], left(), progress)
            tried |= {member.path for member in batch_of[point.path]}
        if status.state == "running" or point.path in tried:
            status = inspect(point)
        if status.state in _DUE and left() != 0:
            with titled(f"run {number} of {len(points)}"):
                status = _attempt(point, left(), progress)
        yield status


def _attempt_together(batch: Sequence[batches.Member], wall_time: float | None, progress: bool | None) -> None:
    try:
        batches.sample_together(batch, wall_time, progress)
    except Exception as error:
        LOG.warning("A batch of %d points has stopped (%s), so they go on one by one.", len(batch), error)


def _attempt(point: Point, wall_time: float | None, progress: bool | None) -> Status:
    try:
        result = advance(point, wall_time=wall_time, progress=progress)
    except Exception as error:
        if is_locked(point.path):
            return inspect(point)
        return Status(point.path, "failed", cause=str(error) or type(error).__name__)
    return Status(point.path, "finished" if result.finished else "unfinished", result)
