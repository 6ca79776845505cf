"""Continuous-time quantum Monte Carlo of mass-imbalanced Hubbard models."""

from jaxqmc.errors import InputError
from jaxqmc.lattice import Lattice, chain, cubic, graph, honeycomb, square
from jaxqmc.model import Hubbard

__all__ = ["Hubbard", "InputError", "Lattice", "chain", "cubic", "graph", "honeycomb", "square"]
