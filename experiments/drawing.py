"""What the studies' figures share."""

import numpy as np
from matplotlib.figure import Figure

MARKERS = "osD^v<>"


def panels(count, rows=1):
    figure = Figure(figsize=(4.3 * count / rows, 3.4 * rows), layout="constrained")
    axes = figure.subplots(rows, count // rows, squeeze=False).ravel()
    for each in axes:
        each.tick_params(direction="in", top=True, right=True)
    return figure, axes


def points(axes, x, rows, name, index=0, scale=1.0, **style):
    """The column `name` times `scale`, with its error bars, in the order of x."""
    order = np.argsort(x)
    y, error = ((rows[column] * scale)[order] for column in (name, f"{name}_error"))
    style = {
        "color": f"C{index}",
        "marker": MARKERS[index],
        "markersize": 4,
        "linewidth": 0.8,
        "capsize": 2,
    } | style
    axes.errorbar(x[order], y, error, **style)
