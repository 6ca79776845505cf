"""When the average sign is too small to divide by."""

from jaxqmc.statistics.estimate import Estimate
from jaxqmc.support.arrays import Numbers

SIGMAS = 6.0
"""The average sign must be so many errors above zero. The error bar of a ratio does not hold with a noisier one."""
UNAFFECTED = ("sign", "acceptance_turn", "expansion_order", "order_histogram")
"""These observables describe the chain, and are not divided by the sign."""


def is_lost(mean: Numbers, error: Numbers) -> Numbers:
    """Whether an average sign is not clearly above zero. JAX may trace it."""
    return mean <= SIGMAS * error


def advice(sign: Estimate) -> str:
    """What a user can do about a sign that `is_lost`."""
    factor = (2 * SIGMAS * sign.error / max(sign.mean, sign.error)) ** 2
    longer = f"about {factor:.0f}" if sign.mean > 2 * sign.error else f"at least {factor:.0f}"
    return (
        f"The average sign is {sign}, which is not clearly above zero, so the results are withheld. Run {longer} times "
        "as long. The sign grows exponentially with a higher temperature, fewer sites, a weaker U or a smaller hopping."
    )
