"""The observables that follow from the primary ones, whichever method measured those."""

from functools import lru_cache
from typing import Any

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.lattice import Lattice
from jaxqmc.models.pairs import pairs_of
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.support.arrays import Floats

_STAGGERED = {"z": "szsz", "x": "sxsx", "density": "density_correlation"}
"""The correlations whose order alternates between the sublattices."""
_ORDERS = {"": ("s_af_z", "szsz"), "_cdw": ("s_cdw", "density_correlation")}
"""The Ising order parameters, by the suffix of their moments and ratios."""
PEAKS = {f"correlation_ratio{suffix}": peak for suffix, (peak, _) in _ORDERS.items()}
"""For each correlation ratio, the structure factor at its peak. That is the slowest of the modes in the ratio."""
_EQUALLY_LONG = 1.005
"""Sides within this factor count as equally long, since a user's lattice vectors may be rounded."""


def derive(model: Hubbard, primary: dict[str, Any]) -> dict[str, Any]:
    """Add the energy and the `_combinations` to the measured observables, wherever their inputs are present."""
    values = dict(primary)
    lattice = model.lattice
    doublons = doublon_name(lattice)
    if "energy" not in values and {"kinetic_up", "kinetic_down", doublons} <= values.keys():
        interaction = model.U * lattice.interaction.mean() * (values[doublons] - 0.25)
        values["energy"] = values["kinetic_up"] + values["kinetic_down"] + interaction
    values |= _combinations(lattice, values)
    return {name: values[name] for name, x in CATALOGUE.items() if name in values and x.sampled and not x.axes} | values


def _combinations(lattice: Lattice, primary: dict[str, Any]) -> dict[str, Any]:
    """The observables that are functions of others, with coefficients that depend on the geometry alone.

    Derivatives and reweighting pass through these formulas at fixed parameters, so they must not contain U, β, a
    hopping or a parameter of the lattice. The energy does, and so `derivatives/slopes.py` and `reweighting/curves.py`
    each treat it separately.
    """
    values = {}
    for suffix, (peak, correlation) in _ORDERS.items():
        if peak in primary:
            values[f"m2{suffix}"] = primary[peak] / lattice.n_sites
            if f"m4{suffix}" in primary:
                values[f"binder{suffix}"] = primary[f"m4{suffix}"] / values[f"m2{suffix}"] ** 2
        if lattice.bipartite and lattice.has_cell and correlation in primary and (directions := _longest(lattice)):
            values[f"correlation_ratio{suffix}"] = _correlation_ratio(lattice, primary[correlation], directions)
    return values | over_momenta(lattice, primary) if lattice.has_cell else values


def doublon_name(lattice: Lattice) -> str:
    """The double occupancy that the interaction energy is proportional to."""
    return "double_occupancy" if lattice.uniform_interaction else "interacting_double_occupancy"


def over_momenta(lattice: Lattice, values: dict[str, Any]) -> dict[str, Floats]:
    """The structure factors and momentum distributions, from the correlations among `values`.

    With several sites in a cell, no momentum need alternate as the sublattice sign η does. The staggered channels then
    get a factor η_i η_j, which moves their order to q = 0. A lattice that is not bipartite has no such factor.
    """
    sums = {}
    for channel, name in (_STAGGERED | {"pair": "pair_correlation"}).items():
        if name in values:
            staggered = channel in _STAGGERED and lattice.orbitals > 1 and lattice.bipartite
            sums[f"structure_factor_{channel}"] = pairs_of(lattice).fourier(values[name], staggered)
    for spin in ("up", "down"):
        if f"green_{spin}" in values:
            holes = pairs_of(lattice).fourier(values[f"green_{spin}"], False, lattice.fractions(single_particle=True))
            sums[f"momentum_distribution_{spin}"] = 1 - holes
    return sums


def _longest(lattice: Lattice) -> list[int]:
    """The directions with the smallest δq = b/L, of those along which the sites are spread at all."""
    spread = np.ptp(lattice.positions @ lattice.reciprocal.T, axis=0) > 1e-6
    steps = np.where(spread, np.linalg.norm(lattice.reciprocal, axis=1) / lattice.shape, np.inf)
    return np.flatnonzero(spread & (steps <= _EQUALLY_LONG * steps.min())).tolist()


@lru_cache(maxsize=4)
def beside_peak(lattice: Lattice) -> Floats:
    """The matrix cos δq·(r_i − r_j), averaged over the δq of the correlation ratio. It is zero if there are none."""
    if not (lattice.has_cell and (directions := _longest(lattice))):
        return np.zeros((lattice.n_sites,) * 2)
    angles = (lattice.positions @ lattice.reciprocal.T / lattice.shape)[:, directions]
    return np.asarray(np.cos(angles[:, None] - angles[None]).mean(axis=-1))


def _correlation_ratio(lattice: Lattice, correlation: Floats, directions: list[int]) -> Any:
    """1 − S(Q + δq)/S(Q), averaged over the `directions`. It depends on the sites' positions, not on the cell."""
    factor = pairs_of(lattice).fourier(correlation, True, [np.array([0, 1 / length]) for length in lattice.shape])
    steps = np.eye(len(lattice.shape), dtype=int)[directions]
    peak, *beside = (factor[(Ellipsis, *step)] for step in ([0] * len(lattice.shape), *steps))
    return 1 - sum(beside) / len(steps) / peak
