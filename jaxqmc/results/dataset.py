"""The estimates of a run as an xarray `Dataset`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqmc.derivatives.labels import split
from jaxqmc.dynamics import matsubara
from jaxqmc.models.hubbard import translation_invariant
from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import described
from jaxqmc.record import Run, Summary
from jaxqmc.results import formatting
from jaxqmc.statistics.analysis import HISTOGRAM
from jaxqmc.support import extras

if TYPE_CHECKING:
    import xarray

Coordinates = dict[str, tuple[tuple[str, ...], Any]]
"""The axes and the values of each coordinate. One whose only axis has its own name makes that axis."""


def dataset(run: Run, summary: Summary) -> "xarray.Dataset":
    """What `Result.to_xarray` returns."""
    estimates = {name: x for name, x in summary.estimates.items() if not split(name)}
    variables: Coordinates = {}
    coordinates: Coordinates = {}

    def free(name: str) -> str:
        """A user's observable may have the name of a coordinate, which then gets an underscore."""
        return free(f"{name}_") if name in estimates else name

    for name, x in estimates.items():
        shape = np.shape(x.mean)
        own = _numbered(name, shape) if name in run.functions else _coordinates(run.problem, name, shape)
        own = {free(title): (tuple(map(free, axes)), values) for title, (axes, values) in own.items()}
        axes = tuple(title for title in own if own[title][0] == (title,))
        variables |= {name: (axes, np.array(x.mean)), f"{name}_error": (axes, np.array(x.error))}
        coordinates |= own
    facts = formatting.parameters(run) | {"temperature": formatting.temperature(run.problem.beta)}
    facts |= {"seed": str(facts["seed"]), "warnings": " | ".join(x.message for x in summary.warnings)}
    attributes = {name: x for name, x in facts.items() if x is not None}
    return extras.require("xarray", "tables").Dataset(variables, coordinates, attributes)


def _coordinates(problem: Problem, name: str, shape: tuple[int, ...]) -> Coordinates:
    """The coordinates of a built-in observable, with its axes in their order."""
    if name == HISTOGRAM:
        return _axes(order=np.arange(shape[0]))
    if name in matsubara.NAMES:
        omega = _axes(omega=matsubara.frequencies(problem.time))
        if not translation_invariant(problem.model):
            return omega | _site_pairs(problem)
        return omega | _orbitals(problem) | _of_kind(problem, "single-particle momentum")
    kinds = filter(None, described(problem, name).axes.split(", "))
    return {title: x for kind in kinds for title, x in _of_kind(problem, kind).items()}


def _of_kind(problem: Problem, kind: str) -> Coordinates:
    """The coordinates for one of the words in `Observable.axes`."""
    lattice = problem.model.lattice
    if kind == "time":
        return _axes(tau=problem.tau)
    if kind == "m":
        return _axes(m=np.linspace(-0.5, 0.5, 2 * lattice.n_sites + 1))
    if kind == "site":
        sites = _axes(site=np.arange(lattice.n_sites))
        return _with_cartesian(sites, "", lattice.positions) if lattice.has_cell else sites
    if not lattice.has_cell:
        return _site_pairs(problem)
    if kind == "displacement":
        return _with_cartesian(_orbitals(problem) | _by_direction("R", lattice.steps), "d", lattice.displacements())
    single = kind == "single-particle momentum"
    letter = "k" if single else "q"
    return _with_cartesian(_by_direction(letter, lattice.fractions(single)), letter, lattice.momenta(single))


def _axes(**values: Any) -> Coordinates:
    return {name: ((name,), x) for name, x in values.items()}


def _by_direction(letter: str, values: list[Any]) -> Coordinates:
    return _axes(**{f"{letter}{number}": x for number, x in enumerate(values, 1)})


def _numbered(name: str, shape: tuple[int, ...]) -> Coordinates:
    return _by_direction(f"{name}_axis", [np.arange(length) for length in shape])


def _site_pairs(problem: Problem) -> Coordinates:
    sites = np.arange(problem.model.lattice.n_sites)
    return _axes(i=sites, j=sites)


def _orbitals(problem: Problem) -> Coordinates:
    cell = problem.model.lattice.cell
    names = [site.name for site in cell.sites] if cell else []
    return _axes(orbital_i=names, orbital_j=names) if len(names) > 1 else {}


def _with_cartesian(axes: Coordinates, prefix: str, vectors: Any) -> Coordinates:
    """The `axes`, and the components of a vector that has a value at each of their points."""
    components = zip("xyz", np.moveaxis(vectors, -1, 0), strict=False)
    return axes | {prefix + letter: (tuple(axes), x) for letter, x in components}
