"""A study as Slurm job arrays, one task a run, through submitit."""

import shutil
import subprocess
from pathlib import Path
from typing import Any

from jaxqmc.runs import RunError
from jaxqmc.studies.grid import Point, Study
from jaxqmc.studies.points import Status, inspect, make_folder
from jaxqmc.studies.sbatch import Allocation, allocation
from jaxqmc.studies.task import Task
from jaxqmc.support import files
from jaxqmc.support.errors import InputError

_ARRAY_SIZE = 1000
"""Slurm's default limit is 1001."""


def submit(study: Study) -> list[Status]:
    """Queue every point that is neither finished nor in the hands of another job."""
    wanted = allocation(study)
    executor = _executor(study.out / "slurm", wanted)
    make_folder(study.out / "slurm")
    with files.locked(study.out / "slurm" / "submission"):
        statuses = survey(study)
        waiting = [i for i, status in enumerate(statuses) if status.state in ("new", "unfinished")]
        for start in range(0, len(waiting), _ARRAY_SIZE):
            batch = waiting[start : start + _ARRAY_SIZE]
            points = [study.points[index] for index in batch]
            for index, point, job in zip(batch, points, _send(executor, points, wanted), strict=True):
                _job_file(point).write_text(job.job_id)
                statuses[index] = statuses[index]._replace(state="queued", cause="")
    return statuses


def _executor(folder: Path, wanted: Allocation) -> Any:
    try:
        import submitit
    except ImportError:
        raise InputError("Slurm needs submitit: install jaxqmc with its extra, 'jaxqmc[slurm]'") from None
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("there is no Slurm here (sbatch was not found): run on this machine with --local")
    executor = submitit.SlurmExecutor(folder, max_num_timeout=wanted.requeues)
    executor.update_parameters(**wanted.parameters)
    return executor


def _send(executor: Any, points: list[Point], wanted: Allocation) -> list[Any]:
    from submitit.core.utils import FailedJobError

    tasks = [Task(point, wanted.seconds, wanted.workers) for point in points]
    try:
        return executor.submit_array(tasks)
    except FailedJobError as error:
        raise RunError(f"Slurm refused the jobs: {str(error).strip()}") from None


def _job_file(point: Point) -> Path:
    return point.path.parent / "slurm" / f"{point.path.stem}.job"


def survey(study: Study) -> list[Status]:
    """The state of every point, from its file and from the queue."""
    jobs = {p.path: _job_file(p).read_text() for p in study.points if _job_file(p).exists()}
    # The queue is read first: a job that ends in between is then seen in its file.
    live = _live_jobs() if jobs else set()
    statuses = []
    for point in study.points:
        status = inspect(point)
        if status.state in ("new", "unfinished") and (job := jobs.get(point.path)):
            if job in live:
                status = status._replace(state="queued")
            elif not (status.result and status.result.finished):
                log = study.out / "slurm" / f"{job}_0_log.out"
                status = status._replace(cause=f"its last job ended early: see {log}")
        statuses.append(status)
    return statuses


def _live_jobs() -> set[str]:
    """squeue works on every cluster, whereas the sacct that submitit asks needs accounting."""
    if not shutil.which("squeue"):
        return set()
    command = ["squeue", "--me", "--all", "--array", "--noheader", "--format=%i"]
    answer = subprocess.run(command, capture_output=True, text=True)
    if answer.returncode:
        raise RunError(f"cannot tell which points are queued, since squeue failed: {answer.stderr.strip()}")
    return set(answer.stdout.split())
