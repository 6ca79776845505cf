"""Sorting the results of a scan into the curves of a figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqmc.plots import labels
from jaxqmc.results import Result, tables
from jaxqmc.results.formatting import rank
from jaxqmc.support.errors import InputError, unknown

Row = dict[str, Any]
"""A row holds the parameters of one result, by name."""
Curve = list[tuple[Any, Result]]
"""The results of one curve in their order, each with its value of the parameter that the curve follows."""

_EQUIVALENT = {"beta": "temperature", "temperature": "beta", "size": "sites", "sites": "size", "mu": "target_density"}
"""Each of these parameters fixes its partner, so a figure names only one of the two."""
_NO_AXES = ("lattice", "cell", "boundary", "method", "seed", "dtype", "operators")
_CONJUGATE = {"density": ("mu", "target_density"), "magnetisation": ("field",)}
"""The parameters that a curve against an observable follows, if they vary. For any other it is the temperature."""


@dataclass(frozen=True)
class Layout:
    """How a figure shows its results."""

    x: str | None
    """What stands on the horizontal axis, or None for the index of an array."""
    measured: bool
    """Whether that is an observable."""
    curves: dict[str, Curve]
    """The curves by their labels."""
    title: str
    """The parameters that all the results share."""


def arrange(results: list[Result], x: str | None, scalars: bool) -> Layout:
    """Group the results into curves against the user's `x`. Those that lack it are left out."""
    rows = [labels.parameters(result) for result in results]
    names, along, measured = _independent(rows), None, False
    if scalars:
        x, measured = (_default_axis(rows, names), False) if x is None else _axis(x, rows, results)
        along = _followed(x, rows, names) if measured else x
        kept = [i for i, row in enumerate(rows) if (x in results[i] if measured else row.get(x) is not None)]
        if not kept:
            raise InputError(f"none of these results has a {x}")
        results, rows = [results[i] for i in kept], [rows[i] for i in kept]
        names = [other for other in names if other not in (along, _EQUIVALENT.get(along))]
    varying = _distinguishing(rows, names, along)
    curves: dict[str, Curve] = {}
    for row, result in sorted(zip(rows, results, strict=True), key=lambda pair: _rank(pair[0], [*varying, along])):
        curves.setdefault(labels.describe(row, varying), []).append((along and _place(row, along, rows), result))
    fixed = [other for other in labels.heading(rows) if other in names and len(_values(rows, other)) == 1]
    return Layout(x, measured, curves, labels.describe(rows[0], fixed))


def _all(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _values(rows: list[Row], name: str) -> set[Any]:
    return {row.get(name) for row in rows}


def _axis(x: str, rows: list[Row], results: list[Result]) -> tuple[str, bool]:
    """Return the key of `x`, and whether it is an observable.

    Where names coincide, a lattice's parameter comes first, then any other parameter, and then an observable.
    """
    known = {name: name for name in _all(rows)}
    known |= {"density": "target_density"} if "target_density" in known else {}
    known |= {name.removeprefix(labels.SET): name for name in known if name.startswith(labels.SET)}
    if (name := x.replace("-", "_")) in known:
        return known[name], False
    if holders := [result for result in results if name in result]:
        if np.ndim(holders[0][name].mean):
            raise InputError(f"{name} is an array, and x must be a parameter or a scalar observable")
        return name, True
    if labels.tex(name) and name != "target_density":
        raise InputError(f"none of these results has a {name}: it needs another option, method or model")
    raise InputError(unknown("parameter or observable", x, [*known, *tables.scalar_names(results)]))


def _independent(rows: list[Row]) -> list[str]:
    """List the parameters, with only one of each equivalent pair, and with the seed last."""
    first = labels.heading(rows)
    return [*first, *(name for name in _all(rows) if name not in (*first, *_EQUIVALENT, "seed")), "seed"]


def _default_axis(rows: list[Row], names: list[str]) -> str:
    """Choose the parameter with the most values. The size loses a tie, since sizes usually label the curves."""
    counts = {name: len(_values(rows, name) - {None}) for name in names}
    numeric = [name for name in names if name not in _NO_AXES]
    best = max(numeric, key=lambda name: (counts[name], name != "size"))
    return "seed" if counts[best] == 1 < counts["seed"] else best


def _followed(observable: str, rows: list[Row], names: list[str]) -> str:
    """Choose the parameter along which a curve against this observable runs."""
    natural = (*_CONJUGATE.get(observable, ()), "temperature", "beta")
    return next((x for x in natural if x in names and len(_values(rows, x)) > 1), _default_axis(rows, names))


def _distinguishing(rows: list[Row], names: list[str], x: str | None) -> list[str]:
    """List the parameters that label the curves.

    These are the ones that vary. A seed or an option of the method is left out unless it tells further runs apart.
    """
    varying: list[str] = []

    def distinct(more: list[str]) -> int:
        return len({tuple(row.get(name) for name in (x or "", *varying, *more)) for row in rows})

    physical = labels.heading(rows)
    for name in names:
        if len(_values(rows, name)) > 1 and (name in physical or distinct([name]) > distinct([])):
            varying.append(name)
    return varying


def _rank(row: Row, names: list[str | None]) -> list[tuple[float, str]]:
    """Return the key by which the curves, and the points of each, are sorted."""
    return [rank(row["sites"] if name == "size" else row.get(name or "")) for name in names]


def _place(row: Row, x: str, rows: list[Row]) -> Any:
    """Return a result's place on the axis of a parameter. All the places are numbers, or all are text."""
    if x == "size" and all(size.isdigit() for size in _values(rows, x)):
        return int(row[x])
    return str(row.get(x)) if any(isinstance(value, str) for value in _values(rows, x)) else row.get(x)
