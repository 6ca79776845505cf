"""One run as text and as JSON values."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqmc import methods, stored_names
from jaxqmc.derivatives.labels import by_parameter, label, split
from jaxqmc.models.hubbard import FIELDS
from jaxqmc.observables.catalogue import CATALOGUE, describe
from jaxqmc.record import REPEAT_CAUSES, Run, Summary
from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.text import aligned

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


def as_text(run: Run, summary: Summary) -> str:
    """The report that `jaxqmc run` prints, without the warnings."""
    row = parameters(run)
    names = [*PARAMETERS[3:], *(name for name in row if name in TERMS or name.startswith(SET))]
    model = ", ".join(f"{name.removeprefix(SET)} = {short(row[name])}" for name in names if row[name] is not None)
    lines = [f"{row['lattice']} {row['size']} ({row['boundary']}), {model}: {row['method']}", ""]
    if run.method == methods.SIGNED and run.problem.asymmetry:
        lines.insert(
            1, f"With {run.problem.asymmetry}, weights can be negative. This CT-INT keeps track of their sign."
        )
    scalars = scalar_names(summary.estimates)
    table = [["observable", "mean", "error", "tau", "R-hat", "tail", "bias" * run.problem.ground_state]]
    warned = {name: [x.kind.replace("_", " ") for x in summary.warnings if name in x.observables] for name in scalars}
    table[0].append("warning" * any(warned.values()))
    for name in scalars:
        x = summary.estimates[name]
        notes = [f"{v:.{n}f}" if np.isfinite(v) else "" for v, n in ((x.tau, 1), (x.r_hat, 2), (x.tail_index, 1))]
        table.append([name, *x.rounded(), *notes, _bias(x), ", ".join(dict.fromkeys(warned[name]))])
    if scalars:
        lines += [aligned([cells if run.sweeps else cells[:2] for cells in table]), ""]
    if slopes := by_parameter(summary.estimates):
        table = [["derivative in", *slopes]]
        table += [[name, *(_slope(each.get(name), run) for each in slopes.values())] for name in scalars]
        lines += [aligned([cells for cells in table if any(cells[1:])]), ""]
    if arrays := [name for name, x in summary.estimates.items() if np.ndim(x.mean)]:
        lines.append(f"Arrays: {', '.join(arrays)}")
    for reason in dict.fromkeys(summary.withheld.values()):
        names = [name for name, why in summary.withheld.items() if why == reason]
        lines.append(f"Withheld: {', '.join(names)}: {reason}")
    if facts := summary.diagnostics:
        used = run.groups[0].settings
        repeats = ", ".join(f"{facts[f'{kind}_repeats']} {kind.replace('_', '-')}" for kind in REPEAT_CAUSES)
        lines += [
            f"{run.sweeps} sweeps over {facts['chains']} chain(s) on the {facts.get('device', 'cpu')} in "
            f"{run.cpu_seconds:.1f} CPU seconds, after {facts['warmup_sweeps']} of warm-up each; seed {row['seed']}",
            f"Settings: {', '.join(f'{name} = {short(x)}' for name, x in used.in_use().items())}",
            f"Largest rounding drift {facts['max_drift']:.0e}; sweeps repeated: {repeats}",
        ]
        if used.dtype != run.groups[0].options["dtype"]:
            lines.append("Single precision was used, since a TPU has no float64")
    return "\n".join(lines)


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


def _digest(letter: str, value: Any) -> str:
    """A short name for something too long for a table. The letter keeps a spreadsheet from reading it as a number."""
    return letter + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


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
    chosen |= {"currents": problem.currents, "operators": "+".join(problem.operators) or None}
    if run.groups:
        chosen |= {**run.groups[0].options, "chains": run.chains}
    return [
        name if x is True else f"{name}={short(x)}" for name, x in chosen.items() if x is not None and x is not False
    ]


def _slope(estimate: Estimate | None, run: Run) -> str:
    return "" if estimate is None else str(estimate) if run.sweeps else f"{estimate.mean:.6g}"


def _bias(estimate: Estimate) -> str:
    """The range of the bias as text, to the digits of the error. An earlier version stored only a rough value."""
    low, middle, high = (
        Estimate(x, estimate.error).rounded()[0] for x in (estimate.bias_low, estimate.bias, estimate.bias_high)
    )
    if np.isfinite(estimate.bias_low):
        return f"{low} to {high}" if float(low) or float(high) else "0"
    return f"about {middle}" if np.isfinite(estimate.bias) else ""


def short(value: Any) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
