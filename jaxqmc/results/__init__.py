"""The record of a run, its estimates and its file. Nothing here imports JAX or starts a process."""

from jaxqmc.results.extrapolation import extrapolate
from jaxqmc.results.merging import merge
from jaxqmc.results.result import Result, load

__all__ = ["Result", "extrapolate", "load", "merge"]
