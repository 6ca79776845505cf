"""Derivatives in U and continuous curves O(U), from the dependence of the weights on U^k."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxqmc.results import Result

if TYPE_CHECKING:
    from jaxqmc.reweighting.curves import Curve


def reweight(results: Result | Iterable[Result], name: str) -> "Curve":
    """The observable `name` as a function of U, from one run or from runs that differ in U alone."""
    from jaxqmc.reweighting.curves import Curve

    return Curve(results, name)
