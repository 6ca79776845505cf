"""Figures of one result's arrays: correlations in real space, and structure factors in the Brillouin zone."""

import math
from itertools import combinations_with_replacement, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxqmc.models.lattice import Lattice
from jaxqmc.observables.catalogue import CATALOGUE, describe
from jaxqmc.plots import geometry, labels
from jaxqmc.plots.figure import NotebookFigure
from jaxqmc.results import Result
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

DISPLACEMENT, MOMENTA = ("displacement",), ("momentum", "single-particle momentum")
"""These are the values of `Observable.axes` that `correlation` and `structure_factor` can draw."""
_PANELS_IN_A_ROW = 3
"""A correlation has a panel for each site of the cell, and a row of the figure holds at most this many."""


def correlation(result: Result, name: str = "szsz") -> Figure:
    """Draw a correlation function against the displacement in real space.

    In one dimension it is drawn as curves with error bars. Otherwise there is a colour map around each site of the
    unit cell. That site is marked by a cross, and its large on-site value is left out of the colour scale. In three
    dimensions the map shows the plane of the first two primitive vectors.

    Args:
        result: One result, on a lattice that is not a graph.
        name: An observable that is indexed by displacement, such as "szsz", "sxsx", "green_up",
            "density_correlation" or "pair_correlation".

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If the lattice is a graph, or the observable is missing or is not indexed by displacement.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, method="exact")
        >>> plots.correlation(result, "szsz").savefig("correlation.png")
    """
    lattice, mean, error = _array(result, name, DISPLACEMENT)
    n, names = lattice.orbitals, [labels.literal(site.name) for site in lattice.cell.sites] if lattice.cell else []
    mean, error = (x.reshape(n, n, *map(len, lattice.steps)) for x in (mean, error))
    if len(lattice.shape) == 1:
        figure = _figure(result, 6, 4.2)
        axes = figure.add_subplot(xlabel="$r_j - r_i$", ylabel=labels.symbol(name))
        along = (lattice.displacements() @ lattice.vectors[0] / np.linalg.norm(lattice.vectors)).reshape(mean.shape)
        for (a, b), marker in zip(combinations_with_replacement(range(n), 2), cycle(labels.MARKERS), strict=False):
            _curve(axes, along[a, b], mean[a, b], error[a, b], marker, f"{names[a]}, {names[b]}")
        if n > 1:
            axes.legend(frameon=False, fontsize="small", title="$i$, $j$")
        return figure

    mean = mean[..., 0] if len(lattice.shape) == 3 else mean
    cells = np.stack(np.meshgrid(*lattice.steps[:2], indexing="ij"), axis=-1) @ geometry.flat(lattice.vectors[:2])
    basis, others = geometry.drawn_basis(lattice), np.ones(mean.shape, bool)
    others[range(n), range(n), 0, 0] = False
    limit = np.abs(mean[others]).max(initial=0) or 1
    rows, columns = math.ceil(n / _PANELS_IN_A_ROW), min(n, _PANELS_IN_A_ROW)
    figure = _figure(result, 2 + 3.8 * columns, 0.6 + 3.8 * rows)
    for a in range(n):
        axes = figure.add_subplot(rows, columns, a + 1, xlabel="$x$", ylabel="$y$", aspect="equal")
        x, y = (cells + (basis - basis[a])[:, None, None])[others[a]].T
        size = min(300, 9000 / others[a].size)
        dots = axes.scatter(x, y, size, mean[a][others[a]], cmap="RdBu_r", vmin=-limit, vmax=limit, ec="0.5")
        axes.plot(0, 0, marker="x", color="black")
        axes.margins(0.12)
        axes.set_title(f"from {names[a]}" if n > 1 else "", fontsize="medium")
    figure.colorbar(dots, ax=figure.axes, label=labels.symbol(name))
    return figure


def structure_factor(result: Result, name: str = "structure_factor_z") -> Figure:
    """Draw a structure factor or a momentum distribution over one cell of the reciprocal lattice.

    In one dimension it is a curve with error bars, and in two a colour map. In three dimensions the map shows the
    plane of the first two reciprocal vectors that holds the largest value.

    Args:
        result: One result, on a lattice that is not a graph.
        name: An observable that is indexed by momentum, such as "structure_factor_z", "structure_factor_density"
            or "momentum_distribution_up".

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If the lattice is a graph, or the observable is missing or is not indexed by momentum.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, method="exact")
        >>> plots.structure_factor(result, "momentum_distribution_up").savefig("occupation.png")
    """
    lattice, mean, error = _array(result, name, MOMENTA)
    single_particle = describe(name).axes == MOMENTA[1]
    q, fractions = "k" if single_particle else "q", lattice.fractions(single_particle)
    figure = _figure(result, 6, 4.8)
    axes = figure.add_subplot()
    if lattice.orbitals > 1 and lattice.bipartite and not single_particle and name != "structure_factor_pair":
        axes.set_title("Staggered order is at $q$ = 0", fontsize="small", loc="left")
    if len(fractions) == 1:
        _curve(axes, fractions[0] * np.linalg.norm(lattice.reciprocal) / np.pi, mean, error, "o", name)
        axes.set(xlabel=rf"${q}/\pi$", ylabel=labels.symbol(name))
        return figure
    if len(fractions) == 3:
        plane = np.unravel_index(mean.argmax(), mean.shape)[2]
        mean = mean[..., plane]
        axes.set_title(f"${q}_3$ = {fractions[2][plane]:.3g} $b_3$".replace("-", "−"), fontsize="medium")
    edges = [np.append(np.sort(f), f.max() + 1 / len(f)) - 0.5 / len(f) for f in fractions[:2]]
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1) @ geometry.flat(lattice.reciprocal[:2]) / np.pi
    mesh = axes.pcolormesh(corners[..., 0], corners[..., 1], np.fft.fftshift(mean), cmap="viridis")
    axes.set(xlabel=rf"${q}_x/\pi$", ylabel=rf"${q}_y/\pi$", aspect="equal")
    axes.locator_params(nbins=5)
    figure.colorbar(mesh, label=labels.symbol(name))
    return figure


def _array(result: Result, name: str, kinds: tuple[str, ...]) -> tuple[Lattice, Floats, Floats]:
    """Return the lattice, and the mean and error of an observable whose axes must be one of the `kinds`."""
    if not isinstance(result, Result):
        raise InputError("this figure shows one result, as from jaxqmc.simulate or jaxqmc.load")
    lattice = result.problem.model.lattice
    shape = lattice.momenta().shape[:-1] if kinds is MOMENTA else lattice.displacements().shape[:-1]
    if np.shape(result[name].mean) != shape or describe(name).axes not in kinds:
        suited = [other for other, x in CATALOGUE.items() if x.axes in kinds and other in result and other != name]
        raise InputError(f"{name} is not an array by {kinds[0]}: choose from {', '.join(suited)}")
    return lattice, np.asarray(result[name].mean), np.asarray(result[name].error)


def _figure(result: Result, width: float, height: float) -> Figure:
    figure = NotebookFigure(figsize=(width, height), layout="compressed")
    figure.suptitle(labels.title(result), fontsize="medium", wrap=True)
    if result.warnings:
        figure.supxlabel("The run has warnings.", fontsize="small", color="0.35")
    return figure


def _curve(axes: Axes, x: Floats, mean: Floats, error: Floats, marker: str, label: str) -> None:
    order = np.argsort(x)
    axes.errorbar(x[order], mean[order], error[order], marker=marker, markersize=4, linewidth=0.8, label=label)
    axes.tick_params(direction="in", top=True, right=True)
