"""One observable, measured at several sizes and values of a control parameter."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxqmc.support.arrays import Floats
from jaxqmc.support.errors import InputError, concrete

Mask = NDArray[np.bool_]


class Data:
    """One observable y with its error, at several sizes L and values of a control parameter x.

    The points may come in any order, and each size may have its own values of x.

    Args:
        size: The linear size L of each point. There must be at least two different ones.
        x: The control parameter of each point, such as U or the temperature.
        y: The observable at each point.
        error: The standard error of each y, which must be positive.
        name: The name of the observable. Those of a joint fit must differ.
        x_name: The name of the control parameter, for messages and figures.
        dimensionless: Whether a fit holds the exponent at zero, as it should for a Binder ratio.
        replicas: Resampled values of y, of shape (n, points), which the bootstrap uses in place of Gaussian noise. In
            a joint fit, row i of every observable must come from the same resampling.
        warnings: Warnings about the points, which a fit passes on.
        bias: Each point's estimated difference from its true value, or NaN where that is unknown. A fit warns if the
            biases together move a parameter, but does not subtract them.

    Attributes:
        size, x, y, error, name, x_name, dimensionless, replicas, warnings, bias: The arguments. The arrays are
            read-only copies in float64.

    Raises:
        InputError: If the arrays differ in length, a value is not finite, a size or an error is not positive, or all
            points have one size.

    Example:
        >>> from jaxqmc import scaling
        >>> scaling.Data([8, 8, 16, 16], [1.9, 2.1, 1.9, 2.1], [2.4, 1.6, 2.7, 1.3], [0.01] * 4, name="binder")
        Data(binder against x, 4 points, L = 8, 16)
    """

    def __init__(
        self,
        size: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        error: ArrayLike,
        *,
        name: str = "y",
        x_name: str = "x",
        dimensionless: bool = False,
        replicas: ArrayLike | None = None,
        warnings: Sequence[str] = (),
        bias: ArrayLike | None = None,
    ) -> None:
        self.size = _array("size", size, 1)
        self.x = _array("x", x, 1)
        self.y = _array("y", y, 1)
        self.error = _array("error", error, 1)
        self.name, self.x_name = str(name), str(x_name)
        self.dimensionless = bool(dimensionless)
        self.warnings = tuple(warnings)
        columns = (self.size, self.x, self.y, self.error)
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(str(len(column)) for column in columns)
            raise InputError(f"size, x, y and error must have one length, not {lengths}")
        check_points(np.column_stack(columns), [f"point {i}" for i in range(len(self))])
        self.bias = _array("bias", np.full(len(self), np.nan) if bias is None else bias, 1)
        if len(self.bias) != len(self) or np.isinf(self.bias).any():
            raise InputError(f"bias must hold a finite number or NaN for each of the {len(self)} points")
        self.replicas = None if replicas is None else _array("replicas", replicas, 2)
        if self.replicas is not None:
            if self.replicas.shape[1] != len(self) or len(self.replicas) < 2:
                raise InputError(f"replicas must have shape (n ≥ 2, {len(self)}), not {self.replicas.shape}")
            if not np.isfinite(self.replicas).all():
                raise InputError(f"the replicas of {self.name} must be finite")

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{size:g}" for size in np.unique(self.size))
        return f"Data({self.name} against {self.x_name}, {len(self)} points, L = {sizes})"


def check_points(rows: Floats, places: Sequence[str]) -> None:
    """Refuse rows (L, x, y, error) that cannot be fitted; `places` says where each came from."""
    if not len(rows):
        raise InputError("there are no points")
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        label = ("the size", "x", "y", "the error")[column]
        value = "NaN" if np.isnan(rows[row, column]) else "infinite"
        raise InputError(f"{places[row]}: {label} is {value}; correct or remove this point")
    for column, label in ((0, "size"), (3, "error")):
        for row in np.flatnonzero(rows[:, column] <= 0)[:1]:
            raise InputError(f"{places[row]}: the {label} must be positive, not {rows[row, column]:g}")
    if np.ptp(rows[:, 0]) == 0:
        raise InputError(
            f"{places[0]} and all that follow have the single size L = {rows[0, 0]:g}: "
            "finite-size scaling needs at least two sizes"
        )


def standard_noise(data: Data, count: int, rng: np.random.Generator) -> Floats:
    """(count, points) fluctuations of y in units of its error: from the replicas, or else Gaussian."""
    if data.replicas is None:
        return rng.standard_normal((count, len(data)))
    return (data.replicas - data.replicas.mean(axis=0))[:count] / data.error


def _array(name: str, values: ArrayLike, dimensions: int) -> Floats:
    concrete(name, values, "A fit's `loss` can be differentiated in its parameters")
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must have {dimensions} dimension(s), not shape {array.shape}")
    array.setflags(write=False)
    return array
