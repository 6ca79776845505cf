"""From a problem and its settings to the arrays of `Params`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxqmc.lctaux.basis import Basis, eigenbasis, half_size
from jaxqmc.lctaux.dynamics import tables as dynamics
from jaxqmc.lctaux.operators import forms
from jaxqmc.lctaux.schedule import cycle, schedules
from jaxqmc.lctaux.settings import Settings, rates
from jaxqmc.lctaux.types import Geometry, Layout, Params, Schedule, Vertex
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.pairs import pairs_of
from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import wanted
from jaxqmc.sampling.contract import Functions, dtype_of
from jaxqmc.sampling.family import Family
from jaxqmc.sampling.points import HOPPINGS, point_of
from jaxqmc.support.arrays import Integers, Numbers, namespace, special_functions


def build(problem: Problem, settings: Settings, functions: Functions) -> Params:
    """Diagonalise the hopping, and put all that a sweep needs on the device."""
    model, dtype, basis = problem.model, dtype_of(settings), eigenbasis(problem.model)
    n = basis.energies.shape[1]
    tables = schedules(settings.axes, settings.max_windows, problem.ground_state)

    def put(values: ArrayLike) -> Array:
        return _on_device(values, dtype)

    return Params(
        modes=put(basis.modes),
        energies=put(basis.energies),
        boundary=put(basis.trial if problem.ground_state else np.roll(np.eye(2 * n), n, axis=1)),
        windows=put(settings.windows),
        **jax.tree.map(put, _numbers(problem, settings, settings.gamma, settings.proposals)),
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
            measures_in_float32=settings.measures_in_float32 and not functions,
        ),
        times=dynamics.build(problem, settings, basis, put) if problem.dynamics else None,
        operators=forms.build(model, wanted(problem).equal_time, put, _sorted_positions(model)),
    )


def moved(family: Family, params: Params, problem: Problem) -> Params:
    """The parameters for a problem that JAX is tracing, given those for the family's reference.

    A common factor on one spin's hoppings changes its energies, but neither its modes nor the trial state.
    """
    before, after, dtype = point_of(family.reference), point_of(problem), params.width.dtype
    factors = jnp.stack([jnp.asarray(after[name]) / (before[name] or 1) for name in HOPPINGS])
    numbers = _numbers(problem, family.settings, *rates(problem, family.fixed, family.settings.windows))
    numbers["energies"] = params.energies * factors[:, None]
    return params._replace(**jax.tree.map(lambda x: jnp.asarray(x, dtype), numbers))


def with_sweeps_alike(params: Params, settings: Settings) -> Params:
    """The parameters with a single kind of sweep, which walks every time axis."""
    tables = schedules(settings.axes, settings.max_windows, params.ground_state, alike=True)
    schedule = Schedule(**{name: _on_device(x, params.width.dtype) for name, x in tables.items()})
    return params._replace(schedules=schedule, cycle=_on_device([0], params.width.dtype))


def _on_device(values: ArrayLike, dtype: np.dtype) -> Array:
    array = np.asarray(values)
    return jax.device_put(array.astype({"f": dtype, "i": np.dtype(np.int32)}.get(array.dtype.kind, array.dtype)))


def _numbers(problem: Problem, settings: Settings, gamma: Numbers, proposals: Numbers) -> dict[str, Any]:
    """The fields of `Params` that depend on U and on the length of the time axis. JAX may trace these arguments."""
    interaction, factors = abs(problem.model.U), problem.model.lattice.interaction
    width = problem.time / settings.windows
    mean = proposals * factors.sum() * width
    return {
        "width": width,
        "interaction": interaction * factors.mean(),
        "shift": (gamma + interaction / 4) * factors.mean(),
        "vertex": _vertex(interaction, gamma, proposals),
        "proposal_cdf": special_functions(mean).gammaincc(1.0 + np.arange(settings.capacity + 1), mean),
        "proposal_mean": mean,
    }


def _vertex(interaction: Numbers, gamma: Numbers, proposals: Numbers) -> Vertex:
    """The vertex X = sign(Γ) exp(sλσx) for s = ±1, with cosh λ = |1 + U/2Γ|.

    These are equations (2) and (3) of docs/reference/theory.md.

    A change of the field from an angle sλ to s′λ, where an empty slot has the angle 0, has α = cosh θ and γ = sinh θ
    of (16), with θ = (s′ − s)λ/2. The two swap if the sign of X changes.
    """
    xp = namespace(interaction)
    angle = np.array([0, 1, -1]) * xp.arccosh(abs(1 + interaction / (2 * xp.where(gamma == 0, np.inf, gamma))))
    sign = xp.where(gamma < 0, np.array([1, -1, -1]), 1)
    theta = (angle[None] - angle[:, None]) / 2
    crosses = xp.outer(sign, sign) < 0
    alpha, other = (xp.where(crosses, a(theta), b(theta)) for a, b in ((xp.sinh, xp.cosh), (xp.cosh, xp.sinh)))
    prior = xp.array([xp.where(proposals == 0, 1.0, proposals), abs(gamma) / 2, abs(gamma) / 2])
    return Vertex(sign * xp.cosh(angle), sign * xp.sinh(angle), alpha, other, prior)


def _sorted_positions(model: Hubbard) -> Integers:
    """The index of each site among the sorted sites."""
    parity = model.lattice.parity
    return np.where(parity > 0, np.cumsum(parity > 0), half_size(model) + np.cumsum(parity < 0)) - 1


def _geometry(model: Hubbard, basis: Basis, dtype: np.dtype) -> Geometry:
    lattice, pairs = model.lattice, pairs_of(model.lattice)
    parity, n, position = lattice.parity, basis.energies.shape[1], _sorted_positions(model)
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
