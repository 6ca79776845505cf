"""The settings of CT-INT with a sign: checked, guessed from the model, tuned in warm-up and repaired during a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxqmc.ctint.settings import check_range, round_up
from jaxqmc.ctint.table import table_shape
from jaxqmc.dynamics.matsubara import N_FREQUENCIES
from jaxqmc.methods import SAMPLERS, SIGNED, in_words
from jaxqmc.models.hubbard import energy_bound, local_levels
from jaxqmc.models.problem import Problem
from jaxqmc.sampling import settings as common
from jaxqmc.sampling.samples import Info
from jaxqmc.sampling.settings import Fixed
from jaxqmc.support.arrays import Arrays, Numbers
from jaxqmc.support.errors import DTYPES, InputError, one_of, whole

_EXTRA_VERTICES = 0.7
"""The `shift` adds up to so many vertices to each site."""
_OPTIONS = (*SAMPLERS[SIGNED].options, "dtype")
_MARGIN = 4.0
"""The capacity lies so many standard deviations above the mean expansion order."""
_SMALL = 128
"""Up to this capacity, runs that follow each other share one compilation, which takes longer than they lose."""


@dataclass(frozen=True, kw_only=True)
class Settings(common.Settings):
    """The settings of CT-INT with a sign. Each of its moves renews the vertices of one site."""

    capacity: int
    """The number of slots for vertices."""
    block: int
    """The number of slots that one move changes."""
    moves: int
    """The number of moves in a sweep."""


def initial(problem: Problem, fixed: Fixed) -> Settings:
    """Check the problem and the user's options, and choose what those leave open."""
    check_range(problem)
    given = {one_of(f"option of {in_words(SIGNED)}", name, _OPTIONS): x for name, x in fixed.items()}
    most = _site_orders(problem).max()
    block = 4 * math.ceil(max(most + 2.2 * math.sqrt(most), 1) / 4)
    capacity = whole("capacity", given.get("capacity", _capacity(*_guess_order(problem), block)), 2)
    return Settings(
        dtype=one_of("dtype", given.get("dtype", "float64"), DTYPES),
        capacity=max(capacity, block),
        block=block,
        moves=whole("moves", given.get("moves", len(hosts(problem)))),
    )


def covering(problems: Sequence[Problem], fixed: Fixed) -> Settings:
    """Settings whose shapes serve all the problems. Nothing will add slots later, so they hold a Mott insulator."""
    first = together([initial(problem, fixed) for problem in problems])[0]
    most = max(_site_orders(problem).sum() for problem in problems)
    return first if "capacity" in fixed else replace(first, capacity=_capacity(most, 1.5 * most, first.block))


def together(each: Sequence[Settings]) -> list[Settings]:
    """The settings for several problems on one lattice, with the shapes of whichever needs the most."""
    shapes = {name: max(getattr(x, name) for x in each) for name in ("capacity", "block", "moves")}
    return [replace(x, **shapes) for x in each]


def sharing_code(each: Sequence[Settings]) -> list[Settings]:
    """Like `together`, but only for the runs whose sweeps are cheap, or whose shapes hardly grow."""
    return [
        wide if wide.capacity <= max(_SMALL, 1.15 * own.capacity) else own
        for own, wide in zip(each, together(each), strict=True)
    ]


def action(problem: Problem) -> Numbers:
    """β|U| on the site where it is largest. JAX may trace the problem."""
    return problem.time * abs(problem.model.U) * problem.model.lattice.interaction.max()


def shift(problem: Problem) -> Numbers:
    """The d of the vertices. JAX may trace the problem.

    At ½ a vertex would forbid an occupation. A larger d gives a better sign and lighter tails, but more vertices.
    """
    return (0.25 + _EXTRA_VERTICES / (action(problem) + 1)) ** 0.5


def hosts(problem: Problem) -> np.ndarray:
    """The sites that moves visit: those with an interaction, or the first if there is none."""
    factors = problem.model.lattice.interaction
    return np.flatnonzero(factors) if factors.any() else np.zeros(1, int)


def measured_times(problem: Problem, capacity: int) -> int:
    """The number of evenly spaced times at which a sweep measures. All cost a fraction of what the moves do."""
    return max(4, math.ceil(capacity / problem.model.lattice.n_sites / 2))


def memory(problem: Problem, settings: Settings) -> int:
    n, n_sites = settings.capacity, problem.model.lattice.n_sites
    table = 3 * math.prod(table_shape(problem.model, problem.time))
    measuring = 60 * measured_times(problem, n) * n_sites * (n + n_sites) + 12 * N_FREQUENCIES * n_sites * (n + n_sites)
    return 8 * (table + 30 * n**2 + measuring + 2 * settings.moves * (n + 30 * settings.block))


def tune(problem: Problem, settings: Settings, fixed: Fixed, history: Info) -> Settings:
    """Follow the measured expansion orders. A new capacity costs a compilation, so small changes are not made."""
    orders = np.asarray(history.order, dtype=float)[len(history.order) // 2 :]
    needed = _capacity(orders.mean(), max(orders.var(), _guess_order(problem)[1]), settings.block)
    if "capacity" in fixed or 0.9 * needed <= settings.capacity <= max(1.15 * needed, _SMALL):
        return settings
    return replace(settings, capacity=max(needed, int(orders.max())))


def repair(problem: Problem, settings: Settings, overflow: bool) -> Settings:
    """More slots after an overflow, and otherwise fewer moves between two fresh inversions."""
    if overflow:
        return replace(settings, capacity=round_up(1.1 * settings.capacity + settings.block / 2))
    if settings.moves == 1:
        remedy = 'dtype "float64"' if settings.dtype == "float32" else "a higher temperature"
        raise InputError(f"the CT-INT inverse drifts even when refreshed after every move: use {remedy}")
    return replace(settings, moves=settings.moves // 2)


def adapt(problem: Problem, configuration: Arrays, old: Settings, new: Settings) -> Arrays:
    """The same vertices of one chain, in the slots of the settings `new`. Any beyond that capacity are dropped."""
    keep = np.argsort(configuration["fields"] == 0, stable=True)[: new.capacity]
    return {name: np.pad(x[keep], (0, new.capacity - len(keep))) if x.ndim else x for name, x in configuration.items()}


def _site_orders(problem: Problem) -> np.ndarray:
    """For each site, its mean number of vertices if it always held a local moment, or for U < 0 never did."""
    return problem.time * np.abs(problem.model.site_interactions()) * (shift(problem) ** 2 + 0.25)


def _guess_order(problem: Problem) -> tuple[float, float]:
    """The mean and the variance of the expansion order, from isolated sites whose temperature mimics the hopping."""
    model = problem.model
    (up, down), interaction = local_levels(model), model.site_interactions()
    beta = 1 / math.hypot(1 / problem.time, energy_bound(model) / 4)
    odd = np.logaddexp(-beta * up, -beta * down) + beta * interaction / 2
    even = np.logaddexp(0, -beta * (up + down))
    share, step = special.expit(np.sign(interaction) * (odd - even)), problem.time * np.abs(interaction) / 2
    mean = float(np.sum(_site_orders(problem) - (1 - share) * step))
    return mean, mean + float((share * (1 - share)) @ (step * np.minimum(step, 8))) / 2


def _capacity(mean: float, variance: float, block: int) -> int:
    """A capacity that an expansion order with this mean and variance hardly ever exceeds, with room for one move."""
    return round_up(mean + _MARGIN * math.sqrt(variance) + block)
