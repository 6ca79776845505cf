"""LCT-AUX as pure functions, for your own `scan` and `vmap`. `jaxqmc.simulate` adds warm-up and error bars."""

from typing import TYPE_CHECKING

from jaxqmc.support import lazy as _lazy

if TYPE_CHECKING:
    from jaxqmc.lctaux.api import init, observables, prepare, step, with_parameters

__all__ = ["init", "observables", "prepare", "step", "with_parameters"]

# Reading a result needs this package's settings and readout, and must not wait for JAX to load.
__getattr__, __dir__ = _lazy.exports(__name__, "api", __all__)
