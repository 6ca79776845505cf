"""The exact reference values, as problems."""

import json
from pathlib import Path

import numpy as np

from jaxqmc.models.hubbard import Problem

DATA = Path(__file__).parents[1] / "data"
CASES, MORE = (json.loads((DATA / name).read_text())["cases"] for name in ("exact.json", "exact_more.json"))


def problem_of(case, projection=40.0):
    if case["lattice"].endswith(".toml"):
        case = case | {"lattice": str(DATA / case["lattice"])}
    return Problem.from_dict(case | {"projection": None if case["beta"] else projection})


def label(case):
    return Path(case["lattice"]).stem + "{size}-U{U}-t{t_down}-beta{beta}".format(**case)


def assert_agrees(result, exact, bounds):
    """Every observable in `bounds` lies within four errors of its exact value, and its error within the bound."""
    for name, bound in bounds.items():
        mean, error = result[name].mean, result[name].error
        assert np.all(error <= bound), f"{name}: the error {np.max(error):.2g} exceeds {bound}"
        # The reference values have ten decimals.
        assert np.all(np.abs(mean - exact[name]) <= 4 * error + 1e-9), f"{name}: {result[name]}, not {exact[name]}"
