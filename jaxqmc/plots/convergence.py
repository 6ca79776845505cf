"""Figures that show whether runs have converged: in their warm-up, and in the projection length."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.plots.figure import NotebookFigure
from jaxqmc.results import Result, queries
from jaxqmc.results.extrapolation import with_warnings
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.support.errors import InputError

_MOST_CHAINS = 8
"""The figure of the warm-up shows at most this many chains, so that their curves can be told apart."""


def warmup(result: Result) -> Figure:
    """Draw the expansion order of the Markov chains during their warm-up, to check that it was long enough.

    A dashed line shows the mean order over the measured sweeps. The curves should level off at it well before the
    warm-up ends. At most eight chains are shown.

    Args:
        result: The result of a sampled run.

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If the result is exact, has not started, or was run with `warmup=0`.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1)
        >>> plots.warmup(result).savefig("warmup.png")
    """
    chains = [orders for orders in result.warmup if len(orders)]
    if not chains:
        raise InputError("this result has no warm-up to show: it is exact, not yet started, or had warmup=0")
    figure = NotebookFigure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot()
    shown = chains[:: -(-len(chains) // _MOST_CHAINS)]
    for orders in shown:
        lines = axes.plot(np.arange(1, len(orders) + 1), orders, linewidth=0.7, alpha=0.7)
    lines[0].set_label(f"{len(shown)} of {len(chains)} chain(s)")
    if ORDER in result:
        axes.axhline(result[ORDER].mean, color="black", linestyle="--", label="mean while measuring")
    axes.set_title(labels.title(result), fontsize="medium", wrap=True)
    # The axis is logarithmic because the rise from the empty configuration takes a small part of the warm-up.
    axes.set(xlabel="sweep of warm-up", ylabel="expansion order $k$", xscale="log")
    axes.set_ylim(bottom=0)
    axes.tick_params(direction="in", top=True, right=True, which="both")
    axes.legend(frameon=False, loc="lower right")
    return figure


def extrapolation(results: Result | Iterable[Result], name: str) -> Figure:
    """Draw a ground-state observable against the projection length Θ, with its limit at infinite Θ.

    Each run gives a point at its own Θ. It also samples short-projection chains at Θ/2 and Θ/4, which are drawn as
    hollow squares. The band is the estimate of `jaxqmc.extrapolate`, with its error.

    Args:
        results: One or several sampled ground-state runs that differ only in their projection length.
        name: A scalar observable, such as "s_af_z".

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If the runs are not sampled ground states of one model, a run is given twice, the observable is
            an array, or it was measured at fewer than three lengths.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> run = jaxqmc.simulate(model, projection=10, sweeps=200, workers=1, chains=1)
        >>> plots.extrapolation(run, "s_af_z").savefig("limit.png")
    """
    runs = [results] if isinstance(results, Result) else list(results)
    limit, _ = with_warnings(runs, name)
    figure = NotebookFigure(figsize=(6, 4.2), layout="constrained")
    axes = figure.add_subplot()
    axes.axhspan(limit.mean - limit.error, limit.mean + limit.error, color="0.85", label=f"Θ → ∞: {limit}")
    series = [np.array(queries.by_projection(run, name)) for run in runs]
    short, own = np.hstack([x[:, 1:] for x in series]), np.hstack([x[:, :1] for x in series])
    if short.size:
        axes.errorbar(
            short[0],
            short[1],
            short[2],
            fmt="s",
            color="0.5",
            markersize=3,
            markerfacecolor="white",
            label="short-projection chains",
        )
    axes.errorbar(own[0], own[1], own[2], fmt="o", color="C0", markersize=4, capsize=2, label="runs")
    row = labels.parameters(runs[0]) | {"projection": None}
    axes.set_title(labels.describe(row, labels.heading([row])), fontsize="medium", wrap=True)
    axes.set(xlabel=labels.symbol("projection"), ylabel=labels.symbol(name), xlim=(0, None))
    axes.tick_params(direction="in", top=True, right=True)
    axes.legend(frameon=False)
    return figure
