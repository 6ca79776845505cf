"""Observables against a scanned parameter, or against another observable."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxqmc.observables.catalogue import describe
from jaxqmc.observables.one_body import described
from jaxqmc.plots import arrays, grouping, labels
from jaxqmc.plots.figure import NotebookFigure, add_letters
from jaxqmc.results import Result, tables
from jaxqmc.support.errors import InputError

_PANELS_IN_A_ROW = 3
"""A figure of several observables has at most this many panels side by side."""


class Point(NamedTuple):
    """One point of a curve."""

    x: Any
    x_error: float
    y: float
    y_error: float
    warned: bool


def against(results: Result | Iterable[Result], name: str | Sequence[str], x: str | None = None) -> Figure:
    """Draw observables against a parameter or another observable, with a curve for each value of the other parameters.

    The points have error bars, and those that a warning concerns are hollow. Results that lack an observable or the
    parameter are left out, and a note in the figure counts them.

    Args:
        results: One result or several, such as those of `jaxqmc.scan`.
        name: The observable, or a list of them, each of which gets a panel. An array of one dimension is drawn against
            the imaginary time, m or its index. An array of more dimensions is drawn as by `correlation` or
            `structure_factor`, by itself and for one result only.
        x: What stands on the horizontal axis. It may be a parameter: "size", "sites", "U", "t_up", "t_down", "mu",
            "field", "trap", "density", "beta", "temperature", "projection", "seed", a parameter of the lattice, or an
            option of the method. By default it is the one that takes the most values. It may also be a scalar
            observable, such as "entropy". Each curve then follows the temperature, or μ for the density and the field
            for the magnetisation. If that does not vary, it follows the parameter with the most values.

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If there are no results, none of them has an observable or the parameter, or an observable is
            an array that cannot be drawn in these ways.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, t_down=0.5)
        >>> results = [jaxqmc.simulate(model, temperature=T, method="exact") for T in (0.3, 0.6, 1.2)]
        >>> plots.against(results, "double_occupancy").axes[0].get_xlabel()
        '$T$'
        >>> plots.against(results, ["szsz_nn", "sxsx_nn"], x="entropy").savefig("thermometer.png")
    """
    given, names = tables.listed(results), [name] if isinstance(name, str) else list(name)
    if not names:
        raise InputError("name at least one observable")
    # If no result has an observable, looking it up raises the error that says why.
    dimensions = {np.ndim(result[y].mean) for y in names for result in [r for r in given if y in r] or given}
    if dimensions - {0} and (dimensions != {1} or x):
        return _map(given, names, x)
    layout = grouping.arrange([r for r in given if any(y in r for y in names)], x, scalars=dimensions == {0})

    rows, columns = -(-len(names) // _PANELS_IN_A_ROW), min(len(names), _PANELS_IN_A_ROW)
    width, height = (6, 4.2) if len(names) == 1 else (4 * columns, 0.6 + 3.2 * rows)
    figure = NotebookFigure(figsize=(width + 1.2 * (len(layout.curves) > 1), height), layout="constrained")
    notes = set()
    for index, y in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, index, ylabel=labels.symbol(y))
        curves = {label: _points(runs, y, layout) for label, runs in layout.curves.items()}
        _draw(axes, curves)
        holders = [result for runs in layout.curves.values() for _, result in runs if y in result]
        axes.set_xlabel(labels.symbol(layout.x) if layout.x else _index(holders[0], y)[0])
        notes |= {"Hollow: a warning concerns the point." for points in curves.values() for p in points if p.warned}
        if lacking := len(given) - len(holders):
            notes.add(f"{lacking} result(s) without {f'{y} ' * (len(names) > 1) or 'these values '}left out.")
    if len(names) == 1:
        axes.set_title(layout.title, fontsize="medium", wrap=True)
    else:
        figure.suptitle(layout.title, fontsize="medium", wrap=True)
        add_letters(figure.axes)
    if (count := len(layout.curves)) > 1:
        lines, texts = axes.get_legend_handles_labels()
        figure.legend(lines, texts, loc="outside right center", frameon=False, fontsize="small", ncols=1 + count // 20)
    if notes:
        figure.supxlabel(" ".join(sorted(notes, reverse=True)), fontsize="small", color="0.35", wrap=True)
    return figure


def _map(results: list[Result], names: list[str], x: str | None) -> Figure:
    """The figure of an array that is not drawn as a curve."""
    name = next(y for y in names if any(y in result and np.ndim(result[y].mean) for result in results))
    kind = describe(name).axes
    if len(results) == len(names) == 1 and not x and kind in arrays.DISPLACEMENT + arrays.MOMENTA:
        return (arrays.structure_factor if kind in arrays.MOMENTA else arrays.correlation)(results[0], name)
    raise InputError(
        f"{name} is an array, so it takes no x and shares no figure with scalars. With more than one dimension, it can "
        "be drawn only by itself, for one result, and by displacement or momentum"
    )


def _index(result: Result, name: str) -> tuple[str, Any]:
    """The label and the values of the axis of an array of one dimension."""
    kind, count = described(result.problem, name).axes, len(result[name].mean)
    if kind == "m":
        return "$m$", np.linspace(-0.5, 0.5, count)
    return (r"$\tau$", result.problem.tau) if kind == "time" else ("site" if kind == "site" else "index", range(count))


def _points(runs: grouping.Curve, name: str, layout: grouping.Layout) -> list[Point]:
    points: list[Point] = []
    for place, result in ((place, result) for place, result in runs if name in result):
        y, warned = result[name], result.flagged(name)
        if layout.x is None:
            points += map(Point, _index(result, name)[1], np.zeros_like(y.mean), y.mean, y.error, warned)
        elif layout.measured:
            x = result[layout.x]
            points.append(Point(x.mean, x.error, y.mean, y.error, warned or result.flagged(layout.x)))
        else:
            points.append(Point(place, 0.0, y.mean, y.error, warned))
    return points


def _draw(axes: Axes, curves: Mapping[str, list[Point]]) -> None:
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves)))
    for (label, points), colour, marker in zip(curves.items(), colours, cycle(labels.MARKERS), strict=False):
        x, x_error, y, y_error, warned = (np.array([p[field] for p in points]) for field in range(len(Point._fields)))
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        axes.plot(x, y, label=label, linewidth=0.8, **style)
        if points:
            x_errors = x_error if x_error.any() else None
            axes.errorbar(x, y, y_error, x_errors, color=colour, linestyle="none", elinewidth=1, capsize=2)
            axes.plot(x[warned], y[warned], linestyle="none", markerfacecolor="white", zorder=3, **style)
    if all(isinstance(point.x, int) for points in curves.values() for point in points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.tick_params(direction="in", top=True, right=True)
    axes.ticklabel_format(axis="y", useOffset=False)
