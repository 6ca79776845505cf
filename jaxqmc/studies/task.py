"""What one Slurm job does."""

import glob
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import psutil

from jaxqmc.results import load, queries
from jaxqmc.runs import RunError, resources
from jaxqmc.studies.grid import Point
from jaxqmc.studies.points import advance, inspect


@dataclass
class Task:
    """Advance one point for the time of one job, and requeue the job if the point is not finished by then.

    All the progress is in the point's file, so a requeued job simply runs the same task again.

    Attributes:
        point: The point to run.
        seconds: How long the job may work, counted from the start of its process.
        workers: The number of workers, if the point runs on the CPU and does not set its own.
    """

    point: Point
    seconds: float
    workers: int | None = None

    def __call__(self) -> None:
        import submitit

        # submitit ignores SIGTERM, and on Slurm's warning of the time limit it requeues the job without saving.
        warning = signal.Signals[f"SIG{submitit.JobEnvironment.USR_SIG}"]
        warned = False

        def stop_and_save(*_: object) -> None:
            nonlocal warned
            warned = True
            signal.raise_signal(signal.SIGTERM)

        before = _work_done(self.point.path)
        previous = signal.signal(signal.SIGTERM, _exit_on_signal), signal.signal(warning, stop_and_save)
        try:
            left = psutil.Process().create_time() + self.seconds - time.time()
            result = advance(self.point, wall_time=max(left, 1e-3), workers=self._workers(), progress=False)
            print(result, flush=True)
        except SystemExit:
            if not warned:  # The job was cancelled.
                raise
        finally:
            signal.signal(warning, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, previous[0])
        if inspect(self.point).state != "finished":
            if _work_done(self.point.path) == before:
                raise RunError("the job ended before its first sweep: raise the time of [slurm]")
            # submitit's own handler of the warning requeues the job.
            signal.signal(warning, previous[1])
            signal.raise_signal(warning)

    def _workers(self) -> int | None:
        """Choose the number of workers. Only on the node is it known whether the job has an accelerator."""
        options = self.point.request.options
        with resources.using(options.device, options.workers):
            return options.workers or (self.workers if resources.device() == "cpu" else None)

    def checkpoint(self) -> Any:
        """submitit calls this to learn what the requeued job is to do."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def _exit_on_signal(*_: object) -> NoReturn:
    """Exit on SIGTERM. During a run this is called only once the run has saved its state."""
    raise SystemExit(128 + signal.SIGTERM)


def _work_done(path: Path) -> int:
    """Count the sweeps of the run and of its auxiliary runs, whose folders are named after its file."""
    paths = [path, *path.parent.glob(f"{glob.escape(path.name)}.*/*.h5")]
    return sum(queries.work_done(load(each)) for each in paths if each.exists())
