"""Starting, continuing and opening runs."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from jaxqmc.errors import DTYPES, InputError, one_of, whole
from jaxqmc.model import Hubbard, Problem
from jaxqmc.runs import files, methods, planning, storage
from jaxqmc.runs.auxiliary import with_entropy
from jaxqmc.runs.driver import LOG, Driver, RunError
from jaxqmc.runs.record import DEFAULT_BUDGET, Budget, Run
from jaxqmc.runs.result import Result
from jaxqmc.runs.stopping import Stop
from jaxqmc.runs.summary import summarise


def simulate(
    model: Hubbard,
    *,
    beta: float | None = None,
    projection: float | None = None,
    method: str = "lctaux",
    seconds: float | None = None,
    sweeps: int | None = None,
    target_error: Mapping[str, float] | None = None,
    wall_time: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    out: files.PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    entropy: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    dtype: str = "float64",
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Simulate `model` at inverse temperature `beta`, or in its ground state with `projection`.

    Args:
        method: "lctaux", "ctint" or "exact".
        seconds: the wall time to measure for, after compiling and warming up. With no budget at all, 10.
        sweeps: the sweeps to measure in each chain, in place of `seconds`.
        target_error: errors by observable. The run stops once all are reached, or its seconds or sweeps end.
        wall_time: a limit in seconds on the whole call, after which the run stops unfinished.
        workers: the number of processes; by default one for each allowed core. 1 runs in this process.
        chains: the number of chains over all workers.
        warmup: the sweeps of warm-up; by default, as many as the chains need.
        out: the HDF5 file for checkpoints and the result.
        overwrite: replace `out` if it exists.
        resume: if `out` exists, continue it until it holds this budget in all.
        entropy: also find `entropy` and `free_energy`, by auxiliary runs within the budget.
        functions: your own observables by name, as JAX functions of the Green's function.
        dtype: "float64" or "float32".
        progress: whether to show a progress bar; by default, on a terminal.
        **options: the method's own settings, which warm-up otherwise chooses.
    """
    stop = Stop(wall_time)
    problem = Problem(model, beta, projection)
    entropy = planning.checked_entropy(entropy, problem, method)
    budget = (Budget.checked(seconds, sweeps, target_error) or DEFAULT_BUDGET).main_share(problem, entropy)
    functions = planning.checked_functions(functions)
    request = planning.Request(
        Run(
            problem,
            one_of("method", method, [*methods.MODULES, methods.EXACT]),
            [whole("seed", seed, 0)],
            budget,
            sorted(functions),
            entropy=entropy,
        ),
        planning.checked_workers(workers),
        None if chains is None else whole("chains", chains),
        None if warmup is None else whole("warmup", warmup, 0),
        one_of("dtype", getattr(dtype, "__name__", str(dtype)), DTYPES),
        {name: planning.plain(value) for name, value in options.items() if value is not None},
    )
    if resume and (overwrite or out is None):
        raise InputError("resume continues the file named by out, and excludes overwrite")
    path = None if out is None else files.as_path(out)
    with files.locked(path) if path else nullcontext():
        if path and path.exists() and resume:
            stored = _read_to_continue(path, functions)
            request.check_same(stored._run, path)
            if stored.method == methods.EXACT:
                return stored
            for group in stored._run.groups:
                group.seconds_before, group.sweeps_before = 0.0, 0
            stored._run.entropy |= entropy
            return _continue(path, stored, budget, functions, request.workers, stop, progress)
        if path and path.exists() and not overwrite:
            raise InputError(f"{path} exists: resume it, choose another name, or ask to overwrite it")
        if method == methods.EXACT:
            result = Result(request.solved())
            if path:
                storage.write(path, result._run, result._summary)
            return result
        run, count = request.started()
        return _start(Driver(run, functions, count, path, stop), progress)


def resume(
    path: files.PathLike,
    *,
    seconds: float | None = None,
    sweeps: int | None = None,
    target_error: Mapping[str, float] | None = None,
    wall_time: float | None = None,
    workers: int | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    progress: bool | None = None,
) -> Result:
    """Finish the run in `path`, or extend it by `seconds` or `sweeps` more, or to a `target_error`.

    A run with `functions` needs them again, since a file holds no code. The rest is as in `simulate`.
    """
    stop = Stop(wall_time)
    budget = Budget.checked(seconds, sweeps, target_error)
    functions, workers = planning.checked_functions(functions), planning.checked_workers(workers)
    path = files.as_path(path)
    if not path.exists():
        raise InputError(f"cannot resume {path}: there is no such file")
    with files.locked(path):
        stored = _read_to_continue(path, functions)
        if stored.method == methods.EXACT:
            return stored
        if budget:
            budget = budget.main_share(stored.problem, stored._run.entropy)
            for group in stored._run.groups:
                group.seconds_before, group.sweeps_before = group.seconds, group.sweeps
            stored._summary = dataclasses.replace(stored._summary, finished=False)
        return _continue(path, stored, budget or stored._run.budget, functions, workers, stop, progress)


def load(path: files.PathLike) -> Result:
    """The result in `path`, or the latest checkpoint of a run that is still going."""
    return Result(*storage.read(files.as_path(path), states=False))


def _read_to_continue(path: Path, functions: Mapping[str, Any]) -> Result:
    run, summary = storage.read(path, states=True)
    if sorted(functions) != run.functions:
        raise InputError(
            f"{path} was run with the functions {run.functions}, not {sorted(functions)}: "
            "resume it from Python, with the same functions="
        )
    return Result(run, summary)


def _start(driver: Driver, progress: bool | None) -> Result:
    """Leave a file to resume from the start, but replace an old one only once the new run is under way."""
    path = driver.path
    created = path is not None and not path.exists()
    if path and created:
        try:
            storage.write(path, driver.run, driver.summary())
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None
    try:
        return _finish(driver, progress)
    except Exception:
        if path and created and not any(group.sweeps for group in driver.run.groups):
            path.unlink(missing_ok=True)
        raise


def _continue(
    path: Path,
    stored: Result,
    budget: Budget,
    functions: Mapping[str, Any],
    workers: int | None,
    stop: Stop,
    progress: bool | None,
) -> Result:
    run = dataclasses.replace(stored._run, budget=budget)
    if (summary := summarise(run)).sampled:
        if budget != stored._run.budget or stored.finished != summary.finished:
            storage.write(path, run, summary)
        return with_entropy(load(path), path, stop, partial(simulate, workers=workers, progress=progress))
    run = dataclasses.replace(run, incidents=[], extras={})
    if any(group.warmup.sweeps + group.sweeps and not group.state for group in run.groups):
        raise InputError(f"{path} holds a saved or merged result without its chains: resume the original files")
    return _finish(Driver(run, functions, planning.workers_to_continue(run, workers), path, stop), progress)


def _finish(driver: Driver, progress: bool | None) -> Result:
    result = driver.complete(progress)
    result = with_entropy(
        result, driver.path, driver.stop, partial(simulate, workers=driver.workers, progress=progress)
    )
    for warning in result.warnings:
        LOG.warning("%s", warning)
    driver.stop.deliver(result)
    return result
