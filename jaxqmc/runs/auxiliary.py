"""Runs made on behalf of another: those at smaller U that its entropy needs, and pilots for its projection or μ."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxqmc import methods
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.record import Run, identity
from jaxqmc.results.result import Result
from jaxqmc.runs import resources
from jaxqmc.runs.driver import RunError, quiet
from jaxqmc.runs.workers.stopping import Interrupted, Stop, Terminated


def digest(run: Run, keywords: Mapping[str, object]) -> str:
    """A name that keeps a run's auxiliary files apart from those of an earlier one that was overwritten."""
    return hashlib.sha256(json.dumps([identity(run), keywords]).encode()).hexdigest()[:8]


def file_of(path: Path, purpose: str, name: str) -> Path:
    """Where an auxiliary run of the run in `path` is kept."""
    return path.with_name(f"{path.name}.{purpose}") / f"{name}.h5"


def run_beside(
    run: Run,
    path: Path | None,
    purpose: str,
    stop: Stop,
    simulate: Callable[..., Result],
    model: Hubbard,
    keywords: Mapping[str, object],
    name: str = "",
) -> Result | None:
    """Make or continue an auxiliary run, in a folder beside `path`. None if it was stopped before it finished."""
    if stop():
        return None
    saving = {}
    if path:
        file = file_of(path, purpose, name or digest(run, keywords))
        file.parent.mkdir(exist_ok=True)
        saving = {"out": file, "resume": True}
    try:
        with quiet():
            result = simulate(model, wall_time=stop.remaining(), **keywords, **saving)
    except (Interrupted, Terminated, RunError) as error:
        error.result = Result(run)
        raise
    return result if result.finished else None


def adopt(run: Run, problem: Problem, choice: str) -> None:
    """End a search: make `run` what it would have been had this problem been asked for. `choice` names it in errors."""
    method, first = methods.named(run.method), run.groups[0]
    settings = method.settings(problem, {**first.options, "dtype": first.settings.dtype})
    resources.require_for_chains(run.chains * method.memory(problem, settings), choice)
    run.problem, run.searching = problem, False
    run.start_chains(first.options, settings, first.warmup.requested, run.chains, len(run.groups))
