"""Figures of results. Each function returns a matplotlib `Figure`, and leaves pyplot's state alone."""

from jaxqmc.plots.curves import against
from jaxqmc.plots.fits import collapse
from jaxqmc.plots.history import warmup

__all__ = ["against", "collapse", "warmup"]
