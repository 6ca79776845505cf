"""From the sweeps of Markov chains to estimates with error bars. NumPy only."""

from jaxqmc.statistics.estimate import Estimate

__all__ = ["Estimate"]
