"""Results as text, as JSON values and as rows of a table."""

import csv
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqmc.observables import SCALARS
from jaxqmc.runs.record import VOID_KINDS

if TYPE_CHECKING:
    from jaxqmc.runs.result import Result

PARAMETERS = ("lattice", "size", "boundary", "U", "t_up", "t_down", "beta", "projection")


def scalar_names(results: Sequence["Result"]) -> list[str]:
    names = dict.fromkeys(name for result in results for name in result if not np.ndim(result[name].mean))
    return [name for name in SCALARS if name in names] + [name for name in names if name not in SCALARS]


def as_dict(result: "Result") -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return np.where(np.isfinite(value), value, np.array(None)).tolist()

    scalars = scalar_names([result])
    return {
        "observables": {name: {key: plain(x) for key, x in vars(result[name]).items()} for name in scalars},
        "sweeps": result.sweeps,
        "sampling_cpu_seconds": result.sampling_cpu_seconds,
        "warnings": result.warnings,
        "withheld": result.withheld,
        "finished": result.finished,
        "parameters": result.problem.to_dict(),
        "method": result.method,
        "seed": np.array(result.seed, dtype=object).tolist(),
        "settings": result.settings,
        "diagnostics": result.diagnostics,
        "arrays": {
            name: {"mean": plain(result[name].mean), "error": plain(result[name].error)}
            for name in result
            if name not in scalars
        },
    }


def as_text(result: "Result") -> str:
    """Everything but the warnings."""
    row = parameters(result)
    model = ", ".join(f"{name} = {_short(row[name])}" for name in PARAMETERS[3:] if row[name] is not None)
    lines = [f"{row['lattice']} {row['size']} ({row['boundary']}), {model}: {result.method}", ""]
    scalars = scalar_names([result])
    table = [["observable", "mean", "error", "tau", "R-hat", "tail"]]
    for name in scalars:
        x = result[name]
        notes = [f"{v:.{n}f}" if np.isfinite(v) else "" for v, n in ((x.tau, 1), (x.r_hat, 2), (x.tail_index, 1))]
        table.append([name, *x.rounded(), *notes])
    if scalars:
        lines += [aligned([cells if result.sweeps else cells[:2] for cells in table]), ""]
    if arrays := [name for name in result if name not in scalars]:
        lines.append(f"Arrays: {', '.join(arrays)}")
    for reason in dict.fromkeys(result.withheld.values()):
        names = [name for name, why in result.withheld.items() if why == reason]
        lines.append(f"Withheld: {', '.join(names)}: {reason}")
    if facts := result.diagnostics:
        repeats = ", ".join(f"{facts[f'{kind}_repeats']} {kind.replace('_', '-')}" for kind in VOID_KINDS)
        lines += [
            f"{result.sweeps} sweeps over {facts['chains']} chain(s) in {result.sampling_cpu_seconds:.1f} "
            f"CPU seconds, after {facts['warmup_sweeps']} of warm-up each; seed {row['seed']}",
            f"Settings: {', '.join(f'{name} = {_short(x)}' for name, x in result.settings.items())}",
            f"Largest rounding drift {facts['max_drift']:.0e}; sweeps repeated: {repeats}",
        ]
    return "\n".join(lines)


def parameters(result: "Result") -> dict[str, Any]:
    """The leading columns of a table of runs."""
    problem = result.problem.to_dict()
    row = {name: "per bond" if isinstance(problem[name], list) else problem[name] for name in PARAMETERS}
    seed = result.seed if isinstance(result.seed, int) else " ".join(map(str, result.seed))
    return row | {"method": result.method, "seed": seed, "sweeps": result.sweeps}


def as_csv(results: Sequence["Result"]) -> str:
    """One row a run. An observable that a run lacks is left empty."""
    names = scalar_names(results)
    rows: list[list[Any]] = [[*parameters(results[0]), *(n + end for n in names for end in ("", "_error"))]]
    for result in results:
        pairs = [(result[n].mean, result[n].error) if n in result else (np.nan, np.nan) for n in names]
        rows.append([*parameters(result).values(), *(x if np.isfinite(x) else "" for p in pairs for x in p)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def as_table(results: Sequence["Result"], names: Sequence[str]) -> str:
    """One line a run, with the named observables."""
    rows = [parameters(result) for result in results]
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    table = [[*columns, *names]]
    for result, row in zip(results, rows, strict=True):
        values = [str(result[name]) if name in result else "" for name in names]
        table.append([*(_short(row[name]) for name in columns), *values])
    return aligned(table)


def aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )


def _short(value: Any) -> str:
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
