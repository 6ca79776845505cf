"""How far a point has come, and carrying it on."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from jaxqmc.errors import InputError
from jaxqmc.runs import Result, is_locked, load, methods, planning, resources, simulate
from jaxqmc.runs.record import Run
from jaxqmc.runs.summary import summarise
from jaxqmc.studies.grid import Point


class Status(NamedTuple):
    """One point of a study."""

    path: Path
    state: str
    """One of "new", "queued", "running", "unfinished", "finished" or "failed"."""
    result: Result | None = None
    """What its file holds so far."""
    cause: str = ""
    """Why it failed, or where to look if its Slurm job ended early."""


def inspect(point: Point) -> Status:
    """Whether the point's file meets the budget that the study asks for now."""
    locked = is_locked(point.path)
    if not point.path.exists():
        return Status(point.path, "running" if locked else "new")
    try:
        result = load(point.path)
        run = Run(point.problem, point.method, [point.seed])
        request = planning.Request(run, None, point.chains, point.warmup, point.dtype, point.options)
        request.check_same(result._run, point.path)
    except InputError as error:
        return Status(point.path, "failed", cause=str(error))
    state = "running" if locked else "finished" if _meets_budget(result._run, point) else "unfinished"
    return Status(point.path, state, result)


def _meets_budget(run: Run, point: Point) -> bool:
    groups = [dataclasses.replace(group, seconds_before=0.0, sweeps_before=0) for group in run.groups]
    if (point.entropy or run.entropy) and "entropy" not in run.extras:
        return False
    budget = point.budget.main_share(point.problem, point.entropy)
    if budget.target_error:
        return summarise(dataclasses.replace(run, budget=budget, groups=groups)).finished
    return all(group.spent(budget) >= 1 for group in groups)


def check_resources(point: Point) -> None:
    """Refuse a point that cannot run on this machine."""
    if point.method != methods.EXACT:
        sampler = methods.named(point.method)
        settings = sampler.settings(point.problem, point.options | {"dtype": point.dtype})
        try:
            workers = planning.checked_workers(point.workers)
            resources.plan(sampler, point.problem, settings, workers, point.chains)
        except InputError as error:
            raise InputError(f"{point.path.stem}: {error}") from None


def advance(point: Point, wall_time: float | None, progress: bool | None) -> Result:
    """Start the point, or continue its file up to the budget."""
    return simulate(
        point.problem.model,
        beta=point.problem.beta,
        projection=point.problem.projection,
        method=point.method,
        seconds=point.budget.seconds,
        sweeps=point.budget.sweeps,
        target_error=point.budget.target_error or None,
        wall_time=wall_time,
        seed=point.seed,
        workers=point.workers,
        chains=point.chains,
        warmup=point.warmup,
        dtype=point.dtype,
        entropy=point.entropy,
        out=point.path,
        resume=True,
        progress=progress,
        **point.options,
    )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}") from None


def failures(statuses: list[Status]) -> str:
    """A report of the points that failed, or nothing if none did."""
    lines = [f"{status.path.stem}: {status.cause}" for status in statuses if status.state == "failed"]
    heading = f"{len(lines)} of {len(statuses)} points failed; the others are kept:"
    return "\n  ".join([heading, *lines]) if lines else ""
