"""The choice of Γ, the windows, the proposals and the capacity."""

import math

import numpy as np

from jaxqmc.lctaux.basis import half_size
from jaxqmc.methods import SAMPLERS
from jaxqmc.models.hubbard import Hubbard, Problem, energy_bound
from jaxqmc.sampling.contract import Info, Settings
from jaxqmc.support.errors import InputError, finite, one_of, positive, whole

TOLERANCE = {"float64": 1e-5, "float32": 3e-2}
"""The relative error of A at the end of a window that voids a sweep."""

_SHIFT = 0.014
"""δ/|U|. It is the same for every U, so that runs at different U can be reweighted together."""
_NEARLY_FREE_SHIFT = 0.06
"""δ/|U| where most configurations are empty, and the first vertex would otherwise be too rare."""
_PROPOSALS = 0.9
"""Empty slots for each vertex."""
_GROWTH = {"float64": 16.0, "float32": 4.0}
"""The logarithm of the factor by which a window may amplify rounding errors."""
_MAX_WINDOWS = 100_000


def initial(problem: Problem, options: Settings) -> Settings:
    """Check the problem and the options, and choose what they leave open."""
    model = problem.model
    options = {
        one_of("option", name, (*SAMPLERS["lctaux"].options, "dtype")): x
        for name, x in options.items()
        if x is not None
    }
    if problem.ground_state and model.lattice.parity.sum():
        raise InputError(
            "the projector needs sublattices of equal size, or the ground state has no fixed N↑ = N↓ = N/2: "
            "use beta instead"
        )
    dtype = one_of("dtype", options.get("dtype", "float64"), TOLERANCE)
    gamma = _gamma(model.U, options["gamma"]) if "gamma" in options else _default_gamma(problem)
    density = _guess_density(problem, gamma)
    if not isinstance(distribution := options.get("distribution", False), bool):
        raise InputError(f"distribution must be true or false, not {distribution!r}")
    settings: Settings = {"dtype": dtype, "gamma": gamma, "distribution": distribution, "density": density}
    settings["proposals"] = (
        positive("proposals", options.get("proposals", 1)) if "proposals" in options else _proposals(problem, density)
    )
    if "windows" in options:
        windows = whole("windows", options["windows"])
        if problem.ground_state and (windows % 2 or windows < 8):
            raise InputError(f"the projector needs an even number of at least 8 windows, not {windows}")
    else:
        windows = _guess_windows(problem, settings)
    settings = _with_windows(problem, settings, windows)
    if "capacity" in options:
        settings = _with_capacity(settings, whole("capacity", options["capacity"]))
    return settings


def tune(problem: Problem, settings: Settings, options: Settings, history: Info) -> Settings:
    """Follow the measured density of vertices, and keep the drift well below the tolerance."""
    orders = np.asarray(history.order)[len(history.order) // 2 :]
    density = float(orders.mean()) / (problem.model.lattice.n_sites * problem.time)
    tuned = dict(settings)
    if orders.sum() > 100 and not 0.75 < density / settings["density"] < 1.33:
        tuned["density"] = density
        if options.get("proposals") is None:
            tuned["proposals"] = _proposals(problem, density)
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


def memory(problem: Problem, settings: Settings) -> int:
    """Three copies of the stored products, and the working matrices."""
    n, size = 2 * half_size(problem.model), np.dtype(settings["dtype"]).itemsize
    rank = n if problem.ground_state else 2 * n
    stored = (settings["max_windows"] + 1) * (rank**2 + 3 * settings["capacity"])
    return size * (3 * stored + 30 * (2 * n + 2 * settings["probes"]) ** 2)


def _gamma(interaction: float, value: object) -> float:
    gamma = finite("gamma", value)
    if gamma == 0 or gamma <= -abs(interaction) / 4:
        raise InputError(
            f"gamma must lie in (−|U|/4, 0) or (0, ∞), and −|U|/4 is {-abs(interaction) / 4:g} here, not {gamma:g}"
        )
    return gamma


def _default_gamma(problem: Problem) -> float:
    interaction = abs(problem.model.U)
    order = _guess_density(problem, -interaction / 4) * problem.model.lattice.n_sites * problem.time
    return interaction * ((_SHIFT if order > 0.5 else _NEARLY_FREE_SHIFT) - 0.25)


def _typical_energy(model: Hubbard) -> float:
    """The root mean square of the free energies. No matrix is formed."""
    lattice = model.lattice
    hopping = np.abs([np.broadcast_to(t, len(lattice.bonds)) for t in (model.t_up, model.t_down)])
    return float(np.sqrt(2 * (hopping**2).sum(1) / lattice.n_sites).mean())


def _guess_density(problem: Problem, gamma: float) -> float:
    """Vertices per site and time, δ + |U| (¼ − ⟨n↑n↓⟩), from the atomic limit softened by the hopping."""
    interaction = abs(problem.model.U)
    if not interaction:
        return gamma
    typical = _typical_energy(problem.model)
    moment = min(interaction / math.hypot(interaction, 3.6 * typical), math.tanh(problem.time * interaction / 4))
    return gamma + interaction * (1 + moment) / 4


def _proposals(problem: Problem, density: float) -> float:
    """In step with the vertices, but enough that a system with hardly any still tries some in every sweep."""
    return max(_PROPOSALS * density, 16 / (problem.model.lattice.n_sites * problem.time)) if density else 0.0


def _guess_windows(problem: Problem, settings: Settings) -> int:
    interaction, gamma = abs(problem.model.U), settings["gamma"]
    strength = math.acosh(abs(1 + interaction / (2 * gamma))) if gamma else 0.0
    rate = 2 * energy_bound(problem.model) + settings["density"] * strength * (1 + strength)
    # More than a few slots for each site would leave most of them out of the measurements.
    crowding = (settings["density"] + settings["proposals"]) / max(3, 48 / problem.model.lattice.n_sites)
    return _round_windows(problem, problem.time * max(rate / _GROWTH[settings["dtype"]], crowding))


def _round_windows(problem: Problem, count: float) -> int:
    if count > _MAX_WINDOWS:
        raise InputError(f"this run cannot fit in memory: it needs {count:.2g} windows. Lower beta, projection or U")
    return max(8, 2 * math.ceil(count / 2)) if problem.ground_state else max(1, math.ceil(count))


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
    if windows > settings.get("max_windows", 0):
        settings["max_windows"] = _round_up(windows + windows // 4, 8)
    if "capacity" not in settings:
        n_sites = problem.model.lattice.n_sites
        settings["block"] = 8 if n_sites <= 16 else 16 if n_sites <= 128 else 32
        slots = min(0.75 * _mean_slots(problem, settings), 1.5 * n_sites)
        settings["probes"] = _round_up(slots, 24 if n_sites <= 12 else 32)
        settings = _with_capacity(settings, _capacity(problem, settings))
    return settings


def _mean_slots(problem: Problem, settings: Settings) -> float:
    volume = problem.model.lattice.n_sites * problem.time / settings["windows"]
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
