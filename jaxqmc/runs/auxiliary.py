"""The runs at smaller U that a result's entropy needs."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.results import entropy, storage
from jaxqmc.results.record import identity
from jaxqmc.results.result import Result, record_of
from jaxqmc.results.summary import summarise
from jaxqmc.runs.driver import RunError, quiet
from jaxqmc.runs.workers.stopping import Interrupted, Stop, Terminated
from jaxqmc.statistics.analysis import concerns

_FEWEST_SWEEPS = 8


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
    # The name keeps these files apart from those of an earlier run that was overwritten.
    name = hashlib.sha256(json.dumps([identity(run), shared]).encode()).hexdigest()[:8]
    others = []
    for index, (coupling, share) in enumerate(entropy.auxiliary_runs(run.problem), 1):
        if stop():
            return result
        budget: dict[str, object] = {"sweeps": max(_FEWEST_SWEEPS, round(share * first.sweeps))}
        if run.budget.sweeps is None:
            budget = {"seconds": share * first.seconds}
        if path:
            (folder := path.with_name(f"{path.name}.entropy")).mkdir(exist_ok=True)
            budget |= {"out": folder / f"{name}-{index}.h5", "resume": True}
        weaker = Hubbard(model.lattice, coupling, model.t_up, model.t_down)
        try:
            with quiet():
                others.append(simulate(weaker, wall_time=stop.remaining(), **shared, **budget))
        except (Interrupted, Terminated, RunError) as error:
            error.result = result
            raise
        if not others[-1].finished:
            return result

    draws = result.resample(["energy", "double_occupancy"])
    energy, doubles = (np.append(result[name].mean, values) for name, values in draws.items())
    run.extras, notes = entropy.estimates(run.problem, energy, doubles, [x["double_occupancy"] for x in others])
    doubts = [
        f"At U = {other.problem.model.U:.3g}: {warnings[0]}"
        for other in others
        if (warnings := [text for text in other.warnings if concerns(text, "double_occupancy")])
    ]
    if doubts:
        notes.append(f"The entropy rests on {len(doubts)} auxiliary run(s) with warnings. {doubts[0]}")
    run.incidents += notes
    summary = summarise(run)
    if path:
        stored, _ = storage.read(path, states=True)
        storage.write(path, dataclasses.replace(stored, extras=run.extras, incidents=run.incidents), summary)
    return Result(run, summary)
