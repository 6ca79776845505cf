"""An estimate can be indexed, scaled and formatted, but never combined with another."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqmc import Estimate
from jaxqmc.statistics.estimate import concise

BIASED = Estimate(2.0, 0.1, 3.0, 1.01, 2.5, bias=0.02, bias_low=0.01, bias_high=0.05)
ARRAY = Estimate([[1.0, 2.0], [3.0, 4.0]], [[0.1, 0.2], [0.3, 0.4]], tau=2.0)


def test_an_index_picks_every_part():
    assert (ARRAY[1, -1].mean, ARRAY[1, -1].error, ARRAY[1, -1].tau) == (4.0, 0.4, 2.0)
    assert ARRAY[:, 0].error.tolist() == [0.1, 0.3]
    assert [entry.mean for entry in ARRAY[0]] == [1.0, 2.0]
    with pytest.raises(TypeError, match="scalar"):
        BIASED[0]


def test_an_estimate_is_still_one_object_and_true():
    assert np.array([ARRAY, BIASED]).shape == (2,) and Estimate(0.0, 0.0) and ARRAY


@given(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3))
def test_a_linear_map_scales_the_error_and_the_bias(factor, shift):
    for found in (factor * BIASED + shift, shift - BIASED * -factor, np.float64(factor) * BIASED - -shift):
        assert (found.mean, found.error) == pytest.approx((2 * factor + shift, 0.1 * abs(factor)))
        assert [found.bias_low, found.bias, found.bias_high] == sorted(x * factor for x in (0.01, 0.02, 0.05))
        assert (found.tau, found.r_hat, found.tail_index) == (3.0, 1.01, 2.5)


def test_an_array_scales_entry_by_entry():
    found = np.array([1, -2]) * ARRAY / 2
    assert found.mean.tolist() == [[0.5, -2.0], [1.5, -4.0]] and found.error.tolist() == [[0.05, 0.2], [0.15, 0.4]]


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow])
@pytest.mark.parametrize("other", [BIASED, [BIASED, BIASED]])
def test_two_estimates_do_not_combine(operation, other):
    with pytest.raises(TypeError, match="derive"):
        operation(BIASED, other)


@pytest.mark.parametrize("call", [lambda x: 1 / x, lambda x: x**2, lambda x: x * 1j, lambda x: sum([x, x]), np.sqrt])
def test_nothing_else_drops_or_misstates_the_error(call):
    with pytest.raises(TypeError):
        call(BIASED)


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("", "2.00 ± 0.10"),
        (">13", "  2.00 ± 0.10"),
        (".3f", "2.000 ± 0.100"),
        ("+.1e", "+2.0e+00 ± 1.0e-01"),
        (">+6.1f", "  +2.0 ±    0.1"),
        (".0%", "200% ± 10%"),
    ],
)
def test_formats(spec, text):
    assert format(BIASED, spec) == text


def test_an_array_is_formatted_entry_by_entry():
    assert f"{ARRAY[0]:.1f}" == "[1.0 ± 0.1, 2.0 ± 0.2]"


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [(0.14184, 0.0006, "0.1418(6)"), (0.14184, 0.0016, "0.1418(16)"), (-512.2, 31, "-512(31)"), (0.25, 0, "0.25")],
)
def test_the_notation_of_papers(mean, error, text):
    assert concise(mean, error) == text
