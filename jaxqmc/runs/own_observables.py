"""Checking the observables that a user adds to a run: functions of the Green's function, and one-body operators."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.one_body import OneBody
from jaxqmc.models.problem import Problem
from jaxqmc.observables import one_body
from jaxqmc.observables.catalogue import CATALOGUE, describe
from jaxqmc.results.formatting import PARAMETERS, TERMS
from jaxqmc.statistics.accumulator import ORDER
from jaxqmc.statistics.analysis import HISTOGRAM
from jaxqmc.support import files
from jaxqmc.support.errors import InputError

_TAKEN = {ORDER, HISTOGRAM, "warmup", "weight", *PARAMETERS, "method", "seed", "sweeps"}
"""Names that a user's observable may not have, since results and their tables use them."""
_COLUMNS = ("cell", "target_density", "temperature", "options", "warnings")
"""Further columns of tables. Released programs may have functions with these names, but no operators."""


def functions(_: str, given: Any) -> dict[str, Any]:
    """The option `functions`, checked."""
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise InputError(f"functions must be a dictionary of functions by name, not {given!r}")
    for name in given:
        if _is_taken(_identifier("a function", name)):
            raise InputError(f"the name {name!r} is taken: give the function another")
    return dict(given)


def operators(_: str, given: Any) -> dict[str, Any]:
    """The option `operators`, checked as far as it can be without the model."""
    if not isinstance(given, Mapping):
        raise InputError(f"operators must be a dictionary of matrices by name, not {given!r:.60}")
    return {_identifier("an operator", name): value for name, value in given.items()}


def with_operators(problem: Problem, given: Mapping[str, Any], function_names: Iterable[str]) -> Problem:
    """The problem with these operators. None of their observables may have the name of another."""
    taken = {name for name, x in CATALOGUE.items() if problem.currents or not x.currents} | {*function_names, *_COLUMNS}
    taken |= problem.to_dict().keys() & {*TERMS}
    for name in given:
        for entry in one_body.entries(name, problem.dynamics):
            if entry.name in taken or _is_taken(entry.name):
                raise InputError(f"the name {entry.name!r} is taken: give the operator {name} another")
            taken.add(entry.name)
    n = problem.model.lattice.n_sites
    found = {name: OneBody.checked(name, _matrix(given[name], problem.model), n) for name in sorted(given)}
    return replace(problem, operators=found)


def _identifier(what: str, name: object) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"the name of {what} must be like that of a Python variable, not {name!r}")
    return name


def _is_taken(name: str) -> bool:
    generated = re.search(r"^(control|matsubara_green|self_energy)_|_error$", name)
    return name in _TAKEN or describe(name).reserved or bool(generated)


def _matrix(value: Any, model: Hubbard) -> Any:
    """The array that is given as itself, as a function of the model, or as the name of a file."""
    if not isinstance(value, str | os.PathLike):
        return value(model) if callable(value) else value

    def parse(file: BinaryIO) -> Any:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except Exception as error:  # NumPy hands the header to Python's parser, which has many kinds of error.
            raise InputError(f"{value} does not hold an array as numpy.save writes it: {error}") from None

    return files.read(files.as_path(value), parse)
