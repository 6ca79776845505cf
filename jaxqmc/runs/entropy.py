"""Adding the entropy to a run, from auxiliary runs at smaller U."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from jaxqmc import entropy, methods
from jaxqmc.derivatives.labels import label
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.observables.derived import doublon_name
from jaxqmc.record import Run
from jaxqmc.results.result import Result, record_of
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.runs import auxiliary
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.storage import hdf5
from jaxqmc.summary import summarise
from jaxqmc.support.arrays import Floats

_FEWEST_SWEEPS = 8
"""However small its share of the budget, an auxiliary run has so many sweeps, so that it has an error bar."""


def with_entropy(result: Result, path: Path | None, stop: Stop, simulate: Callable[..., Result]) -> Result:
    """Add the entropy to a run that wants it and has met its budget. The caller holds the lock on `path`.

    `simulate` takes the arguments of `api.simulate_beside`.
    """
    run, summary = record_of(result)
    if not run.entropy or "entropy" in run.extras or not summary.sampled or "energy" not in result:
        return result
    if (others := _auxiliary_results(run, path, stop, partial(simulate, run.groups[0].settings))) is None:
        return result
    model, draws = run.problem.model, _draws(result)
    work = model.mu * draws["density"] + model.field * draws["magnetisation"]
    slopes = [_estimated_slope(model, x) for x in others]
    run.extras, coarse = entropy.estimates(run.problem, draws["energy"], work, _slope(model, result, draws), slopes)
    run.incidents += _warnings(result, others, coarse)
    summary = summarise(run)
    if path:
        stored, _ = hdf5.read(path, states=True)
        hdf5.write(path, dataclasses.replace(stored, extras=run.extras, incidents=run.incidents), summary)
    return Result(run, summary)


def _integrand(problem: Problem) -> str:
    """The observable from which ∂Ω/∂U follows."""
    return "interaction_energy" if problem.asymmetry else doublon_name(problem.model.lattice)


def _draws(result: Result) -> dict[str, Floats]:
    """The mean of each observable that the entropy needs, followed by joint bootstrap draws."""
    densities = ["density", "magnetisation"] if result.problem.asymmetry else []
    drawn = result.resample(["energy", _integrand(result.problem), *densities])
    draws = {name: np.append(result[name].mean, values) for name, values in drawn.items()}
    return {"density": np.ones_like(draws["energy"]), "magnetisation": np.zeros_like(draws["energy"])} | draws


def _slope(model: Hubbard, node: Result, draws: dict[str, Floats]) -> Floats:
    """dΩ/du at one `node` on the way to the `model`, given the node's `_draws`.

    Its first term is the mean of u_i (n↑ − ½)(n↓ − ½), for the factors u_i on U.
    """
    values = draws[_integrand(node.problem)]
    if not node.problem.asymmetry:
        return model.lattice.interaction.mean() * (values - 0.25)
    return values / (node.problem.model.U or 1) - entropy.mu_slope(model) * draws["density"]


def _estimated_slope(model: Hubbard, node: Result) -> Estimate:
    """The `_slope` of an auxiliary run. If that has lost its sign, all that is known is the range of the slope."""
    if "energy" not in node:
        return Estimate(-entropy.mu_slope(model), model.lattice.interaction.mean() / 4 + abs(entropy.mu_slope(model)))
    mean, *draws = _slope(model, node, _draws(node))
    return Estimate(mean, np.std(draws))


def _auxiliary_results(run: Run, path: Path | None, stop: Stop, simulate: Callable[..., Result]) -> list[Result] | None:
    """Make or continue the runs at the nodes of the quadrature. None if they were stopped before they finished."""
    model, first = run.problem.model, run.groups[0]
    shared = {"beta": run.problem.beta, "method": methods.public_name(run.method), "seed": run.seeds[0]}
    shared |= {"dtype": first.options["dtype"], "chains": run.chains, "warmup": first.warmup.requested}
    digest, results = auxiliary.digest(run, shared), []
    for index, (coupling, share) in enumerate(entropy.auxiliary_runs(run.problem), 1):
        budget: dict[str, object] = {"sweeps": max(_FEWEST_SWEEPS, round(share * first.sweeps))}
        if run.budget.sweeps is None:
            budget = {"seconds": share * first.seconds}
        name = f"{digest}-{index}"
        node = _as_stored(coupling, auxiliary.file_of(path, "entropy", name)) if path else coupling
        weaker = entropy.on_the_way(model, node)
        result = auxiliary.run_beside(run, path, "entropy", stop, simulate, weaker, shared | budget, name)
        if result is None:
            return None
        results.append(result)
    return results


def _as_stored(coupling: float, file: Path) -> float:
    """The U that `file` holds, if it is `coupling` but for rounding: a node's last digits depend on the processor."""
    stored = hdf5.read(file, states=False)[0].problem.model.U if file.exists() else coupling
    return stored if math.isclose(stored, coupling, rel_tol=1e-12) else coupling


def _warnings(result: Result, others: list[Result], coarse: bool) -> list[RunWarning]:
    concerned = ("entropy", "free_energy", *[label("free_energy", "beta")] * bool(result.derivatives))
    integrand, found = _integrand(result.problem), []
    if coarse:
        message = (
            "The error of the entropy is mostly that of the quadrature, so a longer run will not lower it: "
            "the double occupancy changes abruptly somewhere between 0 and this U."
        )
        found.append(RunWarning(WarningKind.ENTROPY_QUADRATURE, message, concerned))
    theirs = [
        f"At U = {other.problem.model.U:.3g}: {messages[0]}"
        for other in others
        if (messages := [x.message for x in other.warning_details if x.concerns(integrand)])
    ]
    if theirs:
        message = f"The entropy rests on {len(theirs)} auxiliary run(s) with warnings. {theirs[0]}"
        found.append(RunWarning(WarningKind.ENTROPY_AUXILIARY, message, concerned))
    return found
