"""From a problem and its settings to the arrays of `Params`."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxqmc.lctaux.basis import Basis, eigenbasis
from jaxqmc.lctaux.dynamics import tables as dynamics
from jaxqmc.lctaux.schedule import cycle, schedules
from jaxqmc.lctaux.settings import Settings
from jaxqmc.lctaux.types import Geometry, Layout, Params, Schedule, Vertex
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.models.pairs import pairs_of
from jaxqmc.sampling.contract import Functions, dtype_of


def build(problem: Problem, settings: Settings, functions: Functions) -> Params:
    """Diagonalise the hopping, and put all that a sweep needs on the device."""
    model, factors = problem.model, problem.model.lattice.interaction
    dtype, basis = dtype_of(settings), eigenbasis(model)
    n, width = basis.energies.shape[1], problem.time / settings.windows
    mean = settings.proposals * factors.sum() * width
    tables = schedules(settings.axes, settings.max_windows, problem.ground_state)

    def put(values: ArrayLike) -> Array:
        return _on_device(values, dtype)

    return Params(
        modes=put(basis.modes),
        energies=put(basis.energies),
        boundary=put(basis.trial if problem.ground_state else np.roll(np.eye(2 * n), n, axis=1)),
        windows=put(settings.windows),
        width=put(width),
        interaction=put(abs(model.U) * factors.mean()),
        shift=put((settings.gamma + abs(model.U) / 4) * factors.mean()),
        vertex=_vertex(abs(model.U), settings.gamma, settings.proposals, dtype),
        proposal_cdf=put(special.pdtr(np.arange(settings.capacity + 1), mean)),
        proposal_mean=put(mean),
        schedules=Schedule(**{name: put(values) for name, values in tables.items()}),
        cycle=put(cycle(problem.ground_state, model.lattice.n_sites)),
        geometry=_geometry(model, basis, dtype),
        layout=Layout(
            max_windows=settings.max_windows,
            block=settings.block,
            measured_slots=settings.measured_slots,
            attractive=model.U < 0,
            uniform=bool(model.lattice.uniform_interaction),
            short_chains=settings.short_chains,
            worm=settings.worm,
            distribution=settings.distribution,
            functions=tuple(sorted(functions.items())),
        ),
        times=dynamics.build(problem, settings, basis, put) if problem.dynamics else None,
    )


def _on_device(values: ArrayLike, dtype: np.dtype) -> Array:
    array = np.asarray(values)
    return jax.device_put(array.astype({"f": dtype, "i": np.dtype(np.int32)}.get(array.dtype.kind, array.dtype)))


def _vertex(interaction: float, gamma: float, proposals: float, dtype: np.dtype) -> Vertex:
    """The vertex X = sign(Γ) exp(sλσx) for s = ±1, with cosh λ = |1 + U/2Γ|: equations (2) and (3) of docs/theory.md.

    A change of the field from an angle sλ to s′λ, where an empty slot has the angle 0, has α = cosh θ and γ = sinh θ
    of (16), with θ = (s′ − s)λ/2. The two swap if the sign of X changes.
    """
    strength = np.arccosh(abs(1 + interaction / (2 * gamma))) if gamma else 0.0
    angle = np.array([0, 1, -1]) * strength
    sign = np.array([1, -1, -1]) if gamma < 0 else np.ones(3)
    theta = (angle - angle[:, None]) / 2
    crosses = np.outer(sign, sign) < 0
    alpha, other = (np.where(crosses, a(theta), b(theta)) for a, b in ((np.sinh, np.cosh), (np.cosh, np.sinh)))
    prior = np.array([proposals or 1.0, abs(gamma) / 2, abs(gamma) / 2])
    return Vertex(*(_on_device(x, dtype) for x in (sign * np.cosh(angle), sign * np.sinh(angle), alpha, other, prior)))


def _geometry(model: Hubbard, basis: Basis, dtype: np.dtype) -> Geometry:
    lattice, pairs = model.lattice, pairs_of(model.lattice)
    parity, n = lattice.parity, basis.energies.shape[1]
    position = np.where(parity > 0, np.cumsum(parity > 0), n // 2 + np.cumsum(parity < 0)) - 1
    factors = lattice.interaction if lattice.interaction.any() else np.ones(len(parity))
    orbitals, site_weights, across = np.zeros((2, n, n // 2)), np.zeros((2, n)), np.zeros((n, n))
    orbitals[:, position] = basis.modes[..., : n // 2]
    site_weights[:, position] = np.full(len(parity), 1 / len(parity)), factors / factors.sum()
    across[np.ix_(position, position)] = pairs.sign * (parity[None] - parity[:, None]) / 4
    members = pairs.by_class(np.add.outer(n * position, position), n**2)
    cumulative = np.cumsum(factors)
    arrays = (parity * 1.0, cumulative / cumulative[-1], position, orbitals.reshape(2, 2, n // 2, -1), site_weights)
    return Geometry(
        *(_on_device(x, dtype) for x in (*arrays, position[lattice.bonds.T], across, members, pairs.counts))
    )
