"""The momenta of a lattice along a path through its Brillouin zone. All are in units of the reciprocal vectors."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise, product

import numpy as np

from jaxqmc.models.lattice import Lattice
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, finite

Corners = Sequence[Sequence[float] | float] | Floats

_FARTHEST = 4
"""A corner with a larger component is refused, since it was probably not given in units of the reciprocal vectors."""
_SAMPLES = 8
"""To find the momenta near a segment, it is sampled this many times for each step of the lattice's momenta."""


def corners(lattice: Lattice, chosen: Corners | None) -> Floats:
    """Return the corners of the path: the `chosen` ones once they are checked, or else the default ones.

    The default path starts at Γ and goes to the centre of the nearest face of the Brillouin zone. In two dimensions it
    goes on to a corner of the zone, and back to Γ. In three it goes on to an edge, back to Γ, and then to a corner.
    """
    dimension = len(lattice.shape)
    if chosen is not None:
        return _checked(chosen, dimension)
    steps = np.array([n[::-1] for n in product((0, 1, -1, 2, -2), repeat=dimension) if any(n)])
    metric = lattice.reciprocal @ lattice.reciprocal.T
    faces: list[Floats] = []
    points = [np.zeros(dimension)]
    for step in sorted(steps, key=lambda n: round(float(n @ metric @ n / metric.max()), 3)):
        both = np.array([*faces, step])
        overlaps = both @ metric @ both.T
        if np.linalg.matrix_rank(both) == len(both) and overlaps[0, -1] > -1e-3 * metric.max():
            faces.append(step)
            # Rounded vectors in a user's file must not move a corner off the grid.
            points.append(np.round(np.linalg.solve(overlaps, np.diag(overlaps) / 2) @ both * 120) / 120)
    return np.array(points if dimension == 1 else [*points[:3], points[0], *points[3:]])


def _checked(chosen: Corners, dimension: int) -> Floats:
    if isinstance(chosen, str) or not np.iterable(chosen):
        raise InputError(f"a path is a list of corners such as [(0, 0), (0.5, 0)], not {chosen!r}")
    points = [[finite("a corner of the path", x) for x in (p if np.iterable(p) else [p])] for p in chosen]
    if not points or any(len(point) != dimension for point in points):
        raise InputError(f"a path needs corners with {dimension} component(s) each, one for each reciprocal vector")
    if np.abs(points).max() > _FARTHEST:
        raise InputError("the corners of a path are in units of the reciprocal vectors: the zone ends near 1/2")
    return np.array(points)


def along(lattice: Lattice, points: Floats, single_particle: bool) -> Floats:
    """Return the lattice's momenta along the path through the corners `points`.

    If fewer than two of them lie on a segment, those nearest to the segment are taken.
    """
    shape = np.array(lattice.shape)
    shift = np.array([fractions[0] for fractions in lattice.fractions(single_particle)])
    found = []
    for start, end in pairwise(points if len(points) > 1 else [*points, *points]):
        count = 2 + int(_SAMPLES * np.abs((end - start) * shape).max())
        samples = (np.linspace(start, end, count) - shift) * shape
        # A sample halfway between two momenta goes to the one that is nearer the middle of the segment.
        nearest = np.floor(samples + 0.5 + 1e-9 * np.sign(samples.mean(axis=0) - samples)) / shape + shift
        nearest = _distinct(nearest)
        share = (nearest - start) @ (end - start) / max(np.sum((end - start) ** 2), 1e-300)
        on = np.abs(start + np.outer(share.clip(0, 1), end - start) - nearest).max(axis=1) < 1e-4
        found.append(nearest[on] if on.sum() > 1 else nearest)
    return _distinct(np.vstack(found))


def _distinct(points: Floats) -> Floats:
    """Drop each point that repeats the one before it."""
    return points[np.r_[True, np.abs(np.diff(points, axis=0)).max(axis=1) > 1e-9]]


def label(point: Floats) -> str:
    """Spell a momentum as `--path` takes it, such as "1/2,0"."""
    return ",".join(str(Fraction(x).limit_denominator(10**4)) for x in point)
