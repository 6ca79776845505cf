"""The figure of a finite-size-scaling fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqmc.plots.labels import MARKERS

if TYPE_CHECKING:
    from jaxqmc.scaling import Data, Fit


def collapse(fit: "Fit") -> Figure:
    """Draw a scaling fit, with a row of three panels for each observable: raw curves, collapse and residuals.

    Points that the fit left out are drawn hollow.

    Args:
        fit: The result of `jaxqmc.scaling.fit`.

    Returns:
        A matplotlib figure, with the fitted parameters in its title.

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
    figure = Figure(figsize=(12, 0.5 + 3.6 * len(fit.data)), layout="constrained")
    for data, axes in zip(fit.data, figure.subplots(len(fit.data), 3, squeeze=False), strict=True):
        _draw(fit, data, axes)
    values = [f"{name} = {estimate}" for name, estimate in fit.parameters.items()]
    flagged = f"    {len(fit.warnings)} warning(s)" if fit.warnings else ""
    figure.suptitle("    ".join([*values, f"χ²/dof = {fit.chi2_per_dof:.2f}"]) + flagged, parse_math=False)
    return figure


def _draw(fit: "Fit", data: "Data", axes: Sequence[Axes]) -> None:
    raw, collapsed, residuals = axes
    scaled = fit.collapsed(data.name)
    low, high = scaled.u[scaled.used].min(), scaled.u[scaled.used].max()
    margin = 0.15 * (high - low)
    in_view = (low - margin <= scaled.u) & (scaled.u <= high + margin)
    sizes = np.unique(data.size)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(sizes)))
    for index, (size, colour) in enumerate(zip(sizes, colours, strict=True)):
        own = np.flatnonzero(data.size == size)
        own = own[np.argsort(data.x[own])]
        style = {"color": colour, "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
        raw.plot(data.x[own], data.y[own], color=colour, linewidth=0.6)
        raw.plot([], [], label=f"L = {size:g}", **style)
        style["linestyle"] = "none"
        for points, face in ((own[~scaled.used[own]], "white"), (own[scaled.used[own]], colour)):
            raw.errorbar(data.x[points], data.y[points], data.error[points], markerfacecolor=face, **style)
            near = points[in_view[points]]
            collapsed.errorbar(scaled.u[near], scaled.y[near], scaled.error[near], markerfacecolor=face, **style)
        residuals.plot(scaled.u[own], scaled.residuals[own], **style)
    grid = np.linspace(low, high, 400)
    collapsed.plot(grid, fit.scaling_function(grid, data.name), color="black", linewidth=0.8)
    raw.axvline(fit["critical_point"].value, color="grey", linestyle="--", linewidth=0.8)
    raw.legend(frameon=False, fontsize="small", ncols=1 + len(sizes) // 8)
    residuals.axhspan(-1, 1, color="0.9", zorder=0)
    residuals.axhline(0, color="black", linewidth=0.8)
    for panel, values in ((raw, data.y), (collapsed, scaled.y[in_view])):
        if 0 < 100 * values.min() < values.max():
            panel.set_yscale("log")
    u_label = f"L^(1/ν) ({data.x_name} − critical point)"
    y_label = f"L^exponent {data.name}" + (", less the correction" if "omega" in fit.parameters else "")
    labels = ((data.x_name, data.name), (u_label, y_label), (u_label, "residual / error"))
    for panel, (horizontal, vertical) in zip(axes, labels, strict=True):
        panel.set_xlabel(horizontal, parse_math=False)
        panel.set_ylabel(vertical, parse_math=False)
