"""The unit cells of the built-in lattices. They are described with the same keys as in a lattice file."""

import math
from typing import Any

import numpy as np

from jaxqmc.models.cell import Cell


def _cell(vectors: Any, sites: dict[str, list[float]], bonds: list[tuple[Any, ...]], **parameters: float) -> Cell:
    """Build a cell whose bonds are given as (from, to, cell) or (from, to, cell, t)."""
    return Cell.from_dict(
        {
            "vectors": vectors,
            "parameters": parameters,
            "sites": [{"name": name, "position": position} for name, position in sites.items()],
            "bonds": [dict(zip(("from", "to", "cell", "t"), bond, strict=False)) for bond in bonds],
        }
    )


def _hypercubic(dimension: int) -> Cell:
    return _cell(np.eye(dimension), {"A": [0.0] * dimension}, [("A", "A", step) for step in np.eye(dimension)])


CELLS = {
    "chain": _hypercubic(1),
    "square": _hypercubic(2),
    "cubic": _hypercubic(3),
    "triangular": _cell(
        [[1, 0], [1 / 2, math.sqrt(3) / 2]], {"A": [0, 0]}, [("A", "A", step) for step in ([1, 0], [0, 1], [-1, 1])]
    ),
    "honeycomb": _cell(
        [[1, 0], [1 / 2, math.sqrt(3) / 2]],
        {"A": [0, 0], "B": [1 / 2, math.sqrt(3) / 6]},
        [("A", "B", [0, 0]), ("A", "B", [-1, 0]), ("A", "B", [0, -1])],
    ),
    "pi-flux": _cell(
        [[1, 1], [1, -1]],
        {"A": [0, 0], "B": [1, 0]},
        [("A", "B", [0, 0]), ("A", "B", [-1, 0]), ("A", "B", [0, -1]), ("A", "B", [-1, -1], -1)],
    ),
    "lieb": _cell(
        np.eye(2),
        {"corner": [0, 0], "x": [1 / 2, 0], "y": [0, 1 / 2]},
        [("corner", "x", [0, 0]), ("corner", "x", [-1, 0]), ("corner", "y", [0, 0]), ("corner", "y", [0, -1])],
    ),
    "bilayer": _cell(
        np.eye(2),
        {"lower": [0, 0, 0], "upper": [0, 0, 1]},
        [*((x, x, step) for x in ("lower", "upper") for step in np.eye(2)), ("lower", "upper", [0, 0], "t_perp")],
        t_perp=1.0,
    ),
}
