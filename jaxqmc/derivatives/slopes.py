"""The Monte Carlo estimator of derivatives: how its samples are defined, and what follows from their means.

The derivative of ⟨F⟩ = Σ W F / Σ W follows from the means of F and of its *slope* ∂F + F ∂ ln W. A run samples these
for each scalar F, along a few *directions*: U, t↑, t↓ and the lattice's parameters. A `Sample` of the kind SLOPE holds
F in row 0, and its slope along each direction in the following rows. A step in any parameter, β included, is a mixture
of those directions. `for_parameter` forms that mixture, and `derivatives` turns its means into derivatives.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxqmc.derivatives.labels import label, moved_model, parameters
from jaxqmc.models.hubbard import Hubbard, asymmetry
from jaxqmc.models.levels import has_zero_modes
from jaxqmc.models.problem import Problem
from jaxqmc.observables import one_body
from jaxqmc.observables.catalogue import CATALOGUE
from jaxqmc.observables.derived import beside_peak, derive
from jaxqmc.sampling.points import HOPPINGS, point_of
from jaxqmc.sampling.readout import Means
from jaxqmc.sampling.samples import Kind, Sample, named
from jaxqmc.support.arrays import namespace

FURTHER = ("beside", "beside_cdw", "energy", "anisotropy", "potential")
"""What is differentiated beyond the sweep's scalars: the two structure factors beside their peaks, for the correlation
ratios; the energy; and two control variates."""
CONTROLS = (
    Sample("anisotropy", Kind.CONTROL),
    Sample("anisotropy", Kind.CONTROL, 1),
    Sample("potential", Kind.CONTROL, 1),
    Sample("potential", Kind.CONTROL),
    Sample("spin", Kind.CONTROL, 1),
    Sample("spin", Kind.CONTROL),
)
"""The control variates of `for_parameter`, the most useful first. Row 1 is the slope of row 0."""
MEASURING_POINTS = 8
"""The largest number of imaginary times at which the slopes of one configuration are measured."""
ROUNDING = 1e-6
"""The relative accuracy of a difference quotient. No error bar of a derivative goes below it."""

_STEP = 1e-4
"""The step of the difference quotients: in ln |U|, and in an energy times the length of the time axis."""
_PEAKS = {"": "s_af_z", "_cdw": "s_cdw"}
"""The structure factor at its peak, by the suffix of its correlation ratio."""
_TINY = 1e-30
"""The scale of the imaginary part that carries a derivative. Its square is lost in rounding, as it must be."""


def directions(problem: Problem) -> list[str]:
    return ["U", *HOPPINGS, *sorted(problem.model.lattice.parameters)]


def steps(problem: Problem) -> dict[str, float]:
    """The size of the step along each direction. It is zero for a U that is zero."""
    model = problem.model
    found = {"U": _STEP * abs(model.U)} | dict.fromkeys(HOPPINGS, _STEP / problem.time)
    hopping = _STEP / max(problem.time * max(abs(point_of(problem)[name]) for name in HOPPINGS), 1)
    for name, value in sorted(model.lattice.parameters.items()):
        found[name] = min(hopping, _STEP * abs(value)) if _scales_interaction(model, name) else hopping
    return found


def stepped(problem: Problem, direction: str, step: float) -> Hubbard:
    """The model after a step along one direction. A hopping that is given bond by bond keeps its pattern."""
    model = problem.model
    if direction in parameters(problem):
        return model if _leaves_half_filling(problem, direction) else moved_model(problem, direction, step)
    hoppings = {name: getattr(model, name) for name in HOPPINGS}
    hoppings[direction] = hoppings[direction] * (1 + step / (point_of(problem)[direction] or 1))
    return Hubbard(model.lattice, model.U, **hoppings)


def _leaves_half_filling(problem: Problem, name: str) -> bool:
    """Whether the parameter is a site energy that is zero, or a hopping within a sublattice that is."""
    return name in problem.model.lattice.parameters and bool(asymmetry(moved_model(problem, name, _STEP)))


def _scales_interaction(model: Hubbard, name: str) -> bool:
    cell = model.lattice.cell
    return cell is not None and any(site.U in (name, f"-{name}") for site in cell.sites)


def withheld(problem: Problem) -> dict[str, str]:
    """The parameters in which there is no derivative, each with the reason."""
    model, values = problem.model, parameters(problem)
    reasons = {name: "this hopping is given bond by bond" for name in HOPPINGS if name not in values}
    degenerate = problem.ground_state and not model.site_interactions().any() and has_zero_modes(model)
    for name, step in steps(problem).items():
        if _leaves_half_filling(problem, name):
            reasons[name] = "a change of this parameter spoils the symmetry between particles and holes"
        elif not step:
            reasons[name] = "where U is zero there are no vertices to count: use a small U"
        elif values.get(name) == 0 and not problem.ground_state and model.site_interactions().any():
            reasons[name] = "where a hopping vanishes, the estimator's tail index falls below 2: use a small one"
        elif values.get(name) == 0 and problem.ground_state:
            reasons[name] = "a ground state may have a kink where a hopping vanishes: use a small one"
        elif degenerate and name in model.lattice.parameters:
            reasons[name] = "the ground state at U = 0 is degenerate, and a change of the lattice may split it"
    return reasons


def offered(problem: Problem) -> list[str]:
    """The parameters in which there are derivatives."""
    reasons = withheld(problem)
    return [name for name in parameters(problem) if name not in reasons]


def names(samples: Mapping[Sample, Any]) -> list[str]:
    """The scalars whose slopes are among the samples."""
    return list(named(samples, Kind.SLOPE))


def mixture(problem: Problem, parameter: str) -> dict[int, float]:
    """The rows that make up a parameter's slope, with their factors. Scaling β is the same as scaling every energy."""
    if parameter == "beta":
        return {row: point_of(problem)[x] / problem.time for row, x in enumerate(("U", *HOPPINGS), 1)}
    return {1 + directions(problem).index(parameter): 1.0}


def for_parameter(problem: Problem, parameter: str, samples: Means, score: float = 0.0) -> dict[Sample, NDArray[Any]]:
    """From sums or means of a run's samples, those for one parameter: each F in row 0, and its slope in row 1.

    `score` is a constant to subtract from ∂ ln W, which changes no derivative. What vanishes on average for all values
    of the parameters has a slope that vanishes too, and both become control variates.
    """
    rows = mixture(problem, parameter)
    found: dict[Sample, NDArray[Any]] = {}
    for name, value in named(samples, Kind.SLOPE).items():
        slope = sum(x * samples[Sample(name, Kind.SLOPE, row)] for row, x in rows.items()) - score * value
        found |= {Sample(name, Kind.SLOPE): value, Sample(name, Kind.SLOPE, 1): slope}
    for row in (0, 1):
        for name in ("anisotropy", "potential"):
            found[Sample(name, Kind.CONTROL, row)] = found.pop(Sample(name, Kind.SLOPE, row))
        if problem.ground_state:
            spin, charge = (found.pop(Sample(name, Kind.SLOPE, row)) for name in ("chi_uniform_z", "compressibility"))
            conserved = namespace(spin, problem.model.U).where(problem.model.U < 0, charge, spin)
            found[Sample("spin", Kind.CONTROL, row)] = conserved / problem.time
    return found


def weight_and_slope(samples: Means) -> tuple[NDArray[Any], NDArray[Any]]:
    """The weight and its slope, from `for_parameter`. The ratio of their means is ⟨∂ ln W⟩, the derivative of ln Z."""
    return samples[Sample("weight", Kind.SLOPE)], samples[Sample("weight", Kind.SLOPE, 1)]


def derivatives(problem: Problem, parameter: str, means: Means) -> dict[str, Any]:
    """The derivatives by their labels, from the means of `for_parameter`. For β the specific heat is among them.

    Each number carries its derivative as a tiny imaginary part, through the formulas that give the observables.
    """
    lattice, beta = problem.model.lattice, problem.time
    dual = {n: x + _TINY * 1j * means[Sample(n, Kind.SLOPE, 1)] for n, x in named(means, Kind.SLOPE).items()}
    measured = {name: x / dual["weight"] for name, x in dual.items() if one_body.is_measured(name)}
    values, known = derive(problem.model, one_body.resolved(problem, measured)), CATALOGUE | one_body.catalogue(problem)
    if beside_peak(lattice).any():
        values |= {f"correlation_ratio{x}": 1 - dual[f"beside{x}"] / dual[peak] for x, peak in _PEAKS.items()}
    if lattice.uniform_interaction:
        del values["interacting_double_occupancy"]
    # The currents' operators contain the hoppings, and their slopes hold those fixed.
    found = {name: values[name].imag / _TINY for name, x in known.items() if name in values and not x.currents}
    heat = {}
    if parameter == "beta":
        powers = {name: power for name in found if (power := known[name].beta_power)}
        found |= {name: found[name] + power * values[name].real / beta for name, power in powers.items()}
        heat = {"specific_heat": -(beta**2) * found["energy"]}
    return {label(name, parameter): x for name, x in found.items()} | heat


def thermal(problem: Problem, parameter: str, means: Means, found: Mapping[str, Any]) -> dict[str, Any]:
    """The derivative of the entropy, and that of the free energy unless the parameter is β, given the `derivatives`."""
    beta, energy = problem.time, found[label("energy", parameter)]
    if parameter == "beta":
        return {label("entropy", parameter): beta * energy}
    weight, slope = weight_and_slope(means)
    free = -slope / weight / (beta * problem.model.lattice.n_sites)
    return {label("entropy", parameter): beta * (energy - free), label("free_energy", parameter): free}


def observables(problem: Problem, means: Means, at: Problem | None = None) -> dict[str, Any]:
    """All the `derivatives` that these means of a run's samples give.

    If the run was made `at` another point than the problem's, JAX may be tracing that point.
    """
    found: dict[str, Any] = {}
    at = at or problem
    for parameter in offered(problem) if names(means) else ():
        values = derivatives(at, parameter, for_parameter(at, parameter, means))
        found |= {name: x * defined(at, parameter) for name, x in values.items()}
    return found


def defined(problem: Problem, parameter: str) -> Any:
    """1, or NaN if the parameter is a U or a hopping that vanishes. `withheld` gives the reasons. JAX may trace it."""
    value, xp = point_of(problem).get(parameter, 1), namespace(*point_of(problem).values())
    free = (problem.model.site_interactions() == 0).all() & (parameter != "U") & (not problem.ground_state)
    return xp.where((value == 0) & xp.logical_not(free), np.nan, 1)
