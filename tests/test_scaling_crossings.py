"""Crossings of curves whose intersections are known."""

import numpy as np
import pytest

from jaxqmc import InputError
from jaxqmc.scaling import Data, crossings


def ratio(rng, x, sizes=(8, 16, 32), error=0.003, drift=0.0):
    """Sizes L and L' cross at x = 2 + drift/(L L'), where L(x − 2) + drift/L is equal for both."""
    size, x = (grid.ravel() for grid in np.meshgrid(sizes, x))
    x = x + rng.uniform(-0.002, 0.002, len(x))
    y = np.tanh(0.5 * (size * (x - 2) + drift / size))
    return Data(size, x, rng.normal(y, error), np.full(len(y), error))


def test_crossings_follow_a_drift():
    data = ratio(np.random.default_rng(0), np.linspace(1.9, 2.1, 15), drift=3.0)
    found = crossings(data) + crossings(data, pairs=[(8, 32)])
    assert [crossing.sizes for crossing in found] == [(8, 16), (16, 32), (8, 32)]
    for crossing in found:
        small, large = crossing.sizes
        assert abs(crossing.x.value - 2 - 3 / (small * large)) < 3.5 * crossing.x.error < 0.004
        assert abs(crossing.y.value - np.tanh(1.5 / small + 1.5 / large)) < 3.5 * crossing.y.error < 0.03


def test_errors_cover():
    rng = np.random.default_rng(1)
    found = [crossings(ratio(rng, np.linspace(1.92, 2.1, 7), (8, 16)), bootstrap=200)[0].x for _ in range(200)]
    pulls = np.array([abs(x.value - 2) / x.error for x in found])
    assert 0.6 < np.mean(pulls < 1) < 0.78
    assert 0.91 < np.mean(pulls < 1.96) < 0.99


def test_curves_that_level_off_do_not_mislead():
    (crossing,) = crossings(ratio(np.random.default_rng(2), np.linspace(1.5, 6, 130), (8, 16)))
    assert abs(crossing.x.value - 2) < 3.5 * crossing.x.error < 0.01


def test_curves_that_only_merge_have_no_crossing():
    (crossing,) = crossings(ratio(np.random.default_rng(3), np.linspace(2.1, 4, 40), (8, 16)))
    assert crossing.x is None
    assert "do not cross" in crossing.warnings[0]


def test_an_unknown_size_is_refused():
    with pytest.raises(InputError, match="not a pair of the sizes 8, 16, 32"):
        crossings(ratio(np.random.default_rng(0), [1.9, 2.1]), pairs=[(8, 12)])
