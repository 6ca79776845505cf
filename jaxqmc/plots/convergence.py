"""Figures that show whether runs have converged: in their warm-up, and in the projection length."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.results import Result, extrapolate, queries
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.support.errors import InputError

_MOST_CHAINS = 8


def warmup(result: Result) -> Figure:
    """The expansion order of each chain during warm-up, beside its mean over the measured sweeps."""
    chains = [orders for orders in result.warmup if len(orders)]
    if not chains:
        raise InputError("this result has no warm-up to show: it is exact, not yet started, or had warmup=0")
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot()
    shown = chains[:: -(-len(chains) // _MOST_CHAINS)]
    for orders in shown:
        lines = axes.plot(np.arange(1, len(orders) + 1), orders, linewidth=0.7, alpha=0.7)
    lines[0].set_label(f"{len(shown)} of {len(chains)} chain(s)")
    if ORDER in result:
        axes.axhline(result[ORDER].mean, color="black", linestyle="--", label="mean while measuring")
    axes.set_title(labels.title(result), fontsize="medium", wrap=True)
    # The rise from the empty configuration is over within a small part of the warm-up.
    axes.set(xlabel="sweep of warm-up", ylabel="expansion order $k$", xscale="log")
    axes.set_ylim(bottom=0)
    axes.tick_params(direction="in", top=True, right=True, which="both")
    axes.legend(frameon=False, loc="lower right")
    return figure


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
