"""A lattice with its bonds and sublattices, to check a cell by eye."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from jaxqmc.models.lattice import Lattice
from jaxqmc.plots import labels
from jaxqmc.plots.figure import NotebookFigure
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError

_OBLIQUE = np.array([[1, 0], [0, 1], [0.38, 0.27]])
"""The rows are the directions on the page of the x, y and z axes."""
_SUBLATTICES = {1: ("A", "#c0392b"), -1: ("B", "#2166ac"), 0: ("site", "0.3")}
_STYLES: dict[int, tuple[LineStyleType, str]] = {1: ("solid", "t > 0"), -1: ("dashed", "t < 0"), 0: ("dotted", "t = 0")}
_STUB = 0.4
"""A bond across the boundary is drawn as a stub at each of its ends, with this share of its length."""


def lattice(lattice: Lattice) -> Figure:
    """Draw the sites and bonds of a lattice, to check a unit cell by eye.

    Sites are coloured by sublattice, and are hollow where their factor on U is zero. A bond is wider the larger its
    factor on the hopping is, dashed if that is negative, and dotted if it is zero. A bond across the boundary is drawn
    as a stub at each end. If the factors differ between the spins, each spin has a panel. The sites of a graph are
    placed on a circle.

    Args:
        lattice: The lattice to draw.

    Returns:
        The matplotlib `Figure`.

    Raises:
        InputError: If the argument is not a `Lattice`.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import plots
        >>> plots.lattice(jaxqmc.honeycomb(3)).savefig("honeycomb.png")
    """
    if not isinstance(lattice, Lattice):
        raise InputError(f"expected a lattice such as jaxqmc.square(4), not {lattice!r}")
    spins = [""] if np.array_equal(*lattice.hopping) else ["spin ↑", "spin ↓"]
    points = _points(lattice)
    width, height = np.ptp(points, axis=0) + np.ptp(points) / 5
    size = (4.8 * len(spins) + 0.6, 1.4 + 4 * min(height / width, 1.2))
    figure = NotebookFigure(figsize=size, layout="constrained")
    for axes, spin, hopping in zip(
        figure.subplots(1, len(spins), squeeze=False)[0], spins, lattice.hopping, strict=False
    ):
        _draw_bonds(axes, lattice, points, hopping)
        _draw_sites(axes, lattice, points)
        axes.set(title=spin, aspect="equal")
        axes.margins(0.08, max(0.08, 0.05 * width / height))
        axes.set_axis_off()
    values = {"lattice": lattice.name, "boundary": lattice.boundary, "size": lattice.size} | labels.lattice_parameters(
        lattice
    )
    figure.suptitle(labels.describe(values, values), fontsize="medium")
    keys = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=name)
        for sign, (name, colour) in _SUBLATTICES.items()
        if sign in lattice.parity
    ]
    if not lattice.interaction.all():
        keys.append(Line2D([], [], color="0.3", marker="o", markerfacecolor="white", linestyle="", label="U = 0"))
    signs = [_STYLES[sign] for sign in _STYLES if sign in np.sign(lattice.hopping)]
    keys += [Line2D([], [], color="0.3", linestyle=style, label=text) for style, text in signs]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, fontsize="small")
    return figure


def flat(points: Floats) -> Floats:
    """Project points onto the page. A third component is drawn obliquely."""
    return points[..., :3] @ _OBLIQUE[: points.shape[-1]]


def drawn_basis(lattice: Lattice) -> Floats:
    """Return where the sites of a cell are drawn on the page. Sites that would coincide are moved apart."""
    basis = flat(lattice.basis)
    earlier = np.tril(np.isclose(basis[:, None], basis).all(axis=-1), -1).sum(axis=1)
    step = [0, 0.6] if len(lattice.shape) == 1 else [0.3, 0.2]
    return basis + np.outer(earlier, step) * np.linalg.norm(lattice.vectors, axis=1).min()


def _points(lattice: Lattice) -> Floats:
    if not lattice.has_cell:
        angles = 2 * np.pi * np.arange(lattice.n_sites) / lattice.n_sites
        return np.column_stack([np.cos(angles), np.sin(angles)])
    origins = flat(lattice.positions[:: lattice.orbitals] - lattice.basis[0])
    return (origins[:, None] + drawn_basis(lattice)).reshape(-1, 2)


def _draw_bonds(axes: Axes, lattice: Lattice, points: Floats, hopping: Floats) -> None:
    start, end = points[lattice.bonds.T]
    turns = flat(lattice.crossings * lattice.shape @ lattice.vectors) if lattice.has_cell else np.zeros_like(start)
    largest = np.abs(lattice.hopping).max() or 1
    segments, hoppings = [], []
    for first, second, turn, t in zip(start, end, turns, hopping, strict=True):
        stub = _STUB * (second + turn - first)
        pieces = [(first, first + stub), (second, second - stub)] if turn.any() else [(first, second)]
        segments += [np.array(piece) for piece in pieces]
        hoppings += [t] * len(pieces)
    widths, styles = 0.5 + 1.7 * np.abs(hoppings) / largest, [_STYLES[int(np.sign(t))][0] for t in hoppings]
    axes.add_collection(LineCollection(segments, linewidths=widths, linestyles=styles, colors="0.3", zorder=1))


def _draw_sites(axes: Axes, lattice: Lattice, points: Floats) -> None:
    edges = [_SUBLATTICES[sign][1] for sign in lattice.parity]
    faces = [colour if factor else "white" for colour, factor in zip(edges, lattice.interaction, strict=True)]
    x, y = points.T
    axes.scatter(
        x, y, s=min(90, 5000 / lattice.n_sites), c=faces, edgecolors=edges, linewidths=1.3, zorder=2, clip_on=False
    )
    names = [site.name for site in lattice.cell.sites] if lattice.cell else list(map(str, range(lattice.n_sites)))
    if len(names) > 1:
        for name, point in zip(names, points, strict=False):
            axes.annotate(name, point, (-5, 6), textcoords="offset points", ha="right", size="small", parse_math=False)
