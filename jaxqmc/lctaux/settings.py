"""The choice of Γ, the windows, the proposals and the capacity."""

import math

import numpy as np

from jaxqmc.derivatives.slopes import directions
from jaxqmc.lctaux.basis import half_size
from jaxqmc.lctaux.derivatives.types import STOPS
from jaxqmc.lctaux.schedule import rows
from jaxqmc.methods import SAMPLERS
from jaxqmc.models.hubbard import Hubbard, Problem, energy_bound
from jaxqmc.sampling.contract import Info, Settings
from jaxqmc.support.errors import InputError, finite, one_of, positive, whole

TOLERANCE = {"float64": 1e-5, "float32": 3e-2}
"""The relative error of A at the end of a window that voids a sweep."""

_SHIFT = 0.014
"""δ/|U|. It is the same for every U, so that runs at different U can be reweighted together."""
_FEWEST_VERTICES = 1.0
"""With fewer than this from the interaction itself, orders that matter would be too rare to be sampled."""
_WEAK_VERTICES = 4.0
"""Then Γ > 0 gives at least so many weak vertices in their place."""
_FEWEST_PROPOSALS = 12.0
"""Empty slots in a window. A window without any is measured by plain Wick estimators, whose variance is infinite."""
_PROPOSALS = 0.9
"""Empty slots for each vertex."""
_GROWTH = {"float64": 16.0, "float32": 4.0}
"""The logarithm of the factor by which a window may amplify rounding errors."""
_MOST_PROBES = 64
"""A measurement gains little from more neighbours. A large lattice at finite temperature can afford twice as many."""
_MAX_WINDOWS = 100_000


def initial(problem: Problem, options: Settings) -> Settings:
    """Check the problem and the options, and choose what they leave open."""
    model = problem.model
    options = {
        one_of("option", name, (*SAMPLERS["lctaux"].options, "dtype", "derivatives")): x
        for name, x in options.items()
        if x is not None
    }
    if problem.ground_state and model.lattice.parity.sum():
        raise InputError(
            "the projector needs sublattices of equal size, or the ground state has no fixed N↑ = N↓ = N/2: "
            "use beta instead"
        )
    if problem.tau_max and problem.tau_max > problem.time / 2:
        raise InputError(
            f"a tau_max of {problem.tau_max:g} does not fit into the middle of a projection of {problem.time:g}: "
            f"use a projection of {4 * problem.tau_max:g} or more"
        )
    dtype = one_of("dtype", options.get("dtype", "float64"), TOLERANCE)
    gamma = _gamma(model.U, options["gamma"]) if "gamma" in options else _default_gamma(problem)
    density = _guess_density(problem, gamma)
    if not isinstance(distribution := options.get("distribution", False), bool):
        raise InputError(f"distribution must be true or false, not {distribution!r}")
    settings: Settings = {"dtype": dtype, "gamma": gamma, "distribution": distribution, "density": density}
    if options.get("derivatives"):
        if dtype != "float64":
            raise InputError("derivatives are differences over very small steps, and need float64 on a CPU or GPU")
        settings["derivatives"] = True
    settings["proposals"] = (
        positive("proposals", options["proposals"]) if "proposals" in options else _PROPOSALS * density
    )
    settings["companions"] = problem.ground_state
    if "windows" in options:
        windows = whole("windows", options["windows"])
        if problem.ground_state and (windows % 2 or windows < 8):
            raise InputError(f"the projector needs an even number of at least 8 windows, not {windows}")
        windows = _round_windows(problem, windows)
    else:
        windows = _guess_windows(problem, settings)
    if "proposals" not in options:
        settings["proposals"] = _proposals(problem, density, windows)
    settings = _with_windows(problem, settings, windows)
    if "capacity" in options:
        settings = _with_capacity(settings, whole("capacity", options["capacity"]))
    return settings


def tune(problem: Problem, settings: Settings, options: Settings, history: Info) -> Settings:
    """Follow the measured density of vertices, and keep the drift well below the tolerance."""
    orders = np.asarray(history.order)[len(history.order) // 2 :]
    density = float(orders.mean()) / _volume(problem)
    tuned = dict(settings)
    if orders.sum() > 100 and not 0.75 < density / settings["density"] < 1.33:
        tuned["density"] = density
        if options.get("proposals") is None:
            tuned["proposals"] = _proposals(problem, density, settings["windows"])
        if options.get("capacity") is None:
            tuned = _with_capacity(tuned, max(settings["capacity"], _capacity(problem, tuned)))
    margin = 1e-3 if settings["dtype"] == "float64" else 3e-2
    if options.get("windows") is None and np.median(history.drift) > margin * TOLERANCE[settings["dtype"]]:
        tuned = _refine(problem, tuned)
    return tuned


def repair(problem: Problem, settings: Settings, overflow: bool) -> Settings:
    if overflow:
        return _with_capacity(settings, max(math.ceil(1.5 * settings["capacity"]), _capacity(problem, settings)))
    return _refine(problem, settings)


def upgrade(problem: Problem, settings: Settings) -> Settings:
    """A projector of format version 1 gains its companions."""
    if "companions" in settings:
        return settings
    windows = _round_windows(problem, settings["windows"])
    return _with_windows(problem, settings | {"companions": problem.ground_state}, windows)


def memory(problem: Problem, settings: Settings) -> int:
    """Two copies of the stored products, and the working matrices."""
    n, size = 2 * half_size(problem.model), np.dtype(settings["dtype"]).itemsize
    rank = n if problem.ground_state else 2 * n
    stored = (settings["max_windows"] + 6) * (rank**2 + 3 * settings["capacity"])
    stored += problem.dynamics * 2 * n * (6 * settings["capacity"] + 8 * n)
    working = 30 * (2 * n + 2 * settings["probes"]) ** 2
    variants = len(directions(problem)) * ("derivatives" in settings)
    return size * (2 * stored + working + variants * (working + 2 * STOPS * rank**2))


def _gamma(interaction: float, value: object) -> float:
    gamma = finite("gamma", value)
    if gamma == 0 or gamma <= -abs(interaction) / 4:
        raise InputError(
            f"gamma must lie in (−|U|/4, 0) or (0, ∞), and −|U|/4 is {-abs(interaction) / 4:g} here, not {gamma:g}"
        )
    return gamma


def _volume(problem: Problem) -> float:
    """Sites times imaginary time, where each site counts with its factor on U."""
    return float(problem.model.lattice.interaction.sum() or 1) * problem.time


def _default_gamma(problem: Problem) -> float:
    interaction = abs(problem.model.U) * bool(problem.model.lattice.interaction.any())
    # The vertices must suffice in the measured range, and in each window, where they tame the estimators' tails.
    window = _GROWTH["float64"] / max(2 * energy_bound(problem.model) * problem.time, _GROWTH["float64"])
    measured = _volume(problem) * min(window, 0.25 if problem.ground_state else 1)
    if not interaction or _guess_density(problem, -interaction / 4) * measured > _FEWEST_VERTICES:
        return interaction * (_SHIFT - 0.25)
    # A few ratios Γ/|U| only, so that runs at nearby U share one, and with it their histograms.
    return interaction * 4.0 ** max(0, math.ceil(math.log(_WEAK_VERTICES / measured, 4) - math.log(interaction, 4)))


def _typical_energy(model: Hubbard) -> float:
    """The root mean square of the free energies. No matrix is formed."""
    return float(np.sqrt(2 * (model.bond_hoppings() ** 2).sum(1) / model.lattice.n_sites).mean())


def _guess_density(problem: Problem, gamma: float) -> float:
    """Vertices per site and time, δ + |U| (¼ − ⟨n↑n↓⟩), from the atomic limit softened by the hopping."""
    interaction = abs(problem.model.U)
    if not (interaction and gamma):
        return gamma
    typical = _typical_energy(problem.model)
    moment = min(interaction / math.hypot(interaction, 3.6 * typical), math.tanh(problem.time * interaction / 4))
    return gamma + interaction * (1 + moment) / 4


def _proposals(problem: Problem, density: float, windows: int) -> float:
    return max(_PROPOSALS * density, _FEWEST_PROPOSALS * windows / _volume(problem)) if density else 0.0


def _guess_windows(problem: Problem, settings: Settings) -> int:
    interaction, gamma = abs(problem.model.U), settings["gamma"]
    strength = math.acosh(abs(1 + interaction / (2 * gamma))) if gamma else 0.0
    rate = 2 * energy_bound(problem.model) + settings[
        "density"
    ] * problem.model.lattice.interaction.max() * strength * (1 + strength)
    # More than a few slots for each site would leave most of them out of the measurements.
    crowding = (settings["density"] + settings["proposals"]) / max(3, 48 / problem.model.lattice.n_sites)
    return _round_windows(problem, problem.time * max(rate / _GROWTH[settings["dtype"]], crowding))


def _round_windows(problem: Problem, count: float) -> int:
    if count > _MAX_WINDOWS:
        raise InputError(f"this run cannot fit in memory: it needs {count:.2g} windows. Lower beta, projection or U")
    return max(8, 4 * math.ceil(count / 4)) if problem.ground_state else max(1, math.ceil(count))


def _refine(problem: Problem, settings: Settings) -> Settings:
    """Shorter windows, unless they are already so short that they cannot be what loses the digits."""
    dtype = settings["dtype"]
    if settings["windows"] > 6 * _guess_windows(problem, settings):
        advice = "use float64" if dtype == "float32" else "leave gamma at its default, or move it away from 0"
        raise InputError(f"rounding errors in {dtype} stay too large with {settings['windows']} windows: {advice}")
    return _with_windows(problem, settings, _round_windows(problem, 1.25 * settings["windows"]))


def _with_windows(problem: Problem, settings: Settings, windows: int) -> Settings:
    """Shapes are kept where they can be, and otherwise rounded to a few sizes: each shape is a compilation."""
    settings = settings | {"windows": windows}
    if (needed := rows(windows, settings["companions"])) > settings.get("max_windows", 0):
        settings["max_windows"] = _round_up(needed + needed // 4, 8)
        if problem.ground_state and problem.model.lattice.n_sites <= 100:
            # Memory is no concern here, and a search for the projection meets many lengths.
            settings["max_windows"] = 2 ** max(5, math.ceil(math.log2(needed)))
    if "capacity" not in settings:
        n_sites = problem.model.lattice.n_sites
        settings["block"] = 8 if n_sites <= 16 else 16 if n_sites <= 100 else 32 if n_sites <= 400 else 64
        most = _MOST_PROBES * (1 if problem.ground_state or n_sites <= 100 else 2)
        slots = min(0.75 * _mean_slots(problem, settings), 1.5 * n_sites, most)
        settings["probes"] = _round_up(slots, 24 if n_sites <= 12 else 32)
        settings = _with_capacity(settings, _capacity(problem, settings))
    return settings


def _mean_slots(problem: Problem, settings: Settings) -> float:
    volume = _volume(problem) / settings["windows"]
    return float((settings["density"] + settings["proposals"]) * volume)


def _capacity(problem: Problem, settings: Settings) -> int:
    mean = _mean_slots(problem, settings)
    return _round_up(1.15 * mean + 8 * math.sqrt(mean) + 8, 96)


def _with_capacity(settings: Settings, capacity: int) -> Settings:
    capacity = settings["block"] * math.ceil(capacity / settings["block"])
    return settings | {"capacity": capacity, "probes": min(settings["probes"], capacity)}


def _round_up(value: float, least: int) -> int:
    """The next of 2^k and 3 · 2^k."""
    power = 2 ** math.ceil(math.log2(max(value, least)))
    return 3 * power // 4 if 3 * power // 4 >= max(value, least) else power
