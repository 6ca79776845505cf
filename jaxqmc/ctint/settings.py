"""The knobs of CT-INT: checked, guessed from the model, tuned in warm-up and repaired during a run."""

import math

import numpy as np

from jaxqmc.ctint.propagator import table_shape
from jaxqmc.dynamics.matsubara import N_FREQUENCIES
from jaxqmc.methods import SAMPLERS
from jaxqmc.models.hubbard import Hubbard, Problem, energy_bound
from jaxqmc.sampling.contract import Info, Settings
from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import DTYPES, InputError, one_of, positive, whole

_OPTIONS = (*SAMPLERS["ctint"].options, "dtype")
_SPINS = ("up", "down")
_MOVES_PER_SLOT = 2
_MOST_COLUMNS = 1024
_SPARSE_ORDER = 2.5
"""The mean order to aim at where U alone would give less."""
_LARGEST_REGULATOR = 0.25
_TARGET_WEIGHT = 0.6
"""The mean of det A / det(A + ε) that ε aims at for each spin."""


def choose(problem: Problem, options: Settings) -> Settings:
    if problem.ground_state:
        raise InputError("CT-INT has no projector: give a finite beta, or use the method lctaux")
    beta, n_sites = problem.time, problem.model.lattice.n_sites
    if not 1e-12 < beta < 1e12 or beta * max(abs(normalised(problem.model)[0]), energy_bound(problem.model)) > 1e8:
        raise InputError(f"beta = {beta:g} is beyond the range of CT-INT for this U and these hoppings")
    strength, memory_time = coupling(problem), _memory_time(problem)
    action = strength * beta * n_sites
    # The order lies below both its value for local moments and, roughly, its value to second order in U.
    order = action / math.hypot(4, 10 / (strength * memory_time))
    regulator = 0.7 / math.sqrt(action * (1 + strength * math.sqrt(beta * memory_time * n_sites) / 4))
    settings = {
        "capacity": capacity_for(order + 2, (order + 2) * (2 - 3 * order / action)),
        "delta_r": 1,
        "delta_tau": 6 * memory_time,
        "dtype": "float64",
        "regulator": min(regulator, _LARGEST_REGULATOR),
    } | {one_of("CT-INT option", name, _OPTIONS): value for name, value in options.items()}
    capacity = whole("capacity", settings["capacity"], 2)
    return {
        "capacity": capacity + capacity % 2,
        "delta_r": min(whole("delta_r", settings["delta_r"]), n_sites),
        "delta_tau": min(positive("delta_tau", settings["delta_tau"]), beta),
        "dtype": one_of("dtype", settings["dtype"], DTYPES),
        "moves": whole("moves", settings.get("moves", _MOVES_PER_SLOT * capacity)),
        "regulator": _regulators(settings["regulator"]),
    }


def normalised(model: Hubbard) -> tuple[float, Floats]:
    """One U, and factors on it whose mean square is one."""
    factors = model.lattice.interaction
    if model.lattice.uniform_interaction:
        return model.U * float(factors[0]), np.ones_like(factors)
    scale = math.hypot(*factors) / math.sqrt(len(factors))
    return model.U * scale, factors / scale


def coupling(problem: Problem) -> float:
    """The |U| to sample at: at least that which gives about one vertex, since odd terms need vertices."""
    volume = problem.time * problem.model.lattice.n_sites
    return max(abs(normalised(problem.model)[0]), 4 / math.sqrt(volume) / math.sqrt(_memory_time(problem)))


def measured_times(problem: Problem, capacity: int) -> int:
    """As many as cost one product of n × n matrices, or enough not to miss a few vertices on a long time axis."""
    n_sites, intervals = problem.model.lattice.n_sites, table_shape(problem.model, problem.time)[1]
    sparse = capacity <= intervals and problem.time * energy_bound(problem.model) > 16
    return max(math.ceil(capacity / n_sites), min(intervals, _MOST_COLUMNS // n_sites) if sparse else 0)


def memory(problem: Problem, settings: Settings) -> int:
    n, n_sites = settings["capacity"], problem.model.lattice.n_sites
    table = 3 * math.prod(table_shape(problem.model, problem.time))
    work = 40 * (n + n_sites) * (n + n_sites + _MOST_COLUMNS) + 12 * N_FREQUENCIES * n_sites * (n + n_sites)
    return 8 * (table + work + 2 * settings["moves"] * (n + 8))


def tune(problem: Problem, settings: Settings, options: Settings, history: Info) -> Settings:
    orders = np.asarray(history.order, dtype=float)[len(history.order) // 2 :]
    means = {name: float(np.mean(values)) for name, values in history.samples.items()}
    better = dict(settings)

    better["regulator"] = [
        _rescaled(regulator, means[f"weight_{spin}"])
        for regulator, spin in zip(settings["regulator"], _SPINS, strict=True)
    ]
    # Zero modes bring more vertices than `coupling` foresees, and the orders that U itself has would then be rare.
    sampled, physical = settings.get("coupling", coupling(problem)), abs(normalised(problem.model)[0])
    if sampled > physical and orders.mean() > 1.6 * _SPARSE_ORDER:
        better["coupling"] = max(physical, sampled * _SPARSE_ORDER / float(orders.mean()))
    # A new capacity costs a compilation, so it waits for the regulator, which moves the order, to settle.
    settled = "regulator" in options or better["regulator"] == settings["regulator"]
    needed = capacity_for(orders.mean(), np.clip(orders.var(), orders.mean(), 2 * orders.mean() + 2))
    if settled and "capacity" not in options and not 0.8 * needed <= settings["capacity"] <= 1.3 * needed:
        better |= _resized(settings, max(needed, int(orders.max())))

    # Widen a cutoff while insertions at its edge do nearly as well as the rest; narrow it if they are futile.
    if means["accepted_insert"] * np.size(history.order) * settings["moves"] > 200:
        late, far = (_relative_acceptance(means, edge) for edge in ("late", "far"))
        widening = 1.6 if late > 0.75 else 1 / 1.6 if late < 0.25 else 1
        better["delta_tau"] = min(settings["delta_tau"] * widening, problem.time)
        if means["proposed_far"]:
            better["delta_r"] = max(settings["delta_r"] + (far > 0.75) - (far < 0.1), 1)
    return better | {name: settings[name] for name in options}


def repair(settings: Settings, overflow: bool) -> Settings:
    if overflow:
        return settings | _resized(settings, _round_up(1.25 * settings["capacity"] + 4))
    if settings["moves"] <= 8:
        remedy = 'dtype "float64"' if settings["dtype"] == "float32" else "a larger regulator, or the method lctaux"
        raise InputError(f"the CT-INT inverse drifts even when refreshed every few moves: use {remedy}")
    return settings | {"moves": settings["moves"] // 2}


def _memory_time(problem: Problem) -> float:
    """An estimate of 16 Σ_j ∫ dτ G↑_ij(τ)² G↓_ij(τ)², the time over which two vertices feel each other."""
    model, lattice = problem.model, problem.model.lattice
    bonds_per_site = len(lattice.bonds) / lattice.n_sites
    speeds = (math.hypot(*t) / math.sqrt(len(t)) for t in model.bond_hoppings())
    return 1 / (1 / problem.time + sum(speeds) * math.sqrt(bonds_per_site / 2))


def capacity_for(mean: float, variance: float) -> int:
    return _round_up(mean + 5.5 * math.sqrt(variance) + 8)


def _round_up(size: float) -> int:
    """Few distinct sizes, so that neighbouring problems share a compilation."""
    grain = max(8, 2 ** (int(math.log2(size)) - 3))
    return max(32, grain * math.ceil(size / grain))


def _resized(settings: Settings, capacity: int) -> Settings:
    """Another capacity, with as many moves for each slot as before."""
    return {"capacity": capacity, "moves": max(settings["moves"] * capacity // settings["capacity"], 1)}


def _regulators(value: object) -> list[float]:
    pair = list(value) if isinstance(value, list | tuple) else [value, value]
    numbers = [positive("regulator", number) for number in pair]
    if len(numbers) != 2 or max(numbers) > 1:
        raise InputError(f"regulator must be one number up to 1, or one for each spin, not {value!r}")
    return numbers


def _rescaled(regulator: float, weight: float) -> float:
    """The weight falls roughly as exp(−cε²)."""
    if abs(weight - _TARGET_WEIGHT) < 0.15:
        return regulator
    factor = math.sqrt(math.log(_TARGET_WEIGHT) / math.log(min(max(weight, 1e-4), 0.95)))
    return min(regulator * factor, _LARGEST_REGULATOR)


def _relative_acceptance(means: dict[str, float], group: str) -> float:
    overall = means["accepted_insert"] / means["proposed_insert"]
    return means[f"accepted_{group}"] / (means[f"proposed_{group}"] or 1) / overall
