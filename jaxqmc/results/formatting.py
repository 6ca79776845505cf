"""One run as JSON values, and its parameters as the columns of a table."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxqmc import methods, stored_names
from jaxqmc.derivatives.labels import by_parameter, label, split
from jaxqmc.models.hubbard import FIELDS
from jaxqmc.models.problem import Problem
from jaxqmc.observables.catalogue import CATALOGUE, describe
from jaxqmc.record import Run, Summary
from jaxqmc.statistics.estimate import Estimate

PARAMETERS = ("lattice", "size", "boundary", "U", "t_up", "t_down", "beta", "projection")
"""The columns of a table that describe the problem."""
TERMS = (*FIELDS, "potential", "target_density")
"""A table has these columns only if one of its runs has such a term, or has chosen its μ for a density."""
SET = "set."
"""In a table this stands before the name of a lattice's parameter, which may also be that of an option."""


def scalar_names(estimates: Mapping[str, Estimate]) -> list[str]:
    """The scalar observables in the order of tables. The built-in ones that the chains measure come first."""
    names = [name for name, estimate in estimates.items() if not np.ndim(estimate.mean) and not split(name)]
    return list(dict.fromkeys([*(name for name in CATALOGUE if name in names and describe(name).sampled), *names]))


def settings(run: Run) -> dict[str, Any]:
    """The settings of the first group of chains, under their released names. An exact result has none."""
    return stored_names.settings_as_dict(run.groups[0].settings) if run.groups else {}


def as_dict(run: Run, summary: Summary) -> dict[str, Any]:
    """The values that `--json` prints."""

    def plain(value: Any) -> Any:
        return np.where(np.isfinite(value), value, np.array(None)).tolist()

    def fields(name: str, *keys: str) -> dict[str, Any]:
        values = vars(summary.estimates[name])
        return {key: plain(values[key]) for key in keys or values} | {
            "flagged": summary.flagged(name, run.problem).tolist()
        }

    scalars, slopes = scalar_names(summary.estimates), by_parameter(summary.estimates)
    derivatives = {by: {name: fields(label(name, by)) for name in each} for by, each in slopes.items()}
    return {
        "observables": {name: fields(name) for name in scalars},
        **({"derivatives": derivatives} if derivatives else {}),
        "sweeps": run.sweeps,
        "sampling_cpu_seconds": run.cpu_seconds,
        "warnings": [x.message for x in summary.warnings],
        "warning_details": [x.to_dict() for x in summary.warnings],
        "withheld": dict(summary.withheld),
        "finished": summary.finished,
        "parameters": run.problem.to_dict(),
        "automatic_projection": run.automatic,
        "method": methods.public_name(run.method),
        "seed": run.seeds[0] if len(run.seeds) == 1 else list(run.seeds),
        "settings": settings(run),
        "diagnostics": dict(summary.diagnostics),
        **({"tau": run.problem.tau.tolist()} if run.problem.dynamics else {}),
        "arrays": {name: fields(name, "mean", "error") for name, x in summary.estimates.items() if np.ndim(x.mean)},
    }


def parameters(run: Run) -> dict[str, Any]:
    """The leading columns of a table of runs."""
    problem = run.problem.to_dict()
    row = {name: "per bond" if isinstance(problem[name], list) else problem[name] for name in PARAMETERS}
    row |= {name: problem[name] for name in FIELDS if name in problem}
    row |= {"potential": _digest("p", problem["potential"])} if "potential" in problem else {}
    row |= {"target_density": problem["density"]} if "density" in problem else {}
    row |= {SET + name: value for name, value in problem.get("set", {}).items()}
    row |= {"cell": _digest("c", problem["cell"])} if "cell" in problem else {}
    seed = run.seeds[0] if len(run.seeds) == 1 else " ".join(map(str, run.seeds))
    return row | {"method": methods.public_name(run.method), "seed": seed, "sweeps": run.sweeps}


def filled(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The `parameters` of several runs, with a zero for any μ, h or trap that only the others have."""
    zeros = {name: 0.0 for name in FIELDS if any(name in row for row in rows)}
    return [row | {name: x for name, x in zeros.items() if name not in row} for row in rows]


def temperature(beta: float | None) -> float:
    """1/β, or the decimal number that gave this β if there is one. A ground state has zero."""
    if beta is None:
        return 0.0
    decimal = float(f"{1 / beta:.15g}")
    return decimal if 1 / decimal == beta else 1 / beta


def thermal_name(betas: Iterable[float | None]) -> str:
    """Return "beta" or "temperature": the one with the rounder values, which the user probably gave."""
    digits = np.array([[len(f"{x:.12g}") for x in (beta, 1 / beta)] for beta in betas if beta]).reshape(-1, 2)
    return ("beta", "temperature")[digits.sum(axis=0).argmin()]


def as_given(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The `parameters` of several runs, with the temperature in place of β if that is their `thermal_name`."""
    if thermal_name(row["beta"] for row in rows) == "beta":
        return rows
    return [
        dict(("temperature", x and temperature(x)) if name == "beta" else (name, x) for name, x in row.items())
        for row in rows
    ]


def rank(value: Any) -> tuple[float, str]:
    """The key by which a parameter's values are sorted: numbers first, then text."""
    return (value, "") if isinstance(value, int | float) else (np.inf, str(value))


def assignments(values: Mapping[str, Any]) -> str:
    """The parameters that apply, as in "U = 4, beta = 2"."""
    return ", ".join(f"{name.removeprefix(SET)} = {short(x)}" for name, x in values.items() if x not in (None, ""))


def _digest(letter: str, value: Any) -> str:
    """A short name for something too long for a table. The letter keeps a spreadsheet from reading it as a number."""
    return letter + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def operators(problem: Problem) -> str | None:
    """The names of the user's operators, each with a digest that tells an edited matrix from the earlier one."""
    return "+".join(f"{name}:{_digest('o', x.to_list())}" for name, x in problem.operators.items()) or None


def options(run: Run) -> list[str]:
    """What was asked of a run beyond its `parameters`, as words such as "dynamics" and "tau_points=41"."""
    problem = run.problem
    chosen: dict[str, Any] = {
        "dynamics": problem.dynamics,
        "tau_points": problem.tau_points,
        "tau_max": problem.tau_max,
    }
    chosen |= {"derivatives": any(map(split, run.extras)), "entropy": run.entropy, "automatic": run.automatic}
    chosen |= {"functions": "+".join(run.functions) or None}
    chosen |= {"currents": problem.currents, "operators": operators(problem)}
    if run.groups:
        chosen |= {**run.groups[0].options, "chains": run.chains}
    return [
        name if x is True else f"{name}={short(x)}" for name, x in chosen.items() if x is not None and x is not False
    ]


def short(value: Any) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
