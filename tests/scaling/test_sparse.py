"""Few and noisy points, whose noise a flexible scaling function could follow."""

import numpy as np
import pytest

from jaxqmc.scaling import Data, fit


def ratios(sizes, noise, index):
    """Set `index` of a stream of Binder ratios that cross at 1.455 with ν = 0.84."""
    size, x = (grid.ravel() for grid in np.meshgrid(sizes, np.linspace(1.35, 1.6, 6)))
    exact, error = 1.66 - 0.7 * np.tanh(0.2 * size ** (1 / 0.84) * (x - 1.455)), noise * size**2
    y = np.random.default_rng(0).normal(exact, error, (index + 1, len(x)))[index]
    return Data(size, x, y, error, dimensionless=True)


@pytest.mark.parametrize(
    ("sizes", "noise", "index"),
    [
        pytest.param((9, 12), 0.0002, 25, id="a step at the critical point fits the noise"),
        pytest.param((6, 9, 12), 0.0005, 34, id="a long series fits the noise"),
    ],
)
def test_noise_does_not_pin_the_critical_point(sizes, noise, index):
    """Over many such sets, the fitted critical points scatter by 0.02 to 0.03."""
    result = fit(ratios(sizes, noise, index), bootstrap=64)
    for found in (result["critical_point"], result.stability[0].parameters["critical_point"]):
        assert 0.008 < found.error < 0.06
        assert abs(found.value - 1.455) < 3.5 * found.error
