"""The figure of spectra along a path of momenta, each beside its local spectrum."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxqmc.plots import labels
from jaxqmc.plots.figure import NotebookFigure
from jaxqmc.spectra import Spectrum
from jaxqmc.spectra.channels import FERMIONS
from jaxqmc.spectra.path import label
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_SYMBOLS = {
    "up": r"A_\uparrow",
    "down": r"A_\downarrow",
    "z": "S^z",
    "x": "S^x",
    "density": r"S^\mathrm{density}",
    "pair": r"S^\mathrm{pair}",
}
_LEFT_OUT = 0.02
"""The range of frequencies is chosen to leave out at most this share of the local spectrum's weight."""
_SATURATED = 0.995
"""Above this quantile all values have one colour, so that one sharp peak does not hide the others."""
_MOST_TICKS = 12
"""On a path with more momenta than this, only the ends and the turning points are labelled."""


def spectrum(spectra: Spectrum | Iterable[Spectrum]) -> Figure:
    """Draw spectra as colour maps over momentum and frequency, each beside its local spectrum.

    Each spectrum has a row of the figure, with a vertical strip for each momentum of its path. The colours follow the
    square root of the value, so that weak features show. A graph has no momenta, so only its local spectrum is drawn.
    The conductivity is a single curve.

    Args:
        spectra: One or several results of `jaxqmc.spectrum`.

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If no spectrum is given, or anything else is.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, method="exact")
        >>> spectra = [jaxqmc.spectrum(result, channel) for channel in ("up", "z")]
        >>> plots.spectrum(spectra).savefig("spectra.png")
    """
    rows = list(spectra) if isinstance(spectra, Iterable) and not isinstance(spectra, str) else [spectra]
    if not rows or not all(isinstance(row, Spectrum) for row in rows):
        raise InputError("this figure shows one or several results of jaxqmc.spectrum")
    figure = NotebookFigure(figsize=(7.5, 0.7 + 3 * len(rows)), layout="constrained")
    several = len({labels.title(row.result) for row in rows}) > 1
    grid = figure.add_gridspec(len(rows), 2, width_ratios=(4, 1))
    for index, row in enumerate(rows):
        if row.local is None:
            _conductivity(figure.add_subplot(grid[index, :]), row, several)
            continue
        strips = local = figure.add_subplot(grid[index, 0] if len(row.momenta) else grid[index, :])
        if len(row.momenta):
            local = figure.add_subplot(grid[index, 1], sharey=strips)
            local.tick_params(labelleft=False)
            _strips(strips, local, row)
        local.plot(row.local, row.omega, color="black", linewidth=0.9)
        local.set(xlabel=rf"${_SYMBOLS[row.channel]}(\omega)$", xlim=(0, None))
        strips.set(ylabel=r"$\omega$", ylim=_range(row.omega, row.local))
        strips.set_title(labels.title(row.result) * several, fontsize="small")
    if not several:
        figure.suptitle(labels.title(rows[0].result), fontsize="medium", wrap=True)
    notes = ["Maximum entropy: widths are not lifetimes."] * any(row.poles is None for row in rows)
    notes += ["There are warnings."] * any(row.warnings or row.result.warnings for row in rows)
    figure.supxlabel(" ".join(notes), fontsize="small", color="0.35")
    return figure


def _conductivity(axes: Axes, row: Spectrum, titled: bool) -> None:
    axes.plot(row.omega, row.values[0], color="black", linewidth=0.9)
    axes.set(xlabel=r"$\omega$", ylabel=r"Re $\sigma_{xx}(\omega)$", ylim=(0, None))
    axes.set_xlim(0, _range(row.omega, row.values[0])[1])
    axes.set_title(labels.title(row.result) * titled, fontsize="small")


def _range(omega: Floats, values: Floats) -> tuple[float, float]:
    """Return the lowest and the highest frequency to show."""
    below = np.cumsum(values * np.gradient(omega))
    low, high = np.interp(below[-1] * np.array([_LEFT_OUT / 2, 1 - _LEFT_OUT / 2]), below, omega)
    margin = 0.1 * (high - min(low, 0)) or 1
    return (low - margin if low < 0 else 0), high + margin


def _strips(axes: Axes, beside: Axes, row: Spectrum) -> None:
    count, q = len(row.momenta), "k" if row.channel in FERMIONS else "q"
    edges = np.r_[row.omega[0], (row.omega[1:] + row.omega[:-1]) / 2, row.omega[-1]]
    norm = PowerNorm(0.5, 0, np.quantile(row.values, _SATURATED) or 1)
    mesh = axes.pcolormesh(np.arange(count + 1) - 0.5, edges, row.values.T, cmap="magma", norm=norm, rasterized=True)
    axes.figure.colorbar(mesh, ax=beside, label=rf"${_SYMBOLS[row.channel]}({q}, \omega)$", extend="max")
    ticks = np.arange(count)
    if count > _MOST_TICKS:
        ticks = ticks[np.r_[True, np.abs(np.diff(row.momenta, 2, axis=0)).max(axis=1) > 1e-9, True]]
    axes.set_xticks(ticks, [label(point).replace("-", "−").replace(",", "\n") for point in row.momenta[ticks]])
    axes.tick_params(axis="x", labelsize="small")
    axes.set_xlabel(f"${q}$, in units of the reciprocal vectors")
