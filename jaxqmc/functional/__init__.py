"""Simulations inside JAX's transformations, without the driver.

`expectation` makes a whole simulation one pure function. `chains` samples, `estimates` forms the means and their
errors, and `gradients` tells JAX how to differentiate them. `exact` puts the exact solver behind the same call.
`analysis` serves users who write their own loop.
"""

from jaxqmc.functional.analysis import analyse
from jaxqmc.functional.api import expectation

__all__ = ["analyse", "expectation"]
