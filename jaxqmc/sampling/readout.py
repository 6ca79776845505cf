"""What turns a sampler's samples into observables. It needs no JAX, so reading a result does not either."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxqmc.models.hubbard import Problem

Means = Mapping[str, NDArray[Any]]
"""The means of the samples over sweeps, by name. Leading axes, such as those of a jackknife, are kept."""


def ratio(means: Means, name: str, weight: str) -> Any:
    """The mean of a sample over that of a scalar one."""
    return (np.asarray(means[name]).T / np.asarray(means[weight]).T).T


class Readout(Protocol):
    """A module with these functions."""

    def observables(self, problem: Problem, means: Means) -> dict[str, Any]:
        """The observables by name."""

    def withheld(self, problem: Problem) -> dict[str, str]:
        """The observables that this method cannot give for this problem, each with the reason."""

    def checks(self, problem: Problem, means: Means) -> dict[str, Any]:
        """Scalars that vanish in a sound run, each under the warning to give if it is significantly off."""
