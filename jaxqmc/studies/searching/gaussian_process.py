"""A smooth curve through noisy values and slopes, with errors that include what lies between the points.

It is a Gaussian process with a Gaussian kernel, averaged over the kernel's height and width by their evidence.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxqmc.support.arrays import Floats

_HEIGHTS = np.geomspace(0.3, 10, 6)
"""The fit averages over these amplitudes of the kernel, in units of the spread of the data."""
_WIDTHS = np.geomspace(0.1, 2.5, 9)
"""The fit averages over these correlation lengths of the kernel, in units of the range of x."""
_FLOORS = np.array([1e-6, 1e-4])
"""A value and a slope have at least these errors, relative to the spread. Exact data would make the kernel singular."""


class Observation(NamedTuple):
    x: float
    order: int
    """0 for a value, and 1 for a slope."""
    mean: float
    error: float


class GaussianProcess:
    def __init__(self, data: list[Observation], span: float) -> None:
        """`span` is the length of the range in which the data lie."""
        self._x, orders, means, errors = np.transpose(data)
        self._orders, self._span = orders.astype(int), span
        values, per_span = self._orders == 0, span**orders
        self._level = float(means[values].mean())
        centred = (means - values * self._level) * per_span
        spread = max(np.ptp(means[values]), np.max(np.abs(centred) / 2 - errors * per_span), errors[values].min(), 1e-9)
        noise = np.diag(np.maximum(errors * per_span, spread * _FLOORS[self._orders]) ** 2)
        self._heights, self._widths = (x.reshape(-1, 1, 1) for x in np.meshgrid(spread * _HEIGHTS, _WIDTHS))
        self._factors = np.linalg.cholesky(self._kernel(self._x, self._orders) + noise)
        self._white = self._whitened(centred[None, :, None])[..., 0]
        evidence = -np.sum(self._white**2 / 2 + np.log(np.diagonal(self._factors, 0, 1, 2)), axis=1)
        self._weights = special.softmax(evidence)
        self._noise = self._x[values], errors[values]

    def _whitened(self, columns: Floats) -> Floats:
        # For exact data the factors are nearly singular, and the rounding of their inverses would swamp the errors.
        return np.asarray(np.linalg.solve(self._factors, columns), dtype=np.float64)

    def _kernel(self, x: Floats, orders: ArrayLike) -> Floats:
        """(kernels, data, x): the covariances of the data with values or slopes at `x`."""
        distance = np.subtract.outer(self._x, x) / (self._span * self._widths)
        ours, theirs = self._orders[:, None], np.asarray(orders)
        hermite = np.choose(ours + theirs, [1, distance, distance**2 - 1]) / self._widths ** (ours + theirs)
        return np.asarray(self._heights**2 * (-1) ** ours * hermite * np.exp(-(distance**2) / 2))

    def __call__(self, x: ArrayLike, order: int = 0) -> tuple[Floats, Floats]:
        """The value or the slope, and its error, in the shape of `x`."""
        kernel = self._whitened(self._kernel(np.ravel(x), order))
        means = np.einsum("kd,kdx->kx", self._white, kernel)
        variances = np.maximum((self._heights / self._widths**order)[:, 0] ** 2 - np.sum(kernel**2, axis=1), 0)
        mean = self._weights @ means
        error = np.sqrt(self._weights @ (variances + (means - mean) ** 2))
        scale, shape = self._span**order, np.shape(x)
        return (mean / scale + self._level * (not order)).reshape(shape), (error / scale).reshape(shape)

    def nearest_error(self, x: float) -> float:
        """The error of the measured value that lies nearest to `x`."""
        places, errors = self._noise
        return float(errors[np.abs(places - x).argmin()])
