"""The settings of LCT-AUX: checked, guessed from the model, tuned in warm-up and repaired during a run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxqmc.derivatives.slopes import MEASURING_POINTS, directions
from jaxqmc.lctaux.basis import half_size
from jaxqmc.lctaux.schedule import SMALL_LATTICE, Axis, axes, redistribute, rows
from jaxqmc.methods import SAMPLERS, choose
from jaxqmc.models.hubbard import Hubbard, energy_bound
from jaxqmc.models.problem import Problem
from jaxqmc.sampling import settings as common
from jaxqmc.sampling.samples import Info
from jaxqmc.sampling.settings import Fixed
from jaxqmc.support.arrays import Arrays, Numbers, namespace
from jaxqmc.support.errors import InputError, finite, one_of, positive, whole

TOLERANCE = {"float64": 1e-5, "float32": 3e-2}
"""A sweep is invalid if the Green's function at the end of a window has a larger relative error than this."""

_SHIFT = 0.014
"""The default of δ/|U|, where δ = Γ + |U|/4. It is the same for every U, so that runs can be reweighted together."""
_FEWEST_VERTICES = 1.0
"""If the interaction gives fewer vertices than this, the orders that matter would be too rare to be sampled."""
_WEAK_VERTICES = 4.0
"""Where the interaction gives too few vertices, a positive Γ is chosen that gives at least so many weak ones."""
_FEWEST_PROPOSALS = 12.0
"""The least mean number of empty slots in a window. Without any, its measurement would have infinite variance."""
_PROPOSALS = 0.9
"""The default number of empty slots for each vertex."""
_GROWTH = {"float64": 16.0, "float32": 4.0}
"""The logarithm of the factor by which a window may amplify rounding errors."""
_MOST_MEASURED_SLOTS = 64
"""A measurement gains little from more slots. A large lattice at finite temperature can afford twice as many."""
_MEASURING_ROUNDING = 2e-6
"""The relative error of what is measured in float32 from a Green's function in float64."""
_MAX_WINDOWS = 100_000
"""A run that needs more windows could not fit in memory, and is refused before anything is allocated."""


@dataclass(frozen=True, kw_only=True)
class Settings(common.Settings):
    """The settings of LCT-AUX. Imaginary time is cut into *windows*, whose *slots* each hold a vertex or are empty."""

    gamma: float
    """The constant Γ that is added to the interaction in each vertex."""
    distribution: bool
    """Whether the distribution of the staggered magnetisation is measured."""
    density: float
    """The expected number of vertices per site and unit of time."""
    derivatives: bool = False
    """Whether the derivatives of the scalars are measured."""
    proposals: float
    """The number of empty slots that are proposed, per site and unit of time."""
    short_chains: bool
    """Whether the chains with half and a quarter of the projection are sampled too."""
    worm: bool = False
    """Whether the worm chain is sampled too. It measures the rare configurations that carry the late times."""
    windows: int
    max_windows: int
    """The number of windows, those of the other chains included, for which the arrays have room."""
    block: int
    """The number of slots that are updated between two products with the Green's function."""
    measured_slots: int
    """The number of slots whose changes a measurement sums over."""
    capacity: int
    """The number of slots in each window."""
    measures_in_float32: bool = False
    """Whether a run in float64 rounds its Green's functions to float32 before it measures them."""

    @property
    def rounding(self) -> float:
        return _MEASURING_ROUNDING if self.measures_in_float32 else super().rounding

    @property
    def vertex_shift(self) -> float:
        return self.gamma

    @property
    def axes(self) -> list[Axis]:
        """The time axes of all the chains."""
        return axes(self.windows, self.short_chains, self.worm)


def initial(problem: Problem, fixed: Fixed) -> Settings:
    """Check the problem and the user's options, and choose what those leave open."""
    known = (*SAMPLERS["lctaux"].options, "dtype", "derivatives")
    given = {one_of("option", name, known): x for name, x in fixed.items() if x is not None}
    choose("lctaux", [problem])
    _check_projector(problem)
    dtype = one_of("dtype", given.get("dtype", "float64"), TOLERANCE)
    gamma = _gamma(problem.model.U, given["gamma"]) if "gamma" in given else float(_default_gamma(problem))
    density = float(_guess_density(problem, gamma))
    if not isinstance(distribution := given.get("distribution", False), bool):
        raise InputError(f"distribution must be true or false, not {distribution!r}")
    if (derivatives := bool(given.get("derivatives"))) and dtype != "float64":
        raise InputError("derivatives are differences over very small steps, and need float64 on a CPU or GPU")

    proposals = positive("proposals", given["proposals"]) if "proposals" in given else _PROPOSALS * density
    if "windows" in given:
        windows = _windows(problem, given["windows"])
    else:
        windows = _guess_windows(problem, dtype, gamma, density, proposals)
    if "proposals" not in given:
        proposals = float(_proposals(problem, density, windows))

    n_sites, slots = problem.model.lattice.n_sites, _mean_slots(problem, density, proposals, windows)
    most = _MOST_MEASURED_SLOTS * (1 if problem.ground_state or n_sites <= 100 else 2)
    settings = Settings(
        dtype=dtype,
        gamma=gamma,
        distribution=distribution,
        density=density,
        derivatives=derivatives,
        proposals=proposals,
        short_chains=problem.ground_state,
        worm=problem.dynamics,
        windows=windows,
        max_windows=_room_for(problem, rows(windows, problem.ground_state, problem.dynamics)),
        block=8 if n_sites <= 16 else 16 if n_sites <= 100 else 32 if n_sites <= 400 else 64,
        measured_slots=_round_up(min(0.75 * slots, 1.5 * n_sites, most), 24 if n_sites <= 12 else 32),
        capacity=0,
        measures_in_float32=dtype == "float64" and not distribution and _is_noisy(problem),
    )
    settings = _with_capacity(settings, _capacity(problem, settings))
    return _with_capacity(settings, whole("capacity", given["capacity"])) if "capacity" in given else settings


def rates(problem: Problem, fixed: Fixed, windows: int) -> tuple[Numbers, Numbers]:
    """The `gamma` and the `proposals` that `initial` would choose with so many windows. JAX may trace the problem."""
    gamma = fixed.get("gamma") or _default_gamma(problem)
    return gamma, fixed.get("proposals") or _proposals(problem, _guess_density(problem, gamma), windows)


def tune(problem: Problem, settings: Settings, fixed: Fixed, history: Info) -> Settings:
    """Follow the measured density of vertices, and keep the drift well below the tolerance."""
    orders = np.asarray(history.order)[len(history.order) // 2 :]
    density = float(orders.mean()) / _volume(problem)
    if orders.sum() > 100 and not 0.75 < density / settings.density < 1.33:
        settings = replace(settings, density=density)
        if fixed.get("proposals") is None:
            settings = replace(settings, proposals=float(_proposals(problem, density, settings.windows)))
        if fixed.get("capacity") is None:
            settings = _with_capacity(settings, max(settings.capacity, _capacity(problem, settings)))
    margin = 1e-3 if settings.dtype == "float64" else 3e-2
    if fixed.get("windows") is None and np.median(history.drift) > margin * TOLERANCE[settings.dtype]:
        settings = _refine(problem, settings)
    return settings


def repair(problem: Problem, settings: Settings, overflow: bool) -> Settings:
    """More slots after an overflow, and otherwise shorter windows."""
    if overflow:
        return _with_capacity(settings, max(math.ceil(1.5 * settings.capacity), _capacity(problem, settings)))
    return _refine(problem, settings)


def adapt(problem: Problem, configuration: Arrays, old: Settings, new: Settings) -> Arrays:
    """The same vertices of one chain, in the windows of the settings `new`."""
    adapted = redistribute(configuration, old.axes, new.axes, problem.time, (new.max_windows, new.capacity))
    if new.worm:
        # The vertices suit a worm of this length in time, and would have next to no weight without it.
        adapted["worm"] = configuration["worm"].copy()
        lag = round(int(adapted["worm"][0]) * new.windows / old.windows)
        adapted["worm"][0] = min(lag, longest_worm(problem, new))
    return adapted


def longest_worm(problem: Problem, settings: Settings) -> int:
    """The largest lag of the worm, in windows. It ends where the pass does, at β/2 or at the end of the projection."""
    main = settings.axes[0]
    return main.windows - main.centre[0] if problem.ground_state else main.windows // 2


def with_windows(problem: Problem, settings: Settings, count: float) -> Settings:
    """The settings with at least `count` windows. The arrays keep their shapes if they have room."""
    windows = _round_windows(problem, count)
    needed = rows(windows, settings.short_chains, settings.worm)
    room = settings.max_windows if needed <= settings.max_windows else _room_for(problem, needed)
    return replace(settings, windows=windows, max_windows=room)


def memory(problem: Problem, settings: Settings) -> int:
    """The bytes of two copies of the stored products, and of the working matrices."""
    n, size = 2 * half_size(problem.model), np.dtype(settings.dtype).itemsize
    rank = n if problem.ground_state else 2 * n
    stored = (settings.max_windows + 8) * (rank**2 + 3 * settings.capacity)
    stored += problem.dynamics * 2 * n * (6 * settings.capacity + 8 * n)
    working = 30 * (2 * n + 2 * settings.measured_slots) ** 2
    working += (len(problem.operators) + 4 * problem.currents) * 8 * (2 * n) ** 2
    variants = len(directions(problem)) * settings.derivatives
    return size * (2 * stored + working + variants * (working + 2 * MEASURING_POINTS * rank**2))


def _check_projector(problem: Problem) -> None:
    if problem.ground_state and problem.model.lattice.parity.sum():
        raise InputError(
            "the projector needs sublattices of equal size, or the ground state has no fixed N↑ = N↓ = N/2: "
            "use beta instead"
        )
    if problem.tau_max and problem.tau_max > problem.time / 2:
        raise InputError(
            f"a tau_max of {problem.tau_max:g} does not fit into the middle of a projection of {problem.time:g}: "
            f"use a projection of {4 * problem.tau_max:g} or more"
        )


def _windows(problem: Problem, value: object) -> int:
    windows = whole("windows", value)
    if problem.ground_state and (windows % 2 or windows < 8):
        raise InputError(f"the projector needs an even number of at least 8 windows, not {windows}")
    return _round_windows(problem, windows)


def _gamma(interaction: float, value: object) -> float:
    gamma = finite("gamma", value)
    if gamma == 0 or gamma <= -abs(interaction) / 4:
        raise InputError(
            f"gamma must lie in (−|U|/4, 0) or (0, ∞), and −|U|/4 is {-abs(interaction) / 4:g} here, not {gamma:g}"
        )
    return gamma


def _volume(problem: Problem) -> Numbers:
    """Sites times imaginary time, where each site counts with its factor on U."""
    return float(problem.model.lattice.interaction.sum() or 1) * problem.time


def _is_noisy(problem: Problem) -> bool:
    """Whether every observable fluctuates by far more than float32 would round it, on a lattice where that saves time.

    That needs a ground state. At finite temperature the compressibility can be a tiny difference of large terms.
    Dynamics rule it out too, since the errors at late times can be smaller than float32 would allow. So does a user's
    operator, which may be nearly conserved.
    """
    lattice = problem.model.lattice
    vertices = _guess_density(problem, -abs(problem.model.U) / 4) * problem.time * lattice.interaction.mean()
    plain = not (problem.dynamics or problem.operators)
    return bool(problem.ground_state and plain and lattice.n_sites > SMALL_LATTICE and vertices > 1)


def _default_gamma(problem: Problem) -> Numbers:
    xp, interaction = namespace(problem.model.U), abs(problem.model.U) * bool(problem.model.lattice.interaction.any())
    # The vertices must suffice in the measured range, and in each window, where they tame the estimators' tails.
    window = _GROWTH["float64"] / xp.maximum(2 * energy_bound(problem.model) * problem.time, _GROWTH["float64"])
    measured = _volume(problem) * xp.minimum(window, 0.25 if problem.ground_state else 1)
    enough = (interaction == 0) | (_guess_density(problem, -interaction / 4) * measured > _FEWEST_VERTICES)
    # A few ratios Γ/|U| only, so that runs at nearby U share one, and with it their histograms.
    power = xp.ceil(xp.log(_WEAK_VERTICES / measured) / math.log(4) - xp.log(interaction + enough) / math.log(4))
    return interaction * xp.where(enough, _SHIFT - 0.25, 4.0 ** xp.maximum(0, power))


def _typical_energy(model: Hubbard) -> Numbers:
    """The root mean square of the free energies. No matrix is formed."""
    return namespace(model.U).sqrt(2 * (model.bond_hoppings() ** 2).sum(1) / model.lattice.n_sites).mean()


def _guess_density(problem: Problem, gamma: Numbers) -> Numbers:
    """Vertices per site and time, δ + |U| (¼ − ⟨n↑n↓⟩), from the atomic limit softened by the hopping."""
    xp, interaction = namespace(problem.model.U), abs(problem.model.U)
    softened = interaction / xp.hypot(xp.where(interaction > 0, interaction, 1), 3.6 * _typical_energy(problem.model))
    moment = xp.minimum(softened, xp.tanh(problem.time * interaction / 4))
    return xp.where(gamma == 0, gamma, gamma + interaction * (1 + moment) / 4)


def _proposals(problem: Problem, density: Numbers, windows: int) -> Numbers:
    xp = namespace(density)
    return xp.where(density == 0, 0.0, xp.maximum(_PROPOSALS * density, _FEWEST_PROPOSALS * windows / _volume(problem)))


def _guess_windows(problem: Problem, dtype: str, gamma: float, density: float, proposals: float) -> int:
    """Enough windows that none amplifies rounding errors too much, or holds too many slots."""
    lattice = problem.model.lattice
    strength = math.acosh(abs(1 + abs(problem.model.U) / (2 * gamma))) if gamma else 0.0
    rate = 2 * energy_bound(problem.model) + density * lattice.interaction.max() * strength * (1 + strength)
    # More than a few slots for each site would leave most of them out of the measurements.
    crowding = (density + proposals) / max(3, 48 / lattice.n_sites)
    return _round_windows(problem, problem.time * max(rate / _GROWTH[dtype], crowding))


def _round_windows(problem: Problem, count: float) -> int:
    if count > _MAX_WINDOWS:
        raise InputError(f"this run cannot fit in memory: it needs {count:.2g} windows. Lower beta, projection or U")
    return max(8, 4 * math.ceil(count / 4)) if problem.ground_state else max(1, math.ceil(count))


def _refine(problem: Problem, settings: Settings) -> Settings:
    """Shorter windows, unless they are already so short that they cannot be what loses the digits."""
    dtype, windows = settings.dtype, settings.windows
    if windows > 6 * _guess_windows(problem, dtype, settings.gamma, settings.density, settings.proposals):
        advice = "use float64" if dtype == "float32" else "leave gamma at its default, or move it away from 0"
        raise InputError(f"rounding errors in {dtype} stay too large with {windows} windows: {advice}")
    return with_windows(problem, settings, 1.25 * windows)


def _room_for(problem: Problem, windows: int) -> int:
    """A `max_windows` that holds so many. It is rounded to a few sizes, since each shape is a compilation."""
    if problem.ground_state and problem.model.lattice.n_sites <= 100:
        # Memory is no concern here, and a search for the projection meets many lengths.
        return 2 ** max(5, math.ceil(math.log2(windows)))
    return _round_up(windows + windows // 4, 8)


def _mean_slots(problem: Problem, density: float, proposals: float, windows: int) -> float:
    return float((density + proposals) * (_volume(problem) / windows))


def _capacity(problem: Problem, settings: Settings) -> int:
    mean = _mean_slots(problem, settings.density, settings.proposals, settings.windows)
    return _round_up(1.15 * mean + 8 * math.sqrt(mean) + 8, 96)


def _with_capacity(settings: Settings, capacity: int) -> Settings:
    capacity = settings.block * math.ceil(capacity / settings.block)
    return replace(settings, capacity=capacity, measured_slots=min(settings.measured_slots, capacity))


def _round_up(value: float, least: int) -> int:
    """The next of 2^k and 3 · 2^k."""
    power = 2 ** math.ceil(math.log2(max(value, least)))
    return 3 * power // 4 if 3 * power // 4 >= max(value, least) else power
