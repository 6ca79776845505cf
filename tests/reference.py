"""The exact reference values, as problems."""

import json
from pathlib import Path

from jaxqmc.model import Problem

CASES = json.loads((Path(__file__).parent / "data" / "exact.json").read_text())["cases"]


def problem_of(case, projection=40.0):
    return Problem.from_dict(case | {"projection": None if case["beta"] else projection})


def label(case):
    return "{lattice}{size}-U{U}-t{t_down}-beta{beta}".format(**case)
