"""Figures of results.

Each function returns a matplotlib `Figure`, which you can adjust, and write with `savefig`. None of them uses pyplot
or changes its state.
"""

from jaxqmc.plots.arrays import correlation, structure_factor
from jaxqmc.plots.convergence import extrapolation, warmup
from jaxqmc.plots.curves import against
from jaxqmc.plots.fits import collapse
from jaxqmc.plots.geometry import lattice
from jaxqmc.plots.spectra import spectrum

__all__ = ["against", "collapse", "correlation", "extrapolation", "lattice", "spectrum", "structure_factor", "warmup"]
