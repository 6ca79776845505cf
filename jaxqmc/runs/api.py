"""Starting and continuing runs."""

import dataclasses
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from jaxqmc import methods
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.record import Budget, Run
from jaxqmc.results import Result, load
from jaxqmc.runs import planning, projection, resources
from jaxqmc.runs.auxiliary import with_entropy
from jaxqmc.runs.driver import LOG, Driver, RunError
from jaxqmc.runs.options import RESUMING, Options, declared, taking
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.storage import hdf5
from jaxqmc.summary import Summary, summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError


@taking(*declared(Options))
def simulate(model: Hubbard, **options: Any) -> Result:
    """Simulate `model` at inverse temperature `beta`, or in its ground state with `projection`.

    Further keywords are the method's own settings, which warm-up otherwise chooses.
    """
    chosen = Options.checked(options)
    stop = Stop(chosen.wall_time)
    request = planning.Request.of(model, chosen)
    if chosen.resume and (chosen.overwrite or chosen.out is None):
        raise InputError("resume continues the file named by out, and excludes overwrite")
    path = None if chosen.out is None else files.as_path(chosen.out)
    with files.locked(path) if path else nullcontext():
        if path and path.exists() and chosen.resume:
            run, summary = _read_to_continue(path, chosen)
            request.check_same(Result(run, summary), path)
            if request.solves_again(Result(run, summary)):
                return _solve(request, path)
            if run.method == methods.EXACT:
                return Result(run, summary)
            for group in run.groups:
                group.seconds_before, group.sweeps_before = 0.0, 0
            run.entropy |= chosen.entropy
            return _continue(path, run, summary.finished, request.run().budget, chosen, stop)
        if path and path.exists() and not chosen.overwrite:
            raise InputError(f"{path} exists: resume it, choose another name, or ask to overwrite it")
        if chosen.method == methods.EXACT:
            return _solve(request, path)
        with resources.using(chosen.device, chosen.workers):
            run, count = request.started()
            return _start(Driver(run, chosen.functions or {}, count, path, stop), chosen)


@taking(*RESUMING)
def resume(path: files.PathLike, **options: Any) -> Result:
    """Finish the run in `path`, or extend it by `seconds` or `sweeps` more, or to a `target_error`.

    A run with `functions` needs them again, since a file holds no code.
    """
    if unknown := options.keys() - set(RESUMING):
        raise TypeError(f"resume() got an unexpected keyword argument {min(unknown)!r}")
    chosen = Options.checked(options)
    stop, budget = Stop(chosen.wall_time), chosen.given_budget()
    path = files.as_path(path)
    if not path.exists():
        raise InputError(f"cannot resume {path}: there is no such file")
    with files.locked(path):
        run, summary = _read_to_continue(path, chosen)
        if run.method == methods.EXACT:
            return Result(run, summary)
        if budget:
            budget = budget.main_share(run.problem, run.entropy)
            for group in run.groups:
                group.seconds_before, group.sweeps_before = group.seconds, group.sweeps
        return _continue(path, run, summary.finished and not budget, budget or run.budget, chosen, stop)


def _solve(request: planning.Request, path: Path | None) -> Result:
    run = request.solved()
    if path:
        hdf5.write(path, run, summarise(run))
    return Result(run)


def _read_to_continue(path: Path, options: Options) -> tuple[Run, Summary]:
    run, summary = hdf5.read(path, states=True)
    if (given := sorted(options.functions or {})) != run.functions:
        raise InputError(
            f"{path} was run with the functions {run.functions}, not {given}: "
            "resume it from Python, with the same functions="
        )
    return run, summary


def _start(driver: Driver, options: Options) -> Result:
    """Leave a file to resume from the start, but replace an old one only once the new run is under way."""
    path = driver.path
    created = path is not None and not path.exists()
    if path and created:
        try:
            hdf5.write(path, driver.run, driver.summary())
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None
    try:
        return _finish(driver, options)
    except Exception:
        if path and created and not any(group.sweeps for group in driver.run.groups):
            path.unlink(missing_ok=True)
        raise


def _continue(path: Path, stored: Run, finished: bool, budget: Budget, options: Options, stop: Stop) -> Result:
    run = dataclasses.replace(stored, budget=budget)
    if (summary := summarise(run)).sampled:
        if budget != stored.budget or finished != summary.finished:
            hdf5.write(path, run, summary)
        again = partial(simulate, workers=options.workers, device=options.device, progress=options.progress)
        return with_entropy(load(path), path, stop, again)
    run = dataclasses.replace(run, incidents=[], extras={})
    if any(group.warmup.sweeps + group.sweeps and not group.state for group in run.groups):
        raise InputError(f"{path} holds a saved or merged result without its chains: resume the original files")
    with resources.using(planning.device_to_continue(run, options), options.workers):
        workers = planning.workers_to_continue(run, options.workers)
        return _finish(Driver(run, options.functions or {}, workers, path, stop), options)


def _finish(driver: Driver, options: Options) -> Result:
    again = partial(simulate, workers=driver.workers, progress=options.progress)
    if driver.run.searching:
        if not projection.choose(driver.run, driver.path, driver.stop, again):
            return Result(driver.run)
        driver = Driver(driver.run, driver.functions, driver.workers, driver.path, driver.stop)
    driver.threads = resources.threads(driver.run.problem, options.workers, driver.workers)
    result = driver.complete(options.progress)
    result = with_entropy(result, driver.path, driver.stop, again)
    for warning in result.warnings:
        LOG.warning("%s", warning)
    driver.stop.deliver(result)
    return result
