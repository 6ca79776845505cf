"""How the means of a sampler's samples become observables. This needs no JAX, so reading a result needs none."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from jaxqmc.models.problem import Problem
from jaxqmc.sampling.samples import Sample, Values
from jaxqmc.support.arrays import namespace

Means = Mapping[Sample, Values]
"""The means of the samples over sweeps. Leading axes, such as those of a jackknife, are kept."""


def ratio(mean: Values, weight: Values) -> Any:
    """The mean of a scalar or array sample over that of a scalar weight, which has the same leading axes."""
    xp = namespace(mean, weight)
    return (xp.asarray(mean).T / xp.asarray(weight).T).T


@dataclass(frozen=True)
class Readout:
    """What the analysis needs to know about one sampler."""

    observables: Callable[[Problem, Means], dict[str, Any]]
    """Gives the observables by name."""
    withheld: Callable[[Problem], dict[str, str]]
    """Gives the observables that the sampler cannot measure for this problem, each with the reason."""
    controls: tuple[Sample, ...] = ()
    """The control variates, the most useful first. A short run has too few blocks to use them all."""
    checks: Callable[[Problem, Means], dict[str, Any]] = lambda problem, means: {}
    """Gives scalars that vanish in a healthy run, each under the message to show if it is significantly off zero."""
    autocorrelation_from: Callable[[Problem], dict[str, tuple[str, ...]]] = lambda problem: {}
    """Names, for an array, the scalars whose autocorrelation bounds its own. Other arrays take that of the slowest."""
    indicators: Callable[[Means], dict[str, Any]] = lambda means: {}
    """Gives scalars that serve to judge the run, and are not reported."""
    unseen: Callable[[Problem, float], dict[str, Any]] = lambda problem, sweeps: {}
    """Gives the part of an error bar that comes from events too rare to be seen in so many sweeps.

    The variance of these observables must be finite, since their tails are not tested.
    """
    bounded: tuple[str, ...] = ()
    """Further observables whose variance is finite, though the tail index of a run's samples may suggest otherwise."""
    frozen: Callable[[Problem, Means, float], Any] | None = None
    """Says whether some sites keep their state, given the means over each half of each chain and its length."""
    judges_withheld: bool = True
    """Whether the withheld observables still count in the autocorrelation time and in the warnings."""
    recent_with: Sample | None = None
    """A sample that older runs lack. A run that has it fits its controls to pieces of blocks, and its correlation
    ratios take the autocorrelation of their peaks.
    """

    def judged(self, problem: Problem, withheld: Container[str], means: Means) -> dict[str, Any]:
        """The `observables` that the analysis looks at."""
        values = self.observables(problem, means)
        return {name: x for name, x in values.items() if self.judges_withheld or name not in withheld}
