"""Trapped gases in the local density approximation, from runs of the uniform lattice."""

from jaxqmc.traps.cloud import Cloud, lda

__all__ = ["Cloud", "lda"]
