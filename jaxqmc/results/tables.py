"""Several results as the rows of a table."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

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
    """Everything but the warnings."""
    return formatting.as_text(result._run, result._summary)


def as_csv(results: Sequence[Result]) -> str:
    """One row a run. An observable that a run lacks is left empty."""
    names = scalar_names(results)
    rows: list[list[Any]] = [[*parameters(results[0]), *(n + end for n in names for end in ("", "_error"))]]
    for result in results:
        pairs = [(result[n].mean, result[n].error) if n in result else (np.nan, np.nan) for n in names]
        rows.append([*parameters(result).values(), *(x if np.isfinite(x) else "" for p in pairs for x in p)])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def as_table(results: Sequence[Result], names: Sequence[str]) -> str:
    """One line a run, with the named observables."""
    rows = [parameters(result) for result in results]
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    table = [[*columns, *names]]
    for result, row in zip(results, rows, strict=True):
        values = [str(result[name]) if name in result else "" for name in names]
        table.append([*(short(row[name]) for name in columns), *values])
    return aligned(table)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
