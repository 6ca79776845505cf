"""How the chains of a run warmed up."""

import numpy as np
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.results import Result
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
