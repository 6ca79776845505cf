"""The settings of CT-INT: checked, guessed from the model, tuned in warm-up and repaired during a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxqmc.ctint.table import level_bound, table_shape
from jaxqmc.dynamics.matsubara import N_FREQUENCIES
from jaxqmc.methods import SAMPLERS
from jaxqmc.models.hubbard import Hubbard, energy_bound
from jaxqmc.models.problem import Problem
from jaxqmc.sampling import settings as common
from jaxqmc.sampling.samples import Info, named
from jaxqmc.sampling.settings import Fixed
from jaxqmc.support.arrays import Arrays, Floats, Numbers, namespace
from jaxqmc.support.errors import DTYPES, InputError, one_of, positive, whole

_OPTIONS = (*SAMPLERS["ctint"].options, "dtype")
_SPINS = ("up", "down")
_MOVES_PER_SLOT = 2
"""The default length of a sweep. Its moves then cost about as much as the inversion and the measurement."""
_MOST_COLUMNS = 1024
"""The largest number of sites times measured times, where a long time axis has few vertices."""
_SPARSE_ORDER = 2.5
"""The mean expansion order to aim at where U alone would give less."""
_LARGEST_REGULATOR = 0.25
"""Tuning never raises ε above this, since the sampled weight would then be far from the physical one."""
_UNTUNED = 2.0
"""Without tuning, the slots must hold this many times the expected expansion order, since zero modes raise it."""
_TARGET_WEIGHT = 0.6
"""The mean of det A / det(A + ε) that the tuning of ε aims at for each spin."""


@dataclass(frozen=True, kw_only=True)
class Settings(common.Settings):
    """The settings of CT-INT. Its moves insert or remove two vertices that are close together, or shift one."""

    capacity: int
    """The number of slots for vertices."""
    delta_r: int
    """The largest distance, in bonds, that a move spans."""
    delta_tau: float
    """The width of the range in time that a move spans."""
    moves: int
    """The number of moves in a sweep."""
    regulator: list[float]
    """For each spin, the ε of the sampled weight Π_σ det(A_σ + ε_σ)."""
    coupling: float | None = None
    """The |U| at which orders are sampled, once warm-up has lowered it from the first guess."""


def initial(problem: Problem, fixed: Fixed) -> Settings:
    """Check the problem and the user's options, and choose what those leave open."""
    check_range(problem)
    beta, n_sites = problem.time, problem.model.lattice.n_sites
    chosen = {
        "capacity": _guess_capacity(problem),
        "delta_r": 1,
        "dtype": "float64",
        **{name: float(x) for name, x in _guess_scales(problem).items()},
    } | {one_of("CT-INT option", name, _OPTIONS): value for name, value in fixed.items()}
    capacity = whole("capacity", chosen["capacity"], 2)
    return Settings(
        capacity=capacity + capacity % 2,
        delta_r=min(whole("delta_r", chosen["delta_r"]), n_sites),
        delta_tau=min(positive("delta_tau", chosen["delta_tau"]), beta),
        dtype=one_of("dtype", chosen["dtype"], DTYPES),
        moves=whole("moves", chosen.get("moves", _MOVES_PER_SLOT * capacity)),
        regulator=_regulators(chosen["regulator"]),
    )


def check_range(problem: Problem) -> None:
    """Refuse a problem that no CT-INT can treat."""
    if problem.ground_state:
        raise InputError("CT-INT has no projector: give a finite beta, or use the method lctaux")
    beta = problem.time
    if not 1e-12 < beta < 1e12 or beta * max(abs(normalised(problem.model)[0]), level_bound(problem.model)) > 1e8:
        raise InputError(f"beta = {beta:g} is beyond the range of CT-INT for this U and these hoppings and energies")


def refuse_functions(functions: Mapping[str, Any]) -> None:
    if functions:
        raise InputError(
            "CT-INT cannot measure functions of the Green's function. They need the method lctaux, and so half filling"
        )


def tolerance(settings: common.Settings) -> float:
    """The rounding drift above which a sweep is invalid."""
    return 1e-5 if settings.dtype == "float64" else 1e-2


def covering(problems: Sequence[Problem], fixed: Fixed) -> Settings:
    """Settings for the first of the problems, with the moves and the slots of whichever needs the most.

    Nothing will add slots later, so they leave room for more vertices than the guess foresees.
    """
    each = [initial(problem, fixed) for problem in problems]
    capacity = each[0].capacity if "capacity" in fixed else max(_guess_capacity(x, _UNTUNED) for x in problems)
    return replace(each[0], capacity=capacity, moves=max(settings.moves for settings in each))


def together(each: Sequence[Settings]) -> list[Settings]:
    """The settings for several problems on one lattice, with the slots and the moves of whichever needs the most."""
    return [replace(x, capacity=max(x.capacity for x in each), moves=max(x.moves for x in each)) for x in each]


def numbers(problem: Problem, fixed: Fixed) -> dict[str, Any]:
    """The `coupling`, `delta_tau` and `regulator` that `initial` would choose. JAX may trace the problem."""
    xp, chosen = namespace(problem.model.U), _guess_scales(problem) | dict(fixed)
    return {
        "coupling": _guess_coupling(problem),
        "delta_tau": xp.minimum(chosen["delta_tau"], problem.time),
        "regulator": xp.ones(2) * xp.asarray(chosen["regulator"]),
    }


def normalised(model: Hubbard) -> tuple[Numbers, Floats]:
    """The sites' interactions as one U, times a factor for each site. The factors' mean square is one."""
    factors = model.lattice.interaction
    if model.lattice.uniform_interaction:
        return model.U * float(factors[0]), np.ones_like(factors)
    scale = math.hypot(*factors) / math.sqrt(len(factors))
    return model.U * scale, factors / scale


def _guess_coupling(problem: Problem) -> Numbers:
    """The |U| to sample at. It gives about one vertex at least, since some of the estimators need a vertex."""
    volume = problem.time * problem.model.lattice.n_sites
    xp = namespace(problem.model.U)
    return xp.maximum(abs(normalised(problem.model)[0]), 4 / xp.sqrt(volume) / xp.sqrt(_memory_time(problem)))


def _guess_scales(problem: Problem) -> dict[str, Any]:
    """The first guess of `delta_tau` and of the `regulator`."""
    xp, beta, n_sites = namespace(problem.model.U), problem.time, problem.model.lattice.n_sites
    strength, memory_time = _guess_coupling(problem), _memory_time(problem)
    regulator = 0.7 / xp.sqrt(strength * beta * n_sites * (1 + strength * xp.sqrt(beta * memory_time * n_sites) / 4))
    return {"delta_tau": 6 * memory_time, "regulator": xp.minimum(regulator, _LARGEST_REGULATOR)}


def _guess_capacity(problem: Problem, margin: float = 1.0) -> int:
    """The slots for `margin` times the expected expansion order, or for that of local moments if that is less."""
    strength = _guess_coupling(problem)
    action = strength * problem.time * problem.model.lattice.n_sites
    # The order lies below both its value for local moments and, roughly, its value to second order in U.
    order = action / max(4, math.hypot(4, 10 / (strength * _memory_time(problem))) / margin)
    return capacity_for(order + 2, (order + 2) * (2 - 3 * order / action))


def sampled_coupling(problem: Problem, settings: Settings) -> float:
    return float(_guess_coupling(problem)) if settings.coupling is None else settings.coupling


def measured_times(problem: Problem, capacity: int) -> int:
    """The number of times at which a sweep measures.

    They cost as much as one product of matrices over the slots. A long time axis with few vertices gets more.
    """
    n_sites, intervals = problem.model.lattice.n_sites, table_shape(problem.model, problem.time)[1]
    sparse = capacity <= intervals and problem.time * energy_bound(problem.model) > 16
    return max(math.ceil(capacity / n_sites), min(intervals, _MOST_COLUMNS // n_sites) if sparse else 0)


def memory(problem: Problem, settings: Settings) -> int:
    n, n_sites = settings.capacity, problem.model.lattice.n_sites
    table = 3 * math.prod(table_shape(problem.model, problem.time))
    work = 40 * (n + n_sites) * (n + n_sites + _MOST_COLUMNS) + 12 * N_FREQUENCIES * n_sites * (n + n_sites)
    return 8 * (table + work + 2 * settings.moves * (n + 8))


def tune(problem: Problem, settings: Settings, fixed: Fixed, history: Info) -> Settings:
    """Follow the measured weights, expansion orders and acceptance rates."""
    orders = np.asarray(history.order, dtype=float)[len(history.order) // 2 :]
    means = {name: float(np.mean(values)) for name, values in named(history.samples).items()}
    regulator = rescaled(np.array(settings.regulator), means).tolist()
    sampled = sampled_coupling(problem, settings)
    coupling = float(lowered(sampled, abs(normalised(problem.model)[0]), float(orders.mean())))
    better = replace(settings, regulator=regulator, coupling=settings.coupling if coupling == sampled else coupling)

    # A new capacity costs a compilation, so it waits until the regulator, which moves the order, stays put.
    steady = "regulator" in fixed or regulator == settings.regulator
    needed = capacity_for(orders.mean(), np.clip(orders.var(), orders.mean(), 2 * orders.mean() + 2))
    if steady and "capacity" not in fixed and not 0.8 * needed <= settings.capacity <= 1.3 * needed:
        better = _resized(better, max(needed, int(orders.max())))

    # Widen a cutoff while insertions at its edge do nearly as well as the rest; narrow it if they are futile.
    if means["accepted_insert"] * np.size(history.order) * settings.moves > 200:
        late, far = (_relative_acceptance(means, edge) for edge in ("late", "far"))
        widening = 1.6 if late > 0.75 else 1 / 1.6 if late < 0.25 else 1
        better = replace(better, delta_tau=min(settings.delta_tau * widening, problem.time))
        if means["proposed_far"]:
            better = replace(better, delta_r=max(settings.delta_r + (far > 0.75) - (far < 0.1), 1))
    return replace(better, **{name: getattr(settings, name) for name in fixed})


def repair(problem: Problem, settings: Settings, overflow: bool) -> Settings:
    """More slots after an overflow, and otherwise fewer moves between two fresh inversions."""
    if overflow:
        return _resized(settings, round_up(1.25 * settings.capacity + 4))
    if settings.moves <= 8:
        remedy = 'dtype "float64"' if settings.dtype == "float32" else "a larger regulator, or the method lctaux"
        raise InputError(f"the CT-INT inverse drifts even when refreshed every few moves: use {remedy}")
    return replace(settings, moves=settings.moves // 2)


def adapt(problem: Problem, configuration: Arrays, old: Settings, new: Settings) -> Arrays:
    """The same vertices of one chain, in the slots of the settings `new`. Any beyond that capacity are dropped."""
    keep = np.argsort(~configuration["active"], stable=True)[: new.capacity]
    return {name: np.pad(x[keep], (0, new.capacity - len(keep))) for name, x in configuration.items()}


def _memory_time(problem: Problem) -> Numbers:
    """An estimate of 16 Σ_j ∫ dτ G↑_ij(τ)² G↓_ij(τ)², the time over which two vertices feel each other."""
    model, lattice = problem.model, problem.model.lattice
    bonds_per_site = len(lattice.bonds) / lattice.n_sites
    speeds = namespace(model.U).sqrt((model.bond_hoppings() ** 2).mean(axis=1))
    return 1 / (1 / problem.time + speeds.sum() * math.sqrt(bonds_per_site / 2))


def capacity_for(mean: float, variance: float) -> int:
    """A capacity that an expansion order with this mean and variance hardly ever exceeds."""
    return round_up(mean + 5.5 * math.sqrt(variance) + 8)


def round_up(size: float) -> int:
    """Round a capacity up to one of a few sizes, so that similar problems share a compilation."""
    step = max(8, 2 ** (int(math.log2(size)) - 3))
    return max(32, step * math.ceil(size / step))


def _resized(settings: Settings, capacity: int) -> Settings:
    """Another capacity, with as many moves for each slot as before."""
    return replace(settings, capacity=capacity, moves=max(settings.moves * capacity // settings.capacity, 1))


def _regulators(value: object) -> list[float]:
    pair = list(value) if isinstance(value, list | tuple) else [value, value]
    numbers = [positive("regulator", number) for number in pair]
    if len(numbers) != 2 or max(numbers) > 1:
        raise InputError(f"regulator must be one number up to 1, or one for each spin, not {value!r}")
    return numbers


def rescaled(regulator: Numbers, means: Mapping[str, Numbers]) -> Numbers:
    """For each spin, the ε that brings its mean weight to the target. The weight falls roughly as exp(−cε²)."""
    xp = namespace(*means.values())
    weight = xp.array([means[f"weight_{spin}"] for spin in _SPINS])
    factor = xp.sqrt(math.log(_TARGET_WEIGHT) / xp.log(xp.clip(weight, 1e-4, 0.95)))
    return xp.where(abs(weight - _TARGET_WEIGHT) < 0.15, regulator, xp.minimum(regulator * factor, _LARGEST_REGULATOR))


def lowered(sampled: Numbers, physical: Numbers, order: Numbers) -> Numbers:
    """The |U| to sample at, given the mean expansion order at the `sampled` one.

    Zero modes bring more vertices than the guess foresees, and the orders that U itself has would then be rare.
    """
    xp = namespace(order)
    return xp.maximum(physical, sampled * (_SPARSE_ORDER / xp.where(order > 1.6 * _SPARSE_ORDER, order, _SPARSE_ORDER)))


def _relative_acceptance(means: dict[str, float], group: str) -> float:
    overall = means["accepted_insert"] / means["proposed_insert"]
    return means[f"accepted_{group}"] / (means[f"proposed_{group}"] or 1) / overall
