"""The exact reference values, and the comparison of estimates with exact values.

An estimate agrees if it lies within four error bars of the exact value. Since a large error bar would agree with
anything, the error has a cap too. `assert_matches` takes that cap from the error that the same test once measured,
which data/errors holds. After adding such a test, or changing its run on purpose, record its errors, in one process:

    RECORD_ERRORS=1 pytest -m "" tests/FILE.py -k NAME
"""

import json
import os
import re
from pathlib import Path

import numpy as np

from jaxqmc.models.problem import Problem

DATA = Path(__file__).parents[1] / "data"
CASES, MORE = (json.loads((DATA / name).read_text())["cases"] for name in ("exact.json", "exact_more.json"))
_DOPED_AND_CURRENTS = json.loads((DATA / "exact_doped.json").read_text())["cases"]
DOPED, CURRENTS = ([case for case in _DOPED_AND_CURRENTS if ("tau" in case) == timed] for timed in (False, True))
BY_SYMMETRY = {"density", "magnetisation", "sign", "density_profile_up", "density_profile_down"}
"""A half-filled run has these without measuring them."""
SIGMAS = 4
ROOM = 1.5
"""A cap is this many times the recorded error. A seed gives the same chain on any processor unless rounding tips a
decision. Another chain's errors differ by 10 to 30%, so record them anew after a change to the random numbers."""
WIDER_ROOM = {"entropy": 2.0, "free_energy": 2.0}
"""Their auxiliary runs have other chains on other processors, since the last digits of U enter the random stream."""
ROUNDING = 1e-9
"""The reference values have ten decimals."""


def problem_of(case, projection=40.0):
    if case["lattice"].endswith(".toml"):
        case = case | {"lattice": str(DATA / case["lattice"])}
    return Problem.from_dict(case | {"projection": None if case["beta"] else projection})


def label(case):
    return Path(case["lattice"]).stem + "{size}-U{U}-t{t_down}-beta{beta}".format(**case)


def derivative_names(result):
    return [f"d{name}/d{parameter}" for parameter, each in result.derivatives.items() for name in each]


def assert_agrees(result, exact, bounds):
    """Every observable in `bounds` lies within four errors of its exact value, and its error within the bound."""
    for name, bound in bounds.items():
        mean, error = result[name].mean, result[name].error
        assert np.all(error <= bound), f"{name}: the error {np.max(error):.2g} exceeds {bound}"
        deviation = np.abs(mean - exact[name])
        assert np.all(deviation <= SIGMAS * error + ROUNDING), f"{name}: {result[name]}, not {exact[name]}"


def caps(result, names, step=""):
    """The largest error bars that the current test accepts. `step` tells its several results apart."""
    module, test = re.fullmatch(r"tests/(.*)\.py::(.*?)(?:@\w+)? \(\w+\)", os.environ["PYTEST_CURRENT_TEST"]).groups()
    path, key = DATA / "errors" / f"{module}.json", f"{test} {step}".strip()
    table = json.loads(path.read_text()) if path.exists() else {}
    if os.environ.get("RECORD_ERRORS"):
        table[key] = {name: float(f"{np.max(result[name].error):.2g}") for name in sorted(names)}
        lines = [f"{json.dumps(name)}: {json.dumps(table[name])}" for name in sorted(table)]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    assert set(names) <= set(table.get(key, ())), f"{path} lacks errors of {key}: run it with RECORD_ERRORS=1"
    return {name: WIDER_ROOM.get(name, ROOM) * table[key][name] + ROUNDING for name in names}


def would_pass(factor, exact, bounds):
    """The names for which `factor` times the exact value would agree, with its error at the cap.

    Those whose exact value is zero are left out. An array passes only if all its entries do.
    """
    sizes = {name: np.max(np.abs(exact[name])) for name in bounds}
    return {name for name, x in sizes.items() if x > 100 * ROUNDING and abs(factor - 1) * x <= SIGMAS * bounds[name]}


def assert_resolves(exact, bounds, rough=(), unresolved=()):
    """Half the exact value would fail, and so would zero, twice the value and the wrong sign.

    For the names in `rough`, half the value may pass. Those in `unresolved` are too small for the run to tell from
    zero, so their comparison shows only that they are small.
    """
    assert would_pass(0, exact, bounds) <= set(unresolved), "zero would pass"
    assert would_pass(0.5, exact, bounds) <= {*rough, *unresolved}, "half the value would pass"


def assert_matches(result, exact, names, step="", rough=(), unresolved=()):
    """The estimates agree, with errors as small as those recorded, and wrong values would not."""
    bounds = caps(result, names, step)
    assert_agrees(result, exact, bounds)
    assert_resolves(exact, bounds, rough, unresolved)
