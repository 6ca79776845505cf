"""The figure of a finite-size-scaling fit."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.plots.figure import NotebookFigure, add_letters
from jaxqmc.statistics.estimate import concise

if TYPE_CHECKING:
    from jaxqmc.scaling import Data, Fit


def collapse(fit: "Fit") -> Figure:
    """Draw a scaling fit, with a row of three panels for each observable: raw curves, collapse and residuals.

    Points that the fit left out are drawn hollow.

    Args:
        fit: The result of `jaxqmc.scaling.fit`.

    Returns:
        A matplotlib figure, with the fitted parameters in its title. `figure.suptitle("")` removes that.

    Example:
        >>> import numpy as np
        >>> from jaxqmc import plots, scaling
        >>> size, x = (grid.ravel() for grid in np.meshgrid([8, 12, 16, 24], np.linspace(1.9, 2.1, 8)))
        >>> y = np.random.default_rng(0).normal(2 - np.tanh(0.5 * size * (x - 2)), 0.001)
        >>> binder = scaling.Data(size, x, y, np.full(32, 0.001), dimensionless=True)
        >>> figure = plots.collapse(scaling.fit(binder, bootstrap=0))
        >>> figure.savefig("collapse.png")
        >>> len(figure.axes)
        3
    """
    figure = NotebookFigure(figsize=(9.6, 0.4 + 2.7 * len(fit.data)), layout="constrained")
    panels = figure.subplots(len(fit.data), 3, squeeze=False)
    for data, axes in zip(fit.data, panels, strict=True):
        _draw(fit, data, axes)
        _label(fit, data, axes)
    add_letters(panels.flat)
    figure.suptitle(_title(fit), fontsize="medium", wrap=True)
    return figure


def _style(fit: "Fit", size: float) -> dict[str, Any]:
    """The colour and the marker of a size, which are the same in every panel."""
    sizes = np.unique(np.concatenate([data.size for data in fit.data]))
    index = int(np.searchsorted(sizes, size))
    colour = colormaps["viridis"](np.linspace(0, 0.85, len(sizes))[index])
    return {"color": colour, "marker": labels.MARKERS[index % len(labels.MARKERS)], "markersize": 4}


def _draw(fit: "Fit", data: "Data", axes: Sequence[Axes]) -> None:
    raw, collapsed, residuals = axes
    scaled = fit.collapsed(data.name)
    low, high = scaled.u[scaled.used].min(), scaled.u[scaled.used].max()
    margin = 0.15 * (high - low)
    in_view = (low - margin <= scaled.u) & (scaled.u <= high + margin)
    for size in np.unique(data.size):
        own = np.flatnonzero(data.size == size)
        own = own[np.argsort(data.x[own])]
        style: dict[str, Any] = _style(fit, size) | {"linestyle": "none"}
        raw.plot(data.x[own], data.y[own], color=style["color"], linewidth=0.6)
        raw.plot([], [], label=f"L = {size:g}", **style)
        for points, face in ((own[~scaled.used[own]], "white"), (own[scaled.used[own]], style["color"])):
            raw.errorbar(data.x[points], data.y[points], data.error[points], markerfacecolor=face, **style)
            near = points[in_view[points]]
            collapsed.errorbar(scaled.u[near], scaled.y[near], scaled.error[near], markerfacecolor=face, **style)
        residuals.plot(scaled.u[own], scaled.residuals[own], **style)
    grid = np.linspace(low, high, 400)
    collapsed.plot(grid, fit.scaling_function(grid, data.name), color="black", linewidth=0.8)
    raw.axvline(fit["critical_point"].value, color="grey", linestyle="--", linewidth=0.8)
    raw.legend(frameon=False, fontsize="small", ncols=1 + len(set(data.size)) // 6)
    residuals.axhspan(-1, 1, color="0.9", zorder=0)
    residuals.axhline(0, color="black", linewidth=0.8)
    for panel, values in ((raw, data.y), (collapsed, scaled.y[in_view])):
        if 0 < 100 * values.min() < values.max():
            panel.set_yscale("log")
    for panel in axes:
        panel.tick_params(direction="in", top=True, right=True, which="both")


def _x_symbol(fit: "Fit") -> str:
    """The control parameter in TeX. One with no symbol of its own is called x."""
    name = fit.data[0].x_name
    return labels.tex(name) or (name if re.fullmatch("[A-Za-z]", name) else "x")


def _critical(symbol: str) -> str:
    return f"{{{symbol}}}_{{,c}}" if "_" in symbol else f"{symbol}_c"


def _label(fit: "Fit", data: "Data", axes: Sequence[Axes]) -> None:
    x, y, exponent = _x_symbol(fit), labels.symbol(data.name), fit[fit._exponent_name(data)]
    named = labels.tex(data.x_name) or x == data.x_name
    u = rf"$L^{{1/\nu}}\,({x} - {_critical(x)})$"
    scaled = f"$L^{{{exponent.value:.3g}}}$ {y}" if round(exponent.value, 3) else y
    axes[0].set(xlabel=f"${x}$" if named else f"$x$ = {labels.literal(data.x_name)}", ylabel=y)
    axes[1].set(xlabel=u, ylabel=scaled + ", corrected" * ("omega" in fit.parameters))
    axes[2].set(xlabel=u, ylabel="(data − fit) / error")


def _title(fit: "Fit") -> str:
    named = {f"${_critical(_x_symbol(fit))}$": fit["critical_point"], r"$\nu$": fit["nu"]}
    with_exponent = [data for data in fit.data if not data.dimensionless]
    named |= {f"exponent of {labels.symbol(x.name)}": fit[fit._exponent_name(x)] for x in with_exponent}
    named |= {r"$\omega$": fit["omega"]} if "omega" in fit.parameters else {}
    words = [f"{name} = {concise(p.value, p.error)}{' (fixed)' * (not p.error)}" for name, p in named.items()]
    words += [rf"$\chi^2$/dof = {fit.chi2_per_dof:.2f}", *[f"{len(fit.warnings)} warning(s)"] * bool(fit.warnings)]
    return ",   ".join(words)
