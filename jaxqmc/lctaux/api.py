"""LCT-AUX as pure functions, for your own `scan` and `vmap`. `jaxqmc.simulate` wraps them with warm-up and errors."""

from collections.abc import Mapping
from typing import Any

from jaxqmc.derivatives import slopes as _slopes
from jaxqmc.derivatives.labels import observable_of as _observable_of
from jaxqmc.lctaux import readout as _readout
from jaxqmc.lctaux.method import METHOD as _METHOD
from jaxqmc.lctaux.sweep import init, step
from jaxqmc.lctaux.types import Params
from jaxqmc.models.hubbard import Hubbard, Problem
from jaxqmc.sampling.contract import Functions

__all__ = ["init", "observables", "prepare", "step"]


def prepare(
    model: Hubbard,
    *,
    beta: float | None = None,
    projection: float | None = None,
    functions: Functions | None = None,
    **options: Any,
) -> Params:
    """The parameters for `init` and `step`, as a pytree. The options are those of `jaxqmc.simulate`."""
    problem = Problem(model, beta, projection)
    return _METHOD.prepare(problem, _METHOD.settings(problem, options) | {"companions": False}, functions or {})


def observables(
    model: Hubbard, means: Mapping[str, Any], *, beta: float | None = None, projection: float | None = None
) -> dict[str, Any]:
    """The observables, from the means of `info.samples` over sweeps."""
    problem = Problem(model, beta, projection)
    withheld = _readout.withheld(problem)
    values = _slopes.observables(problem, means) | _readout.observables(problem, means)
    return {name: value for name, value in values.items() if _observable_of(name) not in withheld}
