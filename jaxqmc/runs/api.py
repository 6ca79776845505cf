"""Starting and continuing runs."""

import dataclasses
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from jaxqmc import entropy
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.record import Budget, Run, Summary
from jaxqmc.results import Result, load
from jaxqmc.results.result import record_of
from jaxqmc.runs import density, planning, projection, resources
from jaxqmc.runs.driver import LOG, Driver, RunError
from jaxqmc.runs.entropy import with_entropy
from jaxqmc.runs.options import RESUMING, ModelOptions, Options, declared, taking
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.sampling.settings import Settings
from jaxqmc.storage import hdf5
from jaxqmc.summary import summarise
from jaxqmc.support import files
from jaxqmc.support.errors import InputError


@taking(*declared(Options))
def simulate(model: Hubbard, **options: Any) -> Result:
    """Simulate a model at a finite temperature or in its ground state.

    Give one of `beta`, `temperature` and `projection`. The run compiles the sampler, warms up and tunes the chains, and
    then measures until its budget of `seconds`, `sweeps` or `target_error` is met.

    Args:
        model: The `Hubbard` model.
        **options: The method's own settings, such as `gamma` or `windows`. Warm-up chooses those that are left out.
            docs/reference/lctaux.md lists them.

    Returns:
        The estimate of each observable, with any warnings. Those are also logged.

    Raises:
        InputError: If an option is invalid, the method cannot treat the model, or the run would not fit in memory.
        RunError: If every worker dies, or the file cannot be written.
        Interrupted: On Ctrl-C. Its `result` holds what had been measured.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> energy = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1)["energy"]
        >>> exact = jaxqmc.simulate(model, beta=2.0, method="exact")["energy"]
        >>> abs(energy.mean - exact.mean) < 4 * energy.error < 0.05
        True
    """
    if misplaced := options.keys() & declared(ModelOptions).keys():
        raise InputError(f"{min(misplaced)} describes the model: give it to jaxqmc.Hubbard or to the lattice")
    return simulate_beside(None, model, **options)


def simulate_beside(beside: Settings | None, model: Hubbard, **options: Any) -> Result:
    """`simulate`, if possible with the compiled code of a run on the same lattice that has the settings `beside`."""
    chosen = Options.checked(options)
    stop, request = Stop(chosen.wall_time), dataclasses.replace(planning.Request.of(model, chosen), beside=beside)
    if chosen.resume and (chosen.overwrite or chosen.out is None):
        raise InputError("resume continues the file named by out, and excludes overwrite")
    path = None if chosen.out is None else files.as_path(chosen.out)
    with files.locked(path) if path else nullcontext():
        stored = _stored(request, path)
        if isinstance(request, planning.ExactRequest):
            return stored if stored and not request.supersedes(stored) else _solve(request, path)
        if path and stored:
            return _continue(path, _from_its_start(stored, chosen), stored.finished, request.run().budget, chosen, stop)
        with resources.using(chosen.device, chosen.workers):
            run, workers = request.started()
            return _start(Driver(run, chosen.functions or {}, workers, path, stop), chosen)


@taking(*RESUMING)
def resume(path: files.PathLike, **options: Any) -> Result:
    """Finish the run in a file, or extend it by more `seconds` or `sweeps`, or to a `target_error`.

    The chains go on exactly as if they had never stopped. A run with `functions` needs them again, since a file holds
    no code.

    Args:
        path: A file written through `out=`. It is updated in place.

    Returns:
        The result of the whole run. An exact result is returned as it is.

    Raises:
        InputError: If the file is missing, damaged or in use, or if it is a saved or merged result without its chains.
        RunError: If every worker dies, or the file cannot be written.
        Interrupted: On Ctrl-C. Its `result` holds what had been measured.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> _ = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1, out="ring.h5")
        >>> jaxqmc.resume("ring.h5", sweeps=100).sweeps
        300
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
        if not run.groups:
            return Result(run, summary)
        if budget:
            budget = entropy.main_share(budget, run.problem) if run.entropy else budget
            for group in run.groups:
                group.seconds_before, group.sweeps_before = group.seconds, group.sweeps
        return _continue(path, run, summary.finished and not budget, budget or run.budget, chosen, stop)


def stored_run(request: planning.SamplingRequest, path: Path) -> Run | None:
    """The run in `path`, ready to go on to the request's budget. None if there is no such file."""
    if not (stored := _stored(request, path)):
        return None
    run = _from_its_start(stored, request.options)
    return dataclasses.replace(run, budget=request.run().budget, incidents=[], extras={})


def _from_its_start(stored: Result, options: Options) -> Run:
    """The record of a run whose next budget counts all that it has measured."""
    run, _ = record_of(stored)
    for group in run.groups:
        group.seconds_before, group.sweeps_before = 0.0, 0
    run.entropy |= options.entropy
    return run


def _stored(request: planning.Request, path: Path | None) -> Result | None:
    """What `path` holds, if the request is to continue it. An existing file is refused unless it may be replaced."""
    if not path or not path.exists() or request.options.overwrite:
        return None
    if not request.options.resume:
        raise InputError(f"{path} exists: resume it, choose another name, or ask to overwrite it")
    stored = Result(*_read_to_continue(path, request.options))
    request.check_same(stored, path)
    return stored


def _solve(request: planning.ExactRequest, path: Path | None) -> Result:
    result = Result(request.solved())
    if path:
        hdf5.write(path, *record_of(result))
    return result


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
    """Carry a stored run on to this budget. `finished` is what its file says."""
    run = dataclasses.replace(stored, budget=budget)
    if (summary := summarise(run)).sampled:
        if budget != stored.budget or finished != summary.finished:
            hdf5.write(path, run, summary)
        again = partial(simulate_beside, workers=options.workers, device=options.device, progress=options.progress)
        return with_entropy(load(path), path, stop, again)
    run = dataclasses.replace(run, incidents=[], extras={})
    if any(group.warmup.sweeps + group.sweeps and not group.state for group in run.groups):
        raise InputError(f"{path} holds a saved or merged result without its chains: resume the original files")
    with resources.using(planning.device_to_continue(run, options), options.workers):
        workers = planning.workers_to_continue(run, options.workers)
        return _finish(Driver(run, options.functions or {}, workers, path, stop), options)


def _finish(driver: Driver, options: Options) -> Result:
    """Choose the projection or μ if that is left to the run, sample, and add the entropy if it is wanted."""
    again = partial(simulate_beside, workers=driver.workers, progress=options.progress)
    if driver.run.searching:
        if driver.run.automatic:
            choose = partial(projection.choose, simulate=partial(again, None))
        else:
            choose = partial(density.choose, simulate=partial(again, driver.run.groups[0].settings))
        if not choose(driver.run, driver.path, driver.stop):
            return Result(driver.run)
        driver = Driver(driver.run, driver.functions, driver.workers, driver.path, driver.stop)
    driver.threads = resources.threads(driver.run.problem, options.workers, driver.workers)
    result = driver.complete(options.progress)
    result = with_entropy(result, driver.path, driver.stop, again)
    for warning in result.warnings:
        LOG.warning("%s", warning)
    driver.stop.deliver(result)
    return result
