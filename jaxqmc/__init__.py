"""Continuous-time quantum Monte Carlo of mass-imbalanced Hubbard models."""

from jaxqmc import limits
from jaxqmc.errors import InputError
from jaxqmc.lattice import Lattice, chain, cubic, graph, honeycomb, square
from jaxqmc.model import Hubbard
from jaxqmc.reweighting import reweight
from jaxqmc.runs import Interrupted, Result, RunError, load, merge, resume, simulate
from jaxqmc.statistics import Estimate
from jaxqmc.studies import scan

__all__ = [
    "Estimate",
    "Hubbard",
    "InputError",
    "Interrupted",
    "Lattice",
    "Result",
    "RunError",
    "chain",
    "cubic",
    "graph",
    "honeycomb",
    "limits",
    "load",
    "merge",
    "resume",
    "reweight",
    "scan",
    "simulate",
    "square",
]
