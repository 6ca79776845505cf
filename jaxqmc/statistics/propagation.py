"""The error of a function of several estimates."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Arrays, Floats

_DRAWS = 1000
"""The function is evaluated at so many random points. There are always fewer blocks."""


def propagate(
    function: Callable[[Mapping[str, Any]], Floats],
    inputs: Mapping[str, Estimate],
    deviations: Arrays,
    unexplained: Arrays,
) -> Estimate:
    """The function at the means of the `inputs`, with its root-mean-square change within their errors.

    Args:
        function: It takes a value for each of the inputs.
        inputs: The estimates by name.
        deviations: For the inputs whose correlations are known, an array (blocks, ...). The product of two of those,
            summed over the blocks, is their covariance.
        unexplained: For each of those inputs, a further error that is independent of all others.

    Returns:
        The estimate. Each entry of an input without `deviations` adds to the error linearly, which holds for any
        correlation. The error is infinite where the function is not finite within the errors.
    """
    means = {name: x.mean for name, x in inputs.items()}
    with np.errstate(all="ignore"):
        centre = function(means)
        error = np.zeros_like(centre)
        if deviations:
            squares = ((function(means | x) - centre) ** 2 for x in _draws(means, deviations, unexplained))
            error = np.sqrt(sum(squares) / _DRAWS)
        for name in (name for name in inputs if name not in deviations):
            for step in _steps(inputs[name].error):
                changes = (np.abs(function(means | {name: means[name] + x}) - centre) for x in (step, -step))
                error = error + np.maximum(*changes)
    return Estimate(centre, np.where(np.isnan(error), np.inf, error))


def _draws(means: Arrays, deviations: Arrays, unexplained: Arrays) -> Iterator[Arrays]:
    """Normal draws around the means. The blocks' weights are orthonormal, so a linear function gets its exact error."""
    generator, blocks = np.random.default_rng(0), len(next(iter(deviations.values())))
    weights = np.linalg.qr(generator.standard_normal((_DRAWS, blocks)))[0] * np.sqrt(_DRAWS)
    for row in weights:
        own = {name: x * generator.standard_normal(np.shape(x)) for name, x in unexplained.items()}
        yield {name: means[name] + np.tensordot(row, x, 1) + own[name] for name, x in deviations.items()}


def _steps(error: Any) -> Iterator[Floats]:
    """For each entry that has an error, the change of that entry alone by its error."""
    for index in np.flatnonzero(error):
        step = np.zeros(np.size(error))
        step[index] = np.ravel(error)[index]
        yield step.reshape(np.shape(error))
