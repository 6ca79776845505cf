"""Several results as the rows of a table."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqmc.derivatives.labels import label
from jaxqmc.results import formatting
from jaxqmc.results.formatting import short
from jaxqmc.results.result import Result
from jaxqmc.support.text import aligned


def scalar_names(results: Sequence[Result]) -> list[str]:
    return formatting.scalar_names({name: result[name] for result in results for name in result})


def parameters(result: Result) -> dict[str, Any]:
    """The leading columns of a table of runs."""
    return formatting.parameters(result._run)


def as_text(result: Result) -> str:
    """The report that `jaxqmc run` prints, without the warnings."""
    return formatting.as_text(result._run, result._summary)


def _leading(results: Sequence[Result]) -> list[dict[str, Any]]:
    """The parameters of each run. If two runs would look alike, `options` lists what sets the runs apart."""
    rows = formatting.filled([parameters(result) for result in results])
    options = [formatting.options(result._run) for result in results]
    alike = [repr(row | {"sweeps": None}) for row in rows]
    if len(set(zip(alike, map(repr, options), strict=True))) == len(set(alike)):
        return rows
    shared = set.intersection(*map(set, options))
    return [
        row | {"options": " ".join(x for x in own if x not in shared)} for row, own in zip(rows, options, strict=True)
    ]


def _columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    """The parameters in any of the rows, with those of the run after those of the model."""
    names = dict.fromkeys(name for row in rows for name in row)
    return sorted(names, key=lambda name: name in ("method", "seed", "sweeps", "options"))


def as_csv(results: Sequence[Result]) -> str:
    """CSV text with a row for each run. What a run lacks is left empty."""
    names, described = scalar_names(results), _leading(results)
    leading = _columns(described)
    names += dict.fromkeys(label(name, by) for x in results for by, each in x.derivatives.items() for name in each)
    fields = [(name, field) for name in names for field in ("mean", "error")]
    fields += [(name, "bias") for name in names if any(name in x and np.isfinite(x[name].bias) for x in results)]
    rows: list[list[Any]] = [
        [*leading, *(f"{name}_{field}".removesuffix("_mean") for name, field in fields), "warnings"]
    ]
    for result, row in zip(results, described, strict=True):
        values = [getattr(result[name], field) if name in result else np.nan for name, field in fields]
        numbers = [x if np.isfinite(x) else "" for x in values]
        rows.append([*map(row.get, leading), *numbers, " | ".join(result.warnings)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def as_table(results: Sequence[Result], names: Sequence[str]) -> str:
    """A table with a line for each run, and a column for each of the named observables."""
    rows = _leading(results)
    columns = [name for name in _columns(rows) if any(row.get(name) is not None for row in rows)]
    table = [[*columns, *names]]
    for result, row in zip(results, rows, strict=True):
        values = [str(result[name]) if name in result else "" for name in names]
        table.append([*(short(row.get(name)) for name in columns), *values])
    return aligned(table)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
