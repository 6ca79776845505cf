"""Several results as the rows of a table: as text, as CSV and for pandas."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqmc.derivatives.labels import label
from jaxqmc.results import formatting, text
from jaxqmc.results.formatting import short
from jaxqmc.results.result import Result
from jaxqmc.support import extras
from jaxqmc.support.errors import InputError
from jaxqmc.support.text import aligned

if TYPE_CHECKING:
    import pandas

_MAIN_COLUMNS = ("density", "sign", "energy", "s_af_z", "s_cdw", "binder", "binder_cdw", "double_occupancy")


def scalar_names(results: Sequence[Result]) -> list[str]:
    return formatting.scalar_names({name: result[name] for result in results for name in result})


def parameters(result: Result) -> dict[str, Any]:
    """The leading columns of a table of runs."""
    return formatting.parameters(result._run)


def as_text(result: Result, verbose: bool) -> str:
    """The report that `jaxqmc run` prints, without the warnings."""
    return text.report(result._run, result._summary, verbose, "--verbose shows everything.")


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


def _records(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row for each run, with the same columns in each. What a run lacks is None."""
    names, described = scalar_names(results), _leading(results)
    leading = _columns(described)
    names += dict.fromkeys(label(name, by) for x in results for by, each in x.derivatives.items() for name in each)
    fields = [(name, field) for name in names for field in ("mean", "error")]
    fields += [(name, "bias") for name in names if any(name in x and np.isfinite(x[name].bias) for x in results)]
    records = []
    for result, row in zip(results, described, strict=True):
        record = {name: row.get(name) for name in leading}
        for name, field in fields:
            value = getattr(result[name], field) if name in result else np.nan
            _add(record, name if field == "mean" else f"{name}_{field}", value if np.isfinite(value) else None)
        # The temperature stands this late so that the columns before it keep their places.
        _add(record, "temperature", formatting.temperature(result.problem.beta))
        _add(record, "warnings", " | ".join(result.warnings))
        records.append(record)
    return records


def _add(record: dict[str, Any], title: str, value: Any) -> None:
    """Add a column. If a user's function has taken its title, it gets an underscore."""
    while title in record:
        title += "_"
    record[title] = value


def as_csv(results: Sequence[Result]) -> str:
    """CSV text with a row for each run. What a run lacks is left empty."""
    records, output = _records(results), io.StringIO()
    rows = [list(records[0]), *(list(record.values()) for record in records)]
    csv.writer(output, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return output.getvalue()


def table(results: Result | Iterable[Result]) -> "pandas.DataFrame":
    """Collect runs in a pandas `DataFrame`, with a row for each. This needs the extra `tables`.

    Args:
        results: One result or several, such as those of `scan`.

    Returns:
        The columns of `jaxqmc report --csv`: the parameters of each run, its `temperature`, each scalar and derivative
        as `NAME` and `NAME_error`, a ground state's `NAME_bias`, and the text of its `warnings`. What a run lacks is
        NaN. The `size` is a number, unless a lattice has unequal sides.

    Raises:
        InputError: If there are no results, or something else is among them.
        ImportError: If pandas is not installed.

    Example:
        >>> import jaxqmc
        >>> results = jaxqmc.scan(lattice="chain", size=4, U=4, temperature=[0.3, 0.6], method="exact", out="warm")
        >>> jaxqmc.table(results)[["size", "temperature", "energy", "energy_error"]].round(3)
           size  temperature  energy  energy_error
        0     4          0.3  -1.459           0.0
        1     4          0.6  -1.323           0.0
    """
    records = _records(listed(results))
    frame = extras.require("pandas", "tables").DataFrame(records)
    empty = [name for name in frame if all(record[name] is None for record in records)]
    frame = frame.astype(dict.fromkeys(empty, float) | ({"size": int} if frame["size"].str.isdecimal().all() else {}))
    frame.insert(frame.columns.get_loc("beta") + 1, "temperature", frame.pop("temperature"))
    return frame


def listed(results: Result | Iterable[Result]) -> list[Result]:
    """The user's result, or results, as a list that is not empty."""
    given = list(results) if isinstance(results, Iterable) and not isinstance(results, Result) else [results]
    if not given or not all(isinstance(result, Result) for result in given):
        raise InputError("give one or more results, as from jaxqmc.scan or jaxqmc.load")
    return given


def main_columns(results: Sequence[Result]) -> list[str]:
    """The few scalars that a table of these runs shows unless it is asked for others."""
    known = scalar_names(results)
    leading = {name for result in results for name in text.leading(result._run, known)}
    asked = ["entropy"] * ("entropy" in known and any(result._run.entropy for result in results))
    return [name for name in _MAIN_COLUMNS if name in leading][:3] + asked


def cell(result: Result | None, name: str) -> str:
    """A scalar with its error, and with a mark if a warning concerns it."""
    if result is None or name not in result:
        return ""
    return f"{result[name]} {text.MARK * result.flagged(name):1}" if result.sweeps else f"{result[name].mean:.8g}  "


def in_order(results: Sequence[Result]) -> list[Result]:
    """The results sorted by their parameters. A shell lists files as text, which puts 10 before 4."""
    rows = formatting.as_given(formatting.filled([parameters(result) for result in results]))
    rows = [row | {"size": x.problem.model.lattice.n_sites} for row, x in zip(rows, results, strict=True)]
    columns = [name for name in _columns(rows) if name != "sweeps"]
    keys = [[formatting.rank(row.get(name)) for name in columns] for row in rows]
    return [results[index] for index in sorted(range(len(rows)), key=keys.__getitem__)]


def as_table(results: Sequence[Result], names: Sequence[str]) -> str:
    """A line with the parameters that the runs share, and then a table with the others and the named observables."""
    rows = formatting.as_given(_leading(results))
    varying = [name for name in _columns(rows) if len({row.get(name) for row in rows}) > 1]
    shared = {name: x for name, x in rows[0].items() if name not in varying}
    lines = [[*(name.removeprefix(formatting.SET) for name in varying), *(f"{name}  " for name in names)]]
    for result, row in zip(results, rows, strict=True):
        lines.append([*(short(row.get(name)) for name in varying), *(cell(result, name) for name in names)])
    return f"{formatting.assignments(shared)}\n\n{aligned(lines)}"


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
