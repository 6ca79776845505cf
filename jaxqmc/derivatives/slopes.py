"""The readout of LCT-AUX's derivatives.

A run steps along a few *directions*, and samples for each scalar F the *slope* ∂F + F ∂ ln W along each. A parameter
is a mixture of directions. `for_parameter` mixes their samples, and `derivatives` reads the means of those.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqmc.derivatives.labels import label, moved, parameters
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.models.levels import has_zero_modes
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import beside_peak, derive
from jaxqmc.sampling.readout import Means
from jaxqmc.support.arrays import Arrays

PREFIX = "slope:"
FURTHER = ("beside", "beside_cdw", "energy", "anisotropy", "potential")
"""The samples beyond the sweep's scalars. The last two vanish on average."""
ROUNDING = 1e-6
"""The relative accuracy of a difference quotient."""

_STEP = 1e-4
"""Of an energy times the length of the time axis, and of ln |U|."""
_HOPPINGS = ("t_up", "t_down")
_BETA_POWERS = {"energy": -1, "kinetic_up": -1, "kinetic_down": -1, "compressibility": 1, "chi_uniform_z": 1}
"""Each is this power of β times a function of βU and βt."""
_PEAKS = {"": "s_af_z", "_cdw": "s_cdw"}
_TINY = 1e-30


def sample(name: str, row: int | None) -> str:
    """Row 0 is F, and a row for each direction follows. None is an array of all rows, for each companion."""
    return f"{PREFIX}{'shorter' if row is None else row}:{name}"


def directions(problem: Problem) -> list[str]:
    return ["U", *_HOPPINGS, *sorted(problem.model.lattice.parameters)]


def steps(problem: Problem) -> dict[str, float]:
    """For each direction. No step leads away from a U that is zero."""
    model = problem.model
    found = {"U": _STEP * abs(model.U)} | dict.fromkeys(_HOPPINGS, _STEP / problem.time)
    hopping = _STEP / max(problem.time * max(abs(_size(model, name)) for name in _HOPPINGS), 1)
    for name, value in sorted(model.lattice.parameters.items()):
        found[name] = min(hopping, _STEP * abs(value)) if _scales_interaction(model, name) else hopping
    return found


def stepped(problem: Problem, direction: str, step: float) -> Hubbard:
    """A hopping that is given bond by bond keeps its pattern."""
    model = problem.model
    if direction in parameters(problem):
        return moved(problem, direction, step).model
    hoppings = {name: getattr(model, name) for name in _HOPPINGS}
    hoppings[direction] = hoppings[direction] * (1 + step / (_size(model, direction) or 1))
    return Hubbard(model.lattice, model.U, **hoppings)


def _size(model: Hubbard, name: str) -> float:
    value = getattr(model, name)
    return float(np.abs(value).max()) if np.ndim(value) else value


def _scales_interaction(model: Hubbard, name: str) -> bool:
    cell = model.lattice.cell
    return cell is not None and any(site.U in (name, f"-{name}") for site in cell.sites)


def withheld(problem: Problem) -> dict[str, str]:
    """The parameters in which there is no derivative, each with the reason."""
    model, values = problem.model, parameters(problem)
    reasons = {name: "this hopping is given bond by bond" for name in _HOPPINGS if name not in values}
    degenerate = problem.ground_state and not model.site_interactions().any() and has_zero_modes(model)
    for name, step in steps(problem).items():
        if not step:
            reasons[name] = "where U is zero there are no vertices to count: use a small U"
        elif values.get(name) == 0 and not problem.ground_state and model.site_interactions().any():
            reasons[name] = "where a hopping vanishes, the estimator's tail index falls below 2: use a small one"
        elif values.get(name) == 0 and problem.ground_state:
            reasons[name] = "a ground state may have a kink where a hopping vanishes: use a small one"
        elif degenerate and name in model.lattice.parameters:
            reasons[name] = "the ground state at U = 0 is degenerate, and a change of the lattice may split it"
    return reasons


def offered(problem: Problem) -> list[str]:
    reasons = withheld(problem)
    return [name for name in parameters(problem) if name not in reasons]


def names(samples: Mapping[str, Any]) -> list[str]:
    """The scalars whose slopes are among the samples."""
    return [name.removeprefix(sample("", 0)) for name in samples if name.startswith(sample("", 0))]


def mixture(problem: Problem, parameter: str) -> dict[int, float]:
    """The rows that make up a parameter's slope. Scaling every energy scales β."""
    if parameter == "beta":
        return {row: _size(problem.model, x) / problem.time for row, x in enumerate(("U", *_HOPPINGS), 1)}
    return {1 + directions(problem).index(parameter): 1.0}


def for_parameter(problem: Problem, parameter: str, samples: Means, score: float = 0.0) -> Arrays:
    """From sums or means of the samples, each F and `d_F` with `score` taken from ∂ ln W, and the controls.

    What vanishes on average at all parameters has a slope that does so too.
    """
    rows, found = mixture(problem, parameter), {}
    for name in names(samples):
        found[name] = samples[sample(name, 0)]
        found[f"d_{name}"] = sum(x * samples[sample(name, row)] for row, x in rows.items()) - score * found[name]
    for d in ("", "d_"):
        found[f"control_1_{d}anisotropy"] = found.pop(f"{d}anisotropy")
        found[f"control_2_{d}potential"] = found.pop(f"{d}potential")
        if problem.ground_state:
            fixed = [found.pop(d + name) for name in ("chi_uniform_z", "compressibility")]
            found[f"control_3_{d}spin"] = fixed[problem.model.U < 0] / problem.time
    return found


def derivatives(problem: Problem, parameter: str, means: Means) -> dict[str, Any]:
    """The derivatives by their labels, from the means of `for_parameter`, and in β the specific heat.

    Each number carries its derivative as a tiny imaginary part, through the formulas that give the observables.
    """
    lattice, beta = problem.model.lattice, problem.time
    dual = {name: means[name] + _TINY * 1j * means[f"d_{name}"] for name in means if f"d_{name}" in means}
    values = derive(problem.model, {name: x / dual["weight"] for name, x in dual.items() if name in CATALOGUE})
    if beside_peak(lattice).any():
        values |= {f"correlation_ratio{x}": 1 - dual[f"beside{x}"] / dual[peak] for x, peak in _PEAKS.items()}
    if lattice.uniform_interaction:
        del values["interacting_double_occupancy"]
    found = {name: np.imag(values[name]) / _TINY for name in CATALOGUE if name in values}
    heat = {}
    if parameter == "beta":
        found |= {name: found[name] + power * np.real(values[name]) / beta for name, power in _BETA_POWERS.items()}
        heat = {"specific_heat": -(beta**2) * found["energy"]}
    return {label(name, parameter): x for name, x in found.items()} | heat


def thermal(problem: Problem, parameter: str, means: Means, found: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the entropy, and but for β of the free energy, from the mean score and the `derivatives` found."""
    beta, energy = problem.time, found[label("energy", parameter)]
    if parameter == "beta":
        return {label("entropy", parameter): beta * energy}
    free = -means["d_weight"] / means["weight"] / (beta * problem.model.lattice.n_sites)
    return {label("entropy", parameter): beta * (energy - free), label("free_energy", parameter): free}


def observables(problem: Problem, means: Means) -> dict[str, Any]:
    """All the `derivatives` that these means of a run's samples give."""
    found: dict[str, Any] = {}
    for parameter in offered(problem) if names(means) else ():
        found |= derivatives(problem, parameter, for_parameter(problem, parameter, means))
    return found
