"""An observable against a scanned parameter."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxqmc.observables.catalogue import describe
from jaxqmc.plots import arrays, labels
from jaxqmc.results import Result
from jaxqmc.support.errors import InputError, one_of

Row = dict[str, Any]
"""A row holds the parameters of one result, by name."""
Points = list[tuple[Any, float, float, bool]]
"""Each point of a curve has its x, its mean, its error, and whether its run has warnings."""

_EQUIVALENT = {"beta": "temperature", "temperature": "beta", "size": "sites", "sites": "size"}
"""Each of these parameters follows from its partner, so a figure names only one of the two."""


def against(results: Result | Iterable[Result], name: str, x: str | None = None) -> Figure:
    """Draw an observable against a parameter, with one curve for each combination of the other parameters.

    The points have error bars, and those of runs with warnings are hollow. Results that lack the observable or the
    parameter are left out, and a note in the figure counts them.

    Args:
        results: One result or several, such as those of `jaxqmc.scan`.
        name: The observable. An array of one dimension is drawn against its index, except that
            "magnetisation_distribution" is drawn against m. An array of more dimensions is drawn as by
            `correlation` or `structure_factor`, and for one result only.
        x: The parameter on the horizontal axis: "size", "sites", "U", "t_up", "t_down", "mu", "field", "trap",
            "density", "beta", "temperature", "projection", "seed", a parameter of the lattice, or an option of
            the method. By default it is the one that takes the most values. It cannot be given for an array.

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If there are no results, none of them has the observable or the parameter, or the observable is
            an array that cannot be drawn in these ways.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> models = [jaxqmc.Hubbard(jaxqmc.chain(4), U, t_down=0.5) for U in (2.0, 4.0, 6.0)]
        >>> results = [jaxqmc.simulate(model, beta=2.0, method="exact") for model in models]
        >>> figure = plots.against(results, "double_occupancy")
        >>> figure.axes[0].get_xlabel()
        '$U$'
        >>> figure.savefig("double_occupancy.png")
    """
    given = [results] if isinstance(results, Result) else list(results)
    if not given or not all(isinstance(result, Result) for result in given):
        raise InputError("a plot needs one or more results, as from jaxqmc.scan or jaxqmc.load")
    shown = [result for result in given if name in result]
    # If no result has the observable, looking it up raises the error that says why.
    dimensions = {np.ndim(result[name].mean) for result in shown or given}
    if dimensions - {0} and (dimensions != {1} or x):
        kind = describe(name).axes
        if len(given) == 1 and not x and kind in arrays.DISPLACEMENT + arrays.MOMENTA:
            return (arrays.structure_factor if kind in arrays.MOMENTA else arrays.correlation)(given[0], name)
        raise InputError(
            f"{name} is an array, so it takes no x. With more than one dimension, it can be drawn only for one "
            "result, and only by displacement or momentum"
        )
    rows = [labels.parameters(result) for result in shown]
    names = _independent(rows)
    if dimensions == {0}:
        x = _default_axis(rows, names) if x is None else _parameter(x, rows)
        if all(row.get(x) is None for row in rows):
            raise InputError(f"none of these results has a {x}")
        kept = [index for index, row in enumerate(rows) if row.get(x) is not None]
        shown, rows = [shown[index] for index in kept], [rows[index] for index in kept]
        names = [other for other in names if other not in (x, _EQUIVALENT.get(x), x == "mu" and "target_density")]
    varying = _distinguishing(rows, names, x)
    curves: dict[str, Points] = {}
    for row, result in sorted(zip(rows, shown, strict=True), key=lambda pair: _rank(pair[0], varying)):
        curves.setdefault(labels.describe(row, varying), []).extend(_points(result, name, row, x, rows))

    figure = Figure(figsize=(7.2 if len(curves) > 1 else 6, 4.2), layout="constrained")
    axes = figure.add_subplot()
    _draw(axes, curves)
    fixed = [other for other in labels.heading(rows) if other in names and len(_values(rows, other)) == 1]
    axes.set_title(labels.describe(rows[0], fixed), fontsize="medium", wrap=True)
    index = "$m$" if describe(name).axes == "m" else "site" if describe(name).axes == "site" else "index"
    axes.set(xlabel=labels.symbol(x) if x else index, ylabel=labels.symbol(name))
    if len(curves) > 1:
        figure.legend(loc="outside right center", frameon=False, fontsize="small", ncols=1 + len(curves) // 20)
    notes = ["Hollow: the run has warnings."] * any(result.warnings for result in shown)
    notes += [f"{len(given) - len(shown)} result(s) without these values left out."] * (len(shown) < len(given))
    if notes:
        figure.supxlabel(" ".join(notes), fontsize="small", color="0.35")
    return figure


def _all(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _parameter(x: str, rows: list[Row]) -> str:
    """Return the key of the parameter `x`. A lattice's parameter has precedence over an option of the same name."""
    known = {name: name for name in _all(rows)}
    known |= {"density": "target_density"} if "target_density" in known else {}
    known |= {name.removeprefix(labels.SET): name for name in known if name.startswith(labels.SET)}
    return known[one_of("parameter", x.replace("-", "_"), known)]


def _values(rows: list[Row], name: str) -> set[Any]:
    return {row.get(name) for row in rows}


def _independent(rows: list[Row]) -> list[str]:
    """List the parameters, with only one of each equivalent pair, and with the seed last."""
    first = labels.heading(rows)
    return [*first, *(name for name in _all(rows) if name not in (*first, *_EQUIVALENT, "mu", "seed")), "seed"]


def _default_axis(rows: list[Row], names: list[str]) -> str:
    """Choose the parameter with the most values. The size loses a tie, since sizes usually label the curves."""
    counts = {name: len(_values(rows, name) - {None}) for name in names}
    numeric = [name for name in names if name not in ("lattice", "cell", "boundary", "method", "seed", "dtype")]
    best = max(numeric, key=lambda name: (counts[name], name != "size"))
    return "seed" if counts[best] == 1 < counts["seed"] else best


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


def _rank(row: Row, names: list[str]) -> list[tuple[float, str]]:
    """Return the key by which the curves are sorted: numbers first, then text."""
    values = [row["sites"] if name == "size" else row.get(name) for name in names]
    return [(value, "") if isinstance(value, int | float) else (np.inf, str(value)) for value in values]


def _points(result: Result, name: str, row: Row, x: str | None, rows: list[Row]) -> Points:
    estimate, warned = result[name], bool(result.warnings)
    if x is None:
        count = len(estimate.mean)
        places = np.linspace(-0.5, 0.5, count) if describe(name).axes == "m" else range(count)
        return [(*point, warned) for point in zip(places, estimate.mean, estimate.error, strict=True)]
    place = row[x]
    if x == "size" and all(size.isdigit() for size in _values(rows, x)):
        place = int(place)
    elif any(isinstance(value, str) for value in _values(rows, x)):
        place = str(place)
    return [(place, estimate.mean, estimate.error, warned)]


def _draw(axes: Axes, curves: Mapping[str, Points]) -> None:
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for (label, points), colour, marker in zip(curves.items(), colours, cycle(labels.MARKERS), strict=False):
        points = sorted(points, key=lambda point: 0 if isinstance(point[0], str) else point[0])
        x, y, error, warned = (np.array(column) for column in zip(*points, strict=True))
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        axes.plot(x, y, label=label, linewidth=0.8, **style)
        axes.errorbar(x, y, error, color=colour, linestyle="none", elinewidth=1, capsize=2)
        axes.plot(x[warned], y[warned], linestyle="none", markerfacecolor="white", zorder=3, **style)
    if all(isinstance(point[0], int) for points in curves.values() for point in points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.tick_params(direction="in", top=True, right=True)
    axes.ticklabel_format(axis="y", useOffset=False)
