"""From a problem and its settings to the arrays of `Params`."""

from typing import Any

import jax
import numpy as np
from scipy import special

from jaxqmc.lctaux.basis import eigenbasis
from jaxqmc.lctaux.schedule import schedule
from jaxqmc.lctaux.types import Geometry, Params, Vertex
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.models.pairs import pairs_of
from jaxqmc.sampling.contract import Functions, Settings, dtype_of


def build(problem: Problem, settings: Settings, functions: Functions) -> Params:
    model = problem.model
    dtype = dtype_of(settings)
    basis = eigenbasis(model)
    n = basis.energies.shape[1]
    width = problem.time / settings["windows"]
    mean = settings["proposals"] * model.lattice.n_sites * width
    params: Any = Params
    numbers = params(
        modes=basis.modes,
        energies=basis.energies,
        boundary=basis.trial if problem.ground_state else np.roll(np.eye(2 * n), n, axis=1),
        windows=np.int32(settings["windows"]),
        width=width,
        interaction=abs(model.U),
        shift=settings["gamma"] + abs(model.U) / 4,
        vertex=_vertex(abs(model.U), settings["gamma"], settings["proposals"]),
        proposal_cdf=special.pdtr(np.arange(settings["capacity"] + 1), mean),
        proposal_mean=mean,
        schedule=schedule(settings["windows"], settings["max_windows"], problem.ground_state),
        geometry=_geometry(model),
        max_windows=settings["max_windows"],
        block=settings["block"],
        probes=settings["probes"],
        attractive=model.U < 0,
        distribution=settings["distribution"],
        functions=tuple(sorted(functions.items())),
    )
    return jax.tree.map(lambda x: _on_device(np.asarray(x), dtype), numbers)


def _on_device(values: np.ndarray, dtype: np.dtype) -> jax.Array:
    return jax.device_put(values.astype(dtype) if values.dtype.kind == "f" else values)


def _vertex(interaction: float, gamma: float, proposals: float) -> Vertex:
    """X = sign(Γ) exp(sλσx) with cosh λ = |1 + U/2Γ|, so that −v = (Γ/2) Σ_s X̂."""
    strength = np.arccosh(abs(1 + interaction / (2 * gamma))) if gamma else 0.0
    angle = np.array([0, 1, -1]) * strength
    sign = np.array([1, -1, -1]) if gamma < 0 else np.ones(3)
    theta = (angle - angle[:, None]) / 2
    crosses = np.outer(sign, sign) < 0
    alpha, other = (np.where(crosses, a(theta), b(theta)) for a, b in ((np.sinh, np.cosh), (np.cosh, np.sinh)))
    prior = np.array([proposals or 1.0, abs(gamma) / 2, abs(gamma) / 2])
    tables: Any = (sign * np.cosh(angle), sign * np.sinh(angle), alpha, other, prior)
    return Vertex(*tables)


def _geometry(model: Hubbard) -> Geometry:
    lattice, pairs = model.lattice, pairs_of(model.lattice)
    n_sites = lattice.n_sites
    bonds = np.zeros((n_sites, n_sites))
    np.add.at(bonds, tuple(lattice.bonds.T), 1 / len(lattice.bonds))
    counts = pairs.counts.ravel().astype(int)
    members = np.full((len(counts), counts.max()), n_sites**2, dtype=np.int32)
    members[np.arange(counts.max()) < counts[:, None]] = np.argsort(pairs.index.ravel(), kind="stable")
    arrays: Any = (lattice.parity * 1.0, (bonds + bonds.T) / 2, members, pairs.counts)
    return Geometry(*arrays)
