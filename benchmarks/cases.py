"""The models on which speed is measured."""

import jaxqmc
from jaxqmc.models.problem import Problem

CASES = {
    "a": Problem(jaxqmc.Hubbard(jaxqmc.chain(32), U=8), beta=4),
    "b": Problem(jaxqmc.Hubbard(jaxqmc.square(4), U=4), beta=4),
    "c": Problem(jaxqmc.Hubbard(jaxqmc.square(8), U=4), beta=7),
    "d": Problem(jaxqmc.Hubbard(jaxqmc.honeycomb(6), U=3.8), projection=40),
    "e": Problem(jaxqmc.Hubbard(jaxqmc.square(8), U=4, t_down=0.15), beta=7),
    "f": Problem(jaxqmc.Hubbard(jaxqmc.honeycomb(6), U=1.5, t_down=0.15), projection=40),
}
"""These are half filled."""

DOPED = {
    "g": Problem(jaxqmc.Hubbard(jaxqmc.square(4), U=8, mu=-2), beta=2),
    "h": Problem(jaxqmc.Hubbard(jaxqmc.square(6), U=8, mu=-2), beta=2),
}
"""These have a sign problem, and are compared on other observables."""
