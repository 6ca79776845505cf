"""The interaction expansion (CT-INT) as pure functions, for use in your own `scan` or `vmap`."""

from collections.abc import Mapping
from typing import Any

from jaxqmc.ctint import readout as _readout
from jaxqmc.ctint.parameters import prepare
from jaxqmc.ctint.sweep import init, step
from jaxqmc.models.hubbard import Hubbard, Problem

__all__ = ["init", "observables", "prepare", "step"]


def observables(model: Hubbard, means: Mapping[str, Any], *, beta: float) -> dict[str, Any]:
    """The observables from the means of `info.samples` over sweeps. Leading axes of the means are kept."""
    return _readout.observables(Problem(model, beta), means)
