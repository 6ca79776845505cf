"""`Result`, and how results are joined and presented. Nothing here imports JAX or starts a process."""

from jaxqmc.results.extrapolation import extrapolate
from jaxqmc.results.merging import merge
from jaxqmc.results.result import Result, load
from jaxqmc.results.tables import table

__all__ = ["Result", "extrapolate", "load", "merge", "table"]
