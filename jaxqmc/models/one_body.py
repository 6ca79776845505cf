"""A Hermitian one-body operator O = Σ c†_iσ M[σ, i, σ′, j] c_jσ′, checked and held as a sparse matrix."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxqmc.support.errors import InputError, concrete

_DIGITS = 12
"""Entries are rounded to so many digits of the largest, so that a matrix is the same on every processor."""
_HERMITIAN = 1e-6
"""A matrix may differ from its adjoint by this share of its largest entry, as it may have been in single precision."""
_EXTREME = 1e50
"""The largest entry must lie between this and its inverse, so that the variance of O² stays within range."""


@dataclass(frozen=True, eq=False)
class OneBody:
    """The operator. Methods work with its `centred` form, so that their accuracy does not depend on its units."""

    entries: sparse.coo_array
    """M as a complex matrix of the order 2N, with the sites of ↑ first."""

    @classmethod
    def checked(cls, name: str, value: Any, n_sites: int) -> "OneBody":
        """The operator with the user's matrix `value`. Its `name` is for the messages."""
        label, shape = f"the operator {name}", (2, n_sites, 2, n_sites)
        value = value.matrix() if isinstance(value, OneBody) else concrete(label, value)
        try:
            matrix = np.asarray(value)
        except ValueError:
            matrix = np.array(None)
        if matrix.dtype.kind not in "biufc":
            raise InputError(f"{label} must be an array of numbers with the shape {shape}, not {value!r:.60}")
        if matrix.shape != shape:
            raise InputError(f"{label} must have the shape {shape}, for spin, site, spin and site, not {matrix.shape}")
        matrix = matrix.reshape(2 * n_sites, -1).astype(complex)
        if not np.isfinite(matrix).all():
            raise InputError(f"{label} has entries that are not finite")
        if not 1 / _EXTREME < (largest := np.abs(matrix).max() or 1.0) < _EXTREME:
            raise InputError(f"the largest entry of {label} is {largest:g}: give it in other units")
        if (mismatch := np.abs(matrix - matrix.conj().T)).max() > _HERMITIAN * largest:
            spin, i, other, j = np.unravel_index(mismatch.argmax(), shape)
            raise InputError(
                f"{label} is not Hermitian: its entry [{spin}, {i}, {other}, {j}] is not the complex conjugate of "
                f"[{other}, {j}, {spin}, {i}]. For an operator A, give A + A† and i(A − A†) a name each"
            )
        decimals = _DIGITS - math.floor(math.log10(largest) + 0.05)
        return cls(sparse.coo_array(((matrix + matrix.conj().T) / 2).round(decimals) + 0.0))

    @property
    def n_sites(self) -> int:
        return int(self.entries.shape[0]) // 2

    def matrix(self) -> NDArray[np.complex128]:
        """M, with the shape (2, N, 2, N)."""
        return np.asarray(self.entries.toarray()).reshape(2, self.n_sites, 2, -1)

    @cached_property
    def constant(self) -> float:
        """The mean of O at infinite temperature, tr M/2."""
        return float(self.entries.trace().real / 2)

    @cached_property
    def scale(self) -> float:
        """The size of O's fluctuations at infinite temperature, up to a factor of 2. It is 1 if O vanishes."""
        return float(np.linalg.norm(self.entries.data)) or 1.0

    def centred(self) -> NDArray[np.complex128]:
        """The matrix of (O − `constant`)/`scale`, as the coefficients of c†_iσ c_jσ′ − ½ δ_ij δ_σσ′."""
        return self.matrix() / self.scale

    def to_list(self) -> list[list[float]]:
        """The entries that are not zero as JSON values, each as [σ, i, σ′, j, real part, imaginary part]."""
        n, (rows, columns) = self.n_sites, self.entries.coords
        entries = zip(rows.tolist(), columns.tolist(), self.entries.data.tolist(), strict=True)
        return [[*divmod(row, n), *divmod(column, n), x.real, x.imag] for row, column, x in entries]

    @classmethod
    def from_list(cls, entries: list[list[float]], n_sites: int) -> "OneBody":
        """The operator that `to_list` gave as these `entries`."""
        table = np.array(entries, float).reshape(len(entries), 6)
        rows, columns = (n_sites * table[:, [0, 2]] + table[:, [1, 3]]).astype(int).T
        return cls(sparse.coo_array((table[:, 4] + 1j * table[:, 5], (rows, columns)), shape=(2 * n_sites,) * 2))
