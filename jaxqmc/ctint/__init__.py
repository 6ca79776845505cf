"""The interaction expansion (CT-INT) as pure functions, for use in your own `scan` or `vmap`."""

from jaxqmc.ctint.measurement import observables
from jaxqmc.ctint.parameters import prepare
from jaxqmc.ctint.sweep import init, step

__all__ = ["init", "observables", "prepare", "step"]
