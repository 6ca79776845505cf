"""Continuous-time quantum Monte Carlo of mass-imbalanced Hubbard models."""

from importlib import metadata as _metadata
from typing import TYPE_CHECKING

from jaxqmc import limits, operators
from jaxqmc.models.graph import graph
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.lattice import Lattice, chain, cubic, honeycomb, square
from jaxqmc.models.lattice import named as lattice
from jaxqmc.results import Result, extrapolate, load, merge, table
from jaxqmc.reweighting import reweight
from jaxqmc.run_warnings import RunWarning
from jaxqmc.runs import Interrupted, RunError, resume, simulate
from jaxqmc.spectra import spectrum
from jaxqmc.statistics import Estimate
from jaxqmc.studies import scan, search
from jaxqmc.support import lazy as _lazy
from jaxqmc.support.errors import InputError
from jaxqmc.traps import Cloud, lda

if TYPE_CHECKING:
    from jaxqmc.functional import analyse, expectation

__all__ = [
    "Cloud",
    "Estimate",
    "Hubbard",
    "InputError",
    "Interrupted",
    "Lattice",
    "Result",
    "RunError",
    "RunWarning",
    "analyse",
    "chain",
    "cubic",
    "expectation",
    "extrapolate",
    "graph",
    "honeycomb",
    "lattice",
    "lda",
    "limits",
    "load",
    "merge",
    "operators",
    "resume",
    "reweight",
    "scan",
    "search",
    "simulate",
    "spectrum",
    "square",
    "table",
]

__version__ = _metadata.version("jaxqmc")

# Reading a result must not wait for JAX to load.
__getattr__, __dir__ = _lazy.exports(__name__, "functional", ["analyse", "expectation"])
