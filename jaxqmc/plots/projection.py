"""An observable against the projection, and its limit."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.results import Result, extrapolate, queries


def extrapolation(results: Result | Iterable[Result], name: str) -> Figure:
    """Runs that differ in their projection alone, their shorter companions, and the band of `jaxqmc.extrapolate`."""
    runs = [results] if isinstance(results, Result) else list(results)
    limit = extrapolate(runs, name)
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.add_subplot()
    axes.axhspan(limit.mean - limit.error, limit.mean + limit.error, color="0.85", label=f"Θ → ∞: {limit}")
    ladders = [np.array(queries.by_projection(run, name)) for run in runs]
    shorter, own = np.hstack([x[:, 1:] for x in ladders]), np.hstack([x[:, :1] for x in ladders])
    if shorter.size:
        axes.errorbar(
            shorter[0],
            shorter[1],
            shorter[2],
            fmt="s",
            color="0.5",
            markersize=3,
            markerfacecolor="white",
            label="companion chains",
        )
    axes.errorbar(own[0], own[1], own[2], fmt="o", color="C0", markersize=4, capsize=2, label="runs")
    row = labels.parameters(runs[0]) | {"projection": None}
    axes.set_title(labels.describe(row, labels.heading([row])), fontsize="medium", wrap=True)
    axes.set(xlabel=labels.symbol("projection"), ylabel=labels.symbol(name), xlim=(0, None))
    axes.tick_params(direction="in", top=True, right=True)
    axes.legend(frameon=False)
    return figure
