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
        assert abs(crossing.y.value - np.tanh(1.5 / small + 1.5 / large)) < 3.5 * crossing.y.error < 0.022


def test_errors_cover():
    rng = np.random.default_rng(1)
    found = [crossings(ratio(rng, np.linspace(1.92, 2.1, 7), (8, 16)), bootstrap=200)[0].x for _ in range(200)]
    pulls = np.array([abs(x.value - 2) / x.error for x in found])
    assert 0.6 < np.mean(pulls < 1) < 0.78
    assert 0.91 < np.mean(pulls < 1.96) < 0.99


def test_curves_that_level_off_do_not_mislead():
    (crossing,) = crossings(ratio(np.random.default_rng(2), np.linspace(1.5, 6, 130), (8, 16)))
    assert abs(crossing.x.value - 2) < 3.5 * crossing.x.error < 0.004


def test_curves_that_only_merge_have_no_crossing():
    (crossing,) = crossings(ratio(np.random.default_rng(3), np.linspace(2.1, 4, 40), (8, 16)))
    assert crossing.x is None
    assert "do not cross" in crossing.warnings[0]


def test_an_unknown_size_is_refused():
    with pytest.raises(InputError, match="not a pair of the sizes 8, 16, 32"):
        crossings(ratio(np.random.default_rng(0), [1.9, 2.1]), pairs=[(8, 12)])


def scaling_pair(rng, correlation=0.0):
    """A ratio and an order parameter with ν = 0.8 and the exponent 1.4, whose noises are correlated."""
    size, x = (grid.ravel() for grid in np.meshgrid([6, 12], np.linspace(1.93, 2.08, 7)))
    u = size**1.25 * (x - 2)
    order = size**-1.4 * np.exp(0.4 * u)
    first, second = rng.standard_normal((2, 201, len(x)))
    noises = first, correlation * first + np.sqrt(1 - correlation**2) * second
    data = []
    for name, y, error, noise in zip(
        ("b", "m"), (2 - np.tanh(0.3 * u), order), (0.003, 0.005 * order), noises, strict=True
    ):
        y, error = y + error * noise[0], error * np.ones(len(x))
        data.append(Data(size, x, y, error, name=name, replicas=y + error * noise[1:]))
    return data


@pytest.mark.parametrize("correlation", [0.0, -0.85])
def test_effective_exponents_cover(correlation):
    rng = np.random.default_rng(4)
    sets = [scaling_pair(rng, correlation) for _ in range(150)]
    found = [crossings(ratio, others=[order])[0] for ratio, order in sets]
    for values, truth, most in (([c.nu for c in found], 0.8, 0.03), ([c.exponents["m"] for c in found], 1.4, 0.01)):
        pulls = np.array([abs(p.value - truth) / p.error for p in values])
        assert 0.9 < np.mean(pulls < 1.96) < 0.995
        assert np.median([p.error for p in values]) < most


def test_an_exponent_needs_points_on_both_sides_of_the_crossing():
    ratio, order = scaling_pair(np.random.default_rng(5))
    above = order.x > 2.02
    (crossing,) = crossings(ratio, others=[Data(order.size[above], order.x[above], order.y[above], order.error[above])])
    assert crossing.nu and not crossing.exponents
