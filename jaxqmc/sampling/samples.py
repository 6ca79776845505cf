"""What a sweep measures. A *sample* is one named number or array from one sweep of one chain."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

_Value = TypeVar("_Value")

Values = Any
"""A JAX array inside a sweep, and a NumPy array once it has reached the host."""

SHORT_PROJECTIONS = (0.5, 0.25)
"""A ground-state run also samples two chains with these fractions of its projection, to estimate its bias."""


class Kind(IntEnum):
    """What a sample is for."""

    PLAIN = 0
    """An equal-time estimator, its weight, or a statistic of the sampler such as an acceptance rate."""
    CONTROL = 1
    """A control variate: a scalar whose expectation is exactly zero, and which is regressed out of the others."""
    DYNAMIC = 2
    """An estimator at displaced imaginary times, or its weight."""
    FUNCTION = 3
    """The value of a user's function of the Green's function."""
    SLOPE = 4
    """An estimator of derivatives, as `jaxqmc.derivatives.slopes` describes."""
    EXCESS = 5
    """The part of a `DYNAMIC` sample that a worm chain measures in its place. It is zero in a run without one."""


class Sample(NamedTuple):
    """The key under which a sample is kept."""

    name: str
    kind: Kind = Kind.PLAIN
    row: int = 0
    """Among the slopes, 0 is the value itself, and 1, 2, ... are its slopes along each direction."""
    short_chains: bool = False
    """Whether the chains with `SHORT_PROJECTIONS` measured it. It then has a first axis with an entry for each."""

    def __str__(self) -> str:
        return self.name


def control(name: str) -> Sample:
    return Sample(name, Kind.CONTROL)


def keyed(values: Mapping[str, _Value], kind: Kind = Kind.PLAIN) -> dict[Sample, _Value]:
    """Named values as samples of one kind."""
    return {Sample(name, kind): x for name, x in values.items()}


def named(samples: Mapping[Sample, _Value], kind: Kind = Kind.PLAIN) -> dict[str, _Value]:
    """The samples of one kind by name, without those of the short-projection chains. This undoes `keyed`."""
    return {key.name: x for key, x in samples.items() if key == Sample(key.name, kind)}


def as_short_chains(samples: Mapping[Sample, _Value]) -> dict[Sample, _Value]:
    """The same samples, marked as those of the short-projection chains."""
    return {key._replace(short_chains=True): x for key, x in samples.items()}


def of_short_chains(samples: Mapping[Sample, _Value]) -> dict[Sample, _Value]:
    """The samples of the short-projection chains, under the keys that the run's own have."""
    return {key._replace(short_chains=False): x for key, x in samples.items() if key.short_chains}


class Info(NamedTuple):
    """What one sweep of one chain measured, and whether the sweep is valid.

    Attributes:
        samples: The scalars and arrays whose means over sweeps give the observables. Their keys and shapes depend on
            the problem alone, and never on the settings.
        order: The expansion order after the sweep.
        term_orders: The power of U that each entry of `terms` carries.
        terms: The scalar observables, resolved by expansion order for reweighting. With r = U′/U, the value of O at
            U′ is the mean of Σ terms[O] r^term_orders over the mean of Σ terms["weight"] r^term_orders.
        drift: The largest relative rounding error in the sweep. It is not finite if anything in the sweep was not.
        overflow: Whether the capacity was too small. The sweep is then invalid, and must be repeated with more.
    """

    samples: dict[Sample, Values]
    order: Values
    term_orders: Values
    terms: dict[str, Values]
    drift: Values
    overflow: Values
