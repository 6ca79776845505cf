"""Running a study on this machine. The points run one after another, each on all the workers."""

import time
from collections.abc import Iterator

from jaxqmc.studies import slurm
from jaxqmc.studies.grid import Point, Study
from jaxqmc.studies.points import Status, advance, check_resources, inspect, make_folder
from jaxqmc.support.files import is_locked


def run(study: Study, progress: bool | None) -> Iterator[Status]:
    """Run the new and unfinished points, and yield the status of every point in turn.

    A point that fails, or that another job is writing, does not hold up the others.
    """
    start = time.monotonic()
    before = slurm.survey(study)
    for point, status in zip(study.points, before, strict=True):
        if status.state in ("new", "unfinished"):
            check_resources(point)
    make_folder(study.out)
    for point, status in zip(study.points, before, strict=True):
        if status.state == "running":
            status = inspect(point)
        left = None if study.wall_time is None else start + study.wall_time - time.monotonic()
        if status.state in ("new", "unfinished") and (left is None or left > 0):
            status = _attempt(point, left, progress)
        yield status


def _attempt(point: Point, wall_time: float | None, progress: bool | None) -> Status:
    try:
        result = advance(point, wall_time=wall_time, progress=progress)
    except Exception as error:
        if is_locked(point.path):
            return inspect(point)
        return Status(point.path, "failed", cause=str(error) or type(error).__name__)
    return Status(point.path, "finished" if result.finished else "unfinished", result)
