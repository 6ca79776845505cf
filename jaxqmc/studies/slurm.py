"""Submitting a study as Slurm job arrays through submitit, with one task for each run."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

from jaxqmc.runs import RunError
from jaxqmc.studies.grid import Point, Study
from jaxqmc.studies.points import Status, inspect, make_folder
from jaxqmc.studies.sbatch import Allocation, allocation, clusters
from jaxqmc.studies.task import Task
from jaxqmc.support import files
from jaxqmc.support.errors import InputError

_ARRAY_SIZE = 1000
"""A job array has at most this many tasks, to stay within Slurm's default limit of 1001."""


def submit(study: Study) -> list[Status]:
    """Queue every new or unfinished point that no other job has, and return the status of all the points."""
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
                _job_file(point).with_suffix(".clusters").write_text(clusters(study), "utf-8")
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
    """Return the file that holds the id of the point's last job."""
    return point.path.parent / "slurm" / f"{point.path.stem}.job"


def _last_job(study: Study, point: Point) -> tuple[str, str]:
    """Return the id of the point's last job, and the clusters it was sent to. If unknown, they are the study's."""
    recorded = _job_file(point).with_suffix(".clusters")
    return _job_file(point).read_text(), recorded.read_text("utf-8") if recorded.exists() else clusters(study)


def survey(study: Study) -> list[Status]:
    """Return the status of every point, from its file and from Slurm's queue."""
    jobs = {p.path: _last_job(study, p) for p in study.points if _job_file(p).exists()}
    # The queue is read first: a job that ends in between is then seen in its file.
    live = {where: _live_jobs(where) for where in {where for _, where in jobs.values()}}
    statuses = []
    for point in study.points:
        status = inspect(point)
        if status.state in ("new", "unfinished") and point.path in jobs:
            job, where = jobs[point.path]
            if job in live[where]:
                status = status._replace(state="queued")
            elif not (status.result and status.result.finished):
                log = study.out / "slurm" / f"{job}_0_log.out"
                status = status._replace(cause=f"its last job ended early: see {log}")
        statuses.append(status)
    return statuses


def _live_jobs(where: str) -> set[str]:
    """Return the ids of the user's jobs that are queued or running on these clusters, or on the local one if none.

    This asks squeue, which works on every cluster. submitit would ask sacct, which needs Slurm's accounting.
    """
    if not shutil.which("squeue"):
        return set()
    command = ["squeue", "--me", "--all", "--array", "--noheader", "--format=%i"]
    command += [f"--clusters={where}"] if where else []
    # These variables would hide jobs, or show those of another cluster.
    plain = {name: x for name, x in os.environ.items() if not name.startswith("SQUEUE_") and name != "SLURM_CLUSTERS"}
    answer = subprocess.run(command, capture_output=True, text=True, env=plain)
    if answer.returncode:
        raise RunError(f"cannot tell which points are queued, since squeue failed: {answer.stderr.strip()}")
    return set(answer.stdout.split())
