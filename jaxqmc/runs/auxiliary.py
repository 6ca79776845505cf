"""Runs made on behalf of another: those at smaller U that its entropy needs, and the pilots of its projection."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from jaxqmc import entropy
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.observables.derived import doublon_name
from jaxqmc.record import Run, identity
from jaxqmc.results.result import Result, record_of
from jaxqmc.runs.driver import RunError, quiet
from jaxqmc.runs.workers.stopping import Interrupted, Stop, Terminated
from jaxqmc.statistics.diagnostics import concerns
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import hdf5
from jaxqmc.summary import summarise

_FEWEST_SWEEPS = 8


def _digest(run: Run, keywords: Mapping[str, object]) -> str:
    """A name that keeps a run's auxiliary files apart from those of an earlier one that was overwritten."""
    return hashlib.sha256(json.dumps([identity(run), keywords]).encode()).hexdigest()[:8]


def _file(path: Path, purpose: str, name: str) -> Path:
    return path.with_name(f"{path.name}.{purpose}") / f"{name}.h5"


def _as_stored(coupling: float, file: Path) -> float:
    """The U that `file` holds, if it is `coupling` but for rounding: a node's last digits depend on the processor."""
    stored = hdf5.read(file, states=False)[0].problem.model.U if file.exists() else coupling
    return stored if math.isclose(stored, coupling, rel_tol=1e-12) else coupling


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
    """Run or continue one, in a folder beside `path`. None if it was stopped before it finished."""
    if stop():
        return None
    saving = {}
    if path:
        file = _file(path, purpose, name or _digest(run, keywords))
        file.parent.mkdir(exist_ok=True)
        saving = {"out": file, "resume": True}
    try:
        with quiet():
            result = simulate(model, wall_time=stop.remaining(), **keywords, **saving)
    except (Interrupted, Terminated, RunError) as error:
        error.result = Result(run)
        raise
    return result if result.finished else None


def with_entropy(result: Result, path: Path | None, stop: Stop, simulate: Callable[..., Result]) -> Result:
    """Add the entropy to a run that has met its budget. The caller holds the lock on `path`.

    The auxiliary runs are as long as the main one implies, and continue from their files if there are any.
    """
    run, summary = record_of(result)
    if not run.entropy or "entropy" in run.extras or not summary.sampled:
        return result
    model, first = run.problem.model, run.groups[0]
    shared = {
        "beta": run.problem.beta,
        "method": run.method,
        "seed": run.seeds[0],
        "dtype": first.options["dtype"],
    }
    shared |= {"chains": sum(group.chains for group in run.groups), "warmup": first.warmup.requested}
    digest = _digest(run, shared)
    others = []
    for index, (coupling, share) in enumerate(entropy.auxiliary_runs(run.problem), 1):
        budget: dict[str, object] = {"sweeps": max(_FEWEST_SWEEPS, round(share * first.sweeps))}
        if run.budget.sweeps is None:
            budget = {"seconds": share * first.seconds}
        name = f"{digest}-{index}"
        node = _as_stored(coupling, _file(path, "entropy", name)) if path else coupling
        weaker = Hubbard(model.lattice, node, model.t_up, model.t_down)
        other = run_beside(run, path, "entropy", stop, simulate, weaker, shared | budget, name)
        if other is None:
            return result
        others.append(other)

    # dF/dU is the mean of u_i (n↑n↓ − ¼), for the factors u_i on U.
    doublons, factor = doublon_name(model.lattice), model.lattice.interaction.mean()
    draws = result.resample(["energy", doublons])
    energy, doubles = (np.append(result[name].mean, values) for name, values in draws.items())
    slopes = [Estimate(factor * (x[doublons].mean - 0.25), factor * x[doublons].error) for x in others]
    run.extras, notes = entropy.estimates(run.problem, energy, factor * (doubles - 0.25), slopes)
    doubts = [
        f"At U = {other.problem.model.U:.3g}: {warnings[0]}"
        for other in others
        if (warnings := [text for text in other.warnings if concerns(text, doublons)])
    ]
    if doubts:
        notes.append(f"The entropy rests on {len(doubts)} auxiliary run(s) with warnings. {doubts[0]}")
    run.incidents += notes
    summary = summarise(run)
    if path:
        stored, _ = hdf5.read(path, states=True)
        hdf5.write(path, dataclasses.replace(stored, extras=run.extras, incidents=run.incidents), summary)
    return Result(run, summary)
