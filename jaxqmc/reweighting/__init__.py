"""Derivatives in U and continuous curves O(U), from the dependence of the weights on U^k."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxqmc.results import Result

if TYPE_CHECKING:
    from jaxqmc.reweighting.curves import Curve


def reweight(results: Result | Iterable[Result], name: str) -> "Curve":
    """Make an observable a continuous function of U, by reweighting runs in the expansion order.

    The weight of a configuration of order k is proportional to U^k. One run therefore gives the observable and its
    derivative near its own U, and several runs are joined by the multi-histogram method.

    Args:
        results: One Monte Carlo run, or several that differ in U alone and share its sign.
        name: A scalar observable, such as "energy", "double_occupancy", "m2" or "binder".

    Returns:
        A `Curve`. Its `estimate` and `derivative` give values with errors, `ranges` says where it is known, and
        `crossing` finds where it meets another curve.

    Raises:
        InputError: If the observable cannot be reweighted, if the runs differ in more than U or repeat a random
            stream, or if they are too short.

    Example:
        >>> import jaxqmc
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
        >>> result = jaxqmc.simulate(model, beta=2.0, sweeps=200, workers=1, chains=1)
        >>> curve = jaxqmc.reweight(result, "double_occupancy")
        >>> exact = jaxqmc.simulate(jaxqmc.Hubbard(jaxqmc.chain(4), U=2.1, t_down=0.5), beta=2.0, method="exact")
        >>> print(abs(curve.estimate(2.1).mean - exact["double_occupancy"].mean) < 0.02)
        True
        >>> print(curve.derivative(2.0).mean < 0)
        True
    """
    from jaxqmc.reweighting.curves import Curve

    return Curve(results, name)
