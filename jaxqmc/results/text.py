"""One run as the text that `jaxqmc run` prints."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from jaxqmc import methods
from jaxqmc.derivatives.labels import as_stored, by_parameter, label, observable_of
from jaxqmc.observables.catalogue import MEANINGS
from jaxqmc.record import REPEAT_CAUSES, Run, Summary
from jaxqmc.results import formatting
from jaxqmc.results.formatting import short
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.estimate import Estimate, bias_range
from jaxqmc.support.text import aligned

MARK = "!"
"""This stands beside a value that a warning concerns."""
_SPIN = ("s_af_z", "s_af_x", "m2", "binder", "correlation_ratio", "szsz_nn", "sxsx_nn")
_CHARGE = ("s_cdw", "s_pair", "m2_cdw", "binder_cdw", "correlation_ratio_cdw")
_DOPED = ("sign", "density", "magnetisation", "compressibility")
_DETAILS = ("kinetic_up", "kinetic_down", "interaction_energy", "m4", "m4_cdw", "chi_uniform_z", ORDER)
_LEGEND = (
    "tau is the autocorrelation time in sweeps. R-hat is near 1 if the chains agree. tail is the exponent of the "
    "samples' tail, which must exceed 2 for the error bar to hold."
)
_WIDTH = 100
"""Sentences and lists of names are wrapped at this column."""


def leading(run: Run, names: Iterable[str]) -> list[str]:
    """Those of the scalars that matter most for this run.

    They are the energy, the double occupancy, the orders that the sign of U favours, the filling if it can vary, and
    whatever the user has asked for by a flag, a target error or a name.
    """
    problem = run.problem
    unfavoured = (*_SPIN, "chi_af_z", "chi_af_x") if problem.model.U < 0 else (*_CHARGE, "chi_cdw", "chi_pair")
    minor = {*_DETAILS, *unfavoured, *(("m2", "m2_cdw") if problem.asymmetry else _DOPED)}
    asked = {*run.functions, *problem.operators, *run.budget.target_error}
    return [name for name in names if name in asked or not (name in minor or name.startswith("acceptance_"))]


def heading(run: Run) -> str:
    """The lattice, the model and the method in one line."""
    (row,) = formatting.as_given([formatting.parameters(run)])
    lattice = f"{row.pop('lattice')} {row.pop('size')} ({row.pop('boundary')})"
    model = {name: x for name, x in row.items() if name not in ("cell", "method", "seed", "sweeps")}
    if model.get("beta"):
        model["beta"] = f"{model['beta']:g} (T = {1 / model['beta']:.4g})"
    return f"{lattice}, {formatting.assignments(model)}: {row['method']}"


def report(run: Run, summary: Summary, verbose: bool, advice: str) -> str:
    """The run without its warnings.

    Only a `verbose` report has every scalar, the diagnostics and the settings. Any other gives `advice` on the rest.
    """
    scalars = formatting.scalar_names(summary.estimates)
    shown = scalars if verbose else leading(run, scalars)
    top = [heading(run)]
    if run.method == methods.SIGNED and run.problem.asymmetry:
        top.append(f"With {run.problem.asymmetry}, weights can be negative. This CT-INT keeps track of their sign.")
    notes = _legend(run, summary, shown, verbose)
    named = {name for warning in summary.warnings for name in warning.observables}
    if others := [name + MARK * (name in named) for name in scalars if name not in shown]:
        notes.append(f"Further scalars: {', '.join(others)}")
    if arrays := [name for name, x in summary.estimates.items() if np.ndim(x.mean)]:
        notes.append(f"Arrays: {', '.join(arrays)}" if verbose else f"There are also {len(arrays)} arrays. {advice}")
    notes += _withheld(run, summary, verbose) + (_effort(run, summary, verbose) if summary.diagnostics else [])
    wrapped = [textwrap.fill(note, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for note in notes]
    tables = [_values(run, summary, shown, verbose), _derivatives(run, summary, shown)]
    return "\n\n".join(filter(None, ["\n".join(top), *tables, "\n".join(wrapped)]))


def _flagged(run: Run, summary: Summary, name: str) -> bool:
    return bool(summary.flagged(name, run.problem))


def _values(run: Run, summary: Summary, names: Sequence[str], verbose: bool) -> str:
    rows = []
    meanings = MEANINGS | dict.fromkeys((*run.functions, *run.problem.operators), "")
    for name in names:
        x = summary.estimates[name]
        mean, error = x.rounded()
        row = {"observable": name, "mean": mean}
        if run.sweeps:
            row |= {"error": error, "bias": _bias(x)}
        if run.sweeps and verbose:
            numbers = {"tau": f"{x.tau:.1f}", "R-hat": f"{x.r_hat:.2f}", "tail": f"{x.tail_index:.1f}"}
            row |= {title: "" if text in ("nan", "inf") else text for title, text in numbers.items()}
        kinds = dict.fromkeys(each.kind.replace("_", " ") for each in summary.warnings if each.concerns(name))
        row["warning"] = f"{MARK} {', '.join(kinds)}" * bool(kinds)
        rows.append(row | {"meaning": meanings.get(name, "")})
    titles = [title for title in (rows[0] if rows else ()) if any(row[title] for row in rows)]
    left = [index for index, title in enumerate(titles) if title in ("observable", "warning", "meaning")]
    return aligned([titles, *([row[title] for title in titles] for row in rows)], left) if rows else ""


def _derivatives(run: Run, summary: Summary, names: Sequence[str]) -> str:
    thermal = formatting.thermal_name([run.problem.beta])
    parameters = [thermal if name == "beta" else name for name in by_parameter(summary.estimates)]

    def cell(name: str, parameter: str) -> str:
        stored, factor = as_stored(run.problem, label(name, parameter))
        if stored not in summary.estimates:
            return ""
        x = factor * summary.estimates[stored]
        return f"{x} {MARK * _flagged(run, summary, stored):1}" if run.sweeps else f"{x.mean:.6g}"

    rows = [[name, *(cell(name, parameter) for parameter in parameters)] for name in names]
    return aligned([["derivative in", *parameters], *(row for row in rows if any(row[1:]))]) if parameters else ""


def _legend(run: Run, summary: Summary, names: Sequence[str], verbose: bool) -> list[str]:
    notes = [_LEGEND] * bool(verbose and run.sweeps and names)
    if any(_bias(summary.estimates[name]) for name in names):
        notes.append("bias is the likely shift due to the finite projection. It is in neither the mean nor the error.")
    return notes


def _withheld(run: Run, summary: Summary, verbose: bool) -> list[str]:
    """What the run cannot give, by reason. A short report leaves out what it would not have shown anyway."""
    withheld, notes = summary.withheld, []
    for reason in dict.fromkeys(withheld.values()):
        names = [name for name, why in withheld.items() if why == reason]
        if not verbose:
            names = [name for name in names if leading(run, [observable_of(name)])]
            names = [*names[:6], f"and {len(names) - 6} more"] if len(names) > 8 else names
        notes += [f"Withheld: {', '.join(names)}: {reason}"] * bool(names)
    return notes


def _effort(run: Run, summary: Summary, verbose: bool) -> list[str]:
    facts, used = summary.diagnostics, run.groups[0].settings
    notes = [
        f"{run.sweeps} sweeps over {facts['chains']} chain(s) on the {facts.get('device', 'cpu')} in "
        f"{run.cpu_seconds:.1f} CPU seconds; seed {formatting.parameters(run)['seed']}"
    ]
    if verbose:
        repeats = ", ".join(f"{facts[f'{kind}_repeats']} {kind.replace('_', '-')}" for kind in REPEAT_CAUSES)
        notes += [
            f"Warm-up: {facts['warmup_sweeps']} sweeps of each chain",
            f"Settings: {', '.join(f'{name}={short(x)}' for name, x in used.in_use().items())}",
            f"Largest rounding drift {facts['max_drift']:.0e}; sweeps repeated: {repeats}",
        ]
    if used.dtype != run.groups[0].options["dtype"]:
        notes.append("Single precision was used, since a TPU has no float64")
    return notes


def _bias(estimate: Estimate) -> str:
    """The range of the bias as text, to the digits of the error. An earlier version stored only a rough value."""
    if np.isfinite(estimate.bias_low):
        return bias_range(estimate)
    return f"about {Estimate(estimate.bias, estimate.error).rounded()[0]}" if np.isfinite(estimate.bias) else ""
