"""Runs in one shape, whether they come as result files, as `Result`s or as the rows of a CSV report."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqmc.models.hubbard import FIELDS
from jaxqmc.observables.catalogue import describe
from jaxqmc.results import Result, load, tables
from jaxqmc.results.formatting import SET, TERMS
from jaxqmc.scaling.reading.columns import find_column
from jaxqmc.scaling.reading.text_table import Row, TextTable, read_text_table
from jaxqmc.statistics import Estimate
from jaxqmc.storage.hdf5 import HDF5_SIGNATURE
from jaxqmc.support.errors import InputError
from jaxqmc.support.files import PathLike

_NUMERIC = ("U", "t_up", "t_down", "beta", "projection")
"""Every report has these columns of numbers, which describe the model and the ensemble."""
_LABELS = ("lattice", "size", "boundary")
"""Every report has these columns of text, which describe the lattice."""


@dataclass(frozen=True)
class RunPoint:
    """What a fit needs of one run, or of several seeds of it."""

    place: str
    """Where it came from, such as a file and a line, for messages."""
    settings: dict[str, Any]
    """All that two runs must share to be merged, under the names of a report's columns."""
    seeds: frozenset[str]
    sweeps: float
    """NaN if a report leaves them out."""
    estimates: Sequence[Estimate]
    warnings: Sequence[str]
    result: Result | None = None
    correlation: float = math.nan
    """The correlation of the two estimates in a row of a report, or NaN if the row does not determine it."""


def read_source(source: Result | PathLike, index: int, names: Sequence[str]) -> list[RunPoint]:
    if isinstance(source, Result):
        return [from_result(f"run {index}", source, names)]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a jaxqmc.Result, not {source!r}")
    if _is_result_file(source):
        return [from_result(str(source), load(source), names)]
    table = read_text_table(source)
    return [_from_row(table, row, names) for row in table.rows]


def holds_runs(path: PathLike, encoding: str | None = None) -> bool:
    """Whether a file is a result or a report, rather than a plain table."""
    if _is_result_file(path):
        return True
    header = {title.lower() for title in read_text_table(path, encoding).header or ()}
    return {name.lower() for name in _LABELS + _NUMERIC} <= header


def from_result(place: str, result: Result, names: Sequence[str]) -> RunPoint:
    try:
        estimates = [result[name] for name in names]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    for name, estimate in zip(names, estimates, strict=True):
        if np.ndim(estimate.mean):
            raise InputError(f"{name} is an array: a fit needs a scalar observable")
    problem, row = result.problem.to_dict(), tables.parameters(result)
    if "bonds" in problem or np.ndim(problem["t_up"]) + np.ndim(problem["t_down"]) or "potential" in problem:
        raise InputError(f"{place} has its own graph, hoppings or potential: give its L and x in a table instead")
    settings = {name: problem[name].lower() for name in _LABELS} | {name: problem[name] for name in _NUMERIC}
    settings |= {name: value for name, value in row.items() if name.startswith(SET)}
    settings |= {name: problem.get(name, 0.0) for name in FIELDS} | {"target_density": problem.get("density")}
    settings |= {"cell": row.get("cell", ""), "method": result.method}
    seeds = frozenset(str(row["seed"]).split())
    return RunPoint(place, settings, seeds, result.sweeps, estimates, result.warnings, result)


def _from_row(table: TextTable, row: Row, names: Sequence[str]) -> RunPoint:
    titles = {title.lower() for title in table.header or ()}

    def text(title: str) -> str:
        """Empty for a column that a report may lack. An apostrophe guards text against spreadsheets."""
        optional = title not in _LABELS + _NUMERIC and title.lower() not in titles
        return "" if optional else row.cells[find_column(table, title)].removeprefix("'")

    # A column with an error is an observable, since a user's function may have such a name.
    terms = [name for name in TERMS if text(name) and f"{name}_error" not in titles]
    if "potential" in terms:
        raise InputError(f"{table.place(row)} has its own potential: give its L and x in a table instead")
    settings: dict[str, Any] = {name: text(name).lower() for name in (*_LABELS, "cell", "method")}
    parameters = [SET + t[len(SET) :] for t in table.header or () if t.lower().startswith(SET)]
    given = ["U", "t_up", "t_down", *(name for name in ("beta", "projection", *terms, *parameters) if text(name))]
    labels = [*given, *names, *(f"{name}_error" for name in names)]
    fourth = [m4 + end for m4 in _fourth_moment(names) for end in ("", "_error")]
    labels += [label for label in (*(f"{name}_bias" for name in names), *fourth) if text(label)]
    numbers = table.numbers([find_column(table, label) for label in labels], labels, [row])[0]
    values = dict(zip(labels, numbers, strict=True))
    settings |= (
        dict.fromkeys((*_NUMERIC, "target_density"))
        | dict.fromkeys(FIELDS, 0.0)
        | {name: values[name] for name in given}
    )
    if not all(math.isfinite(values[name]) for name in given) or settings["beta"] == 0:
        raise InputError(f"{table.place(row)}: {', '.join(given)} must be finite, and beta positive")
    estimates = [Estimate(values[n], values[f"{n}_error"], bias=values.get(f"{n}_bias", math.nan)) for n in names]
    warnings = [warning for warning in re.split(r"\s\|\s", text("warnings")) if warning]
    seeds = frozenset(text("seed").split())
    sweeps = re.sub(r"[.,\s](?=\d{3}\b)", "", text("sweeps"))  # Without thousands separators.
    count = float(sweeps) if sweeps.isdecimal() else math.nan
    return RunPoint(table.place(row), settings, seeds, count, estimates, warnings, None, _correlation(names, values))


def _fourth_moment(names: Sequence[str]) -> list[str]:
    """The name of the fourth moment, if these are a Binder ratio and its second moment."""
    ratios = [describe(name) for name in names if name.startswith("binder")]
    if len(names) != 2 or len(ratios) != 1:
        return []
    (other,) = (describe(name) for name in names if name != ratios[0].name)
    return list(ratios[0].terms[1:]) if other.terms and other.terms == ratios[0].terms[:1] else []


def _correlation(names: Sequence[str], values: Mapping[str, float]) -> float:
    """Since ln M₄ = ln B + 2 ln M₂, the three relative errors fix the correlation of B and M₂."""
    moments = [*sorted(names, key=lambda name: name.startswith("binder")), *_fourth_moment(names)]
    if len(moments) != 3 or not all(values.get(name) and values.get(f"{name}_error") for name in moments):
        return math.nan
    second, ratio, fourth = (values[f"{name}_error"] / values[name] for name in moments)
    # Each error has its own correction for autocorrelation, so this is good to about 0.1.
    correlation = (fourth**2 - ratio**2 - 4 * second**2) / (4 * second * ratio)
    return float(np.clip(correlation, -0.95, 0.95)) if abs(correlation) < 1.2 else math.nan


def _is_result_file(path: PathLike) -> bool:
    try:
        with Path(path).open("rb") as file:
            return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
